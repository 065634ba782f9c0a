"""Estimators that choose their penalty by scores pooled over all sites."""

import functools
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from sklearn.base import is_classifier

from torchdual.checks import one_of, positive, whole_number
from torchdual.errors import InputError
from torchdual.estimators.base import DualEstimator
from torchdual.estimators.classifiers import DualLogisticRegression, LogisticBase
from torchdual.estimators.drop_in import Amount, classifier_penalty, require
from torchdual.estimators.few_folds import guard_folds
from torchdual.estimators.folds import draw_folds
from torchdual.estimators.inputs import Agreement, Training
from torchdual.estimators.metrics import FOR_CLASSES, FOR_NUMBERS, Metric, metric_for
from torchdual.estimators.paths import FoldedRows, search
from torchdual.estimators.regressors import DualElasticNet, DualLasso, DualRidge, SquaresBase, elastic, strength
from torchdual.network import Sites
from torchdual.optim import DecentralizedOptimizer
from torchdual.rows.agreement import AgreedRows
from torchdual.training.loop import train
from torchdual.training.tensorboard import log_curve


@dataclass(repr=False, eq=False, kw_only=True)
class CrossValidated(DualEstimator):
    """Fits every fold at every penalty, and then all rows at the penalty with the best mean score.

    ``result_`` is that of the last fit, but its totals count the whole search.

    Args:
        cv: a number of folds, drawn within each agent's rows; ``"site"`` to leave one agent out; or a scikit-learn
            splitter or list of splits, which is applied to each site's rows.
        scoring: ``"accuracy"``, ``"neg_log_loss"`` or ``"roc_auc"`` for classes, and ``"r2"``,
            ``"neg_mean_squared_error"`` or ``"neg_mean_absolute_error"`` for numbers. The default is scikit-learn's.
            Under masks ``"roc_auc"`` is the mean of the sites' own AUCs, weighted by their pairs.

    Attributes:
        cv_scores_: ``(folds, L1 ratios, penalties)``, each pooled over all sites.
        best_score_: the mean score of the penalty that was chosen.
    """

    cv: Any = 5
    scoring: str | None = None
    _default_scoring: ClassVar[str]
    _plain: ClassVar[type[DualEstimator]]

    def _grid(self, optimizer: DecentralizedOptimizer) -> tuple[list[float], np.ndarray]:
        """The L1 ratios, and ``(ratios, penalties)``."""
        raise NotImplementedError

    def _penalties_at(self, value: float, ratio: float, total_weight: float) -> dict[str, float]:
        raise NotImplementedError

    def _chosen(self, ratios: list[float], grid: np.ndarray, path: int, place: int) -> None:
        """Set scikit-learn's attributes."""
        raise NotImplementedError

    def _metric(self, scoring: str, sites: Sites) -> Metric:
        return metric_for(one_of("scoring", scoring, FOR_CLASSES if is_classifier(self) else FOR_NUMBERS), sites)

    def _kinds(self, y: np.ndarray) -> np.ndarray | None:
        """The kinds of row, from 0, of which each fold is to get its share."""
        return np.searchsorted(self.classes_, y) if is_classifier(self) else None

    def _folded(self, whole: Any, rows: Training, facts: AgreedRows) -> FoldedRows:
        return FoldedRows(whole, rows)

    def _train(self, optimizer: DecentralizedOptimizer, agreement: Agreement) -> None:
        objective: Any = optimizer.objective
        rows, facts, scoring = agreement.rows, agreement.facts, self.scoring or self._default_scoring
        metric = self._metric(scoring, rows.assignment.sites)
        if scoring == "roc_auc" and objective.outputs > 1:
            raise InputError("scoring='roc_auc' is for two classes: write scoring='neg_log_loss'")
        folds, searched = draw_folds(self.cv, rows, self._kinds(rows.y)), optimizer
        if rows.assignment.sites.least_rows > 1 and not isinstance(self.cv, str):
            ((folds, hidden),) = rows.assignment.sites.settle(guard_folds(folds, rows, facts))
            if hidden:
                fewer = self._objective(facts := facts.without(hidden)).to(objective.models.device)
                searched = self._optimizer(fewer, optimizer.graph)
        ratios, grid = self._grid(optimizer)
        paths: Any = [
            [functools.partial(self._penalties_at, v, r) for v in own] for r, own in zip(ratios, grid, strict=True)
        ]
        folded = self._folded(searched.working, rows, facts)
        self.cv_scores_, models = search(self, searched, optimizer.network, folded, folds, paths, metric)
        scored = self.cv_scores_[~np.isnan(self.cv_scores_).all((1, 2))]
        if not len(scored):
            raise InputError(
                f"no fold has enough samples for a score of {scoring}: use fewer folds, or another scoring"
            )
        means = np.nan_to_num(scored.sum(0) / len(scored), nan=-np.inf)
        path, place = map(int, np.unravel_index(means.argmax(), means.shape))
        self.best_score_ = float(means[path, place])
        self._chosen(ratios, grid, path, place)

        penalties = paths[path][place](objective.total_weight)
        objective.l1, objective.l2 = penalties.get("l1", 0.0), penalties.get("l2", 0.0)
        objective.models.detach().copy_(models[path, place])
        optimizer.warm, agreement.plan.options.hparams = True, self._setting()
        self._finish(optimizer, rows, train(optimizer, agreement.plan, starts_alike=True))
        if self.log_dir and optimizer.network.sites.speaks:
            log_curve(optimizer, f"cross_validation/{scoring}", ratios, grid, means)

    def _likelihood(self) -> Any:
        return "its penalty was chosen on the same rows, so tests would mislead: fit without a penalty"

    def _setting(self) -> dict[str, Any]:
        """The chosen penalty, as arguments of the plain estimator."""
        raise NotImplementedError

    def _at_chosen_penalty(self) -> DualEstimator:
        """An estimator that is not yet fitted, with the penalty that this one chose."""
        shared = self._plain().get_params().keys() - {"penalty", "l1_ratio"}
        return self._plain(
            **{name: value for name, value in self.get_params().items() if name in shared}, **self._setting()
        )


def greatest_pull(optimizer: DecentralizedOptimizer) -> float:
    """The least weight of an L1 penalty that keeps every coefficient at zero, where a new objective starts. One sum."""
    objective: Any = optimizer.working
    pull = optimizer.network.sum(objective.gradient(objective.models.detach()), name="folds:gradient at start").view(
        objective.outputs, -1
    )
    if objective.intercept:  # as it is once the intercept is fitted
        pull = (pull - pull[:, -1:] * objective.column_means)[:, :-1]
    return max(float(pull.abs().max()), 1e-15)


def penalty_values(name: str, values: Any) -> list[float]:
    if not np.size(values):
        raise InputError(f"{name} is empty")
    return [positive(name, value, or_zero=name != "Cs") for value in np.ravel(values).tolist()]


@dataclass(repr=False, eq=False, kw_only=True)
class DualLogisticRegressionCV(CrossValidated, LogisticBase):
    """scikit-learn's ``LogisticRegressionCV``. See ``CrossValidated`` and ``DualClassifier``.

    Args:
        Cs: the values of ``C`` to try, or how many, evenly in the logarithm from 1e-4 to 1e4.
        l1_ratios: the values of ``l1_ratio`` to try; by default the one that ``penalty`` names, or 0.

    Attributes:
        C_: the chosen value; also ``l1_ratio_``.
        Cs_: those that were tried; also ``l1_ratios_``.
        scores_: ``cv_scores_`` by class, in scikit-learn's shape.

    Examples:
        >>> from sklearn.datasets import load_iris
        >>> DualLogisticRegressionCV(Cs=[0.01, 1.0], cv=3).fit(*load_iris(return_X_y=True)).C_
        1.0
    """

    Cs: Any = 10
    l1_ratios: Any = None
    refit: bool = True
    use_legacy_attributes: Any = True
    _default_scoring: ClassVar[str] = "accuracy"
    _plain: ClassVar[type[DualEstimator]] = DualLogisticRegression

    def _strength(self) -> tuple[float, float]:
        return 0.0, 0.0

    def _grid(self, optimizer: DecentralizedOptimizer) -> tuple[list[float], np.ndarray]:
        require("refit", self.refit, (True,), "write refit=True")
        if (penalty := vars(self)["penalty"]) in (None, "none"):
            raise InputError("without a penalty there is nothing to choose: use DualLogisticRegression")
        given = [None] if self.l1_ratios is None else penalty_values("l1_ratios", self.l1_ratios)
        ratios = [classifier_penalty(penalty, 1.0, ratio)[1] for ratio in given]
        Cs = (
            np.logspace(-4, 4, whole_number("Cs", self.Cs))
            if isinstance(self.Cs, Integral)
            else penalty_values("Cs", self.Cs)
        )
        return ratios, np.tile(Cs, (len(ratios), 1))

    def _penalties_at(self, value: float, ratio: float, total_weight: float) -> dict[str, float]:
        return elastic(1 / (value * total_weight), ratio)

    def _chosen(self, ratios: list[float], grid: np.ndarray, path: int, place: int) -> None:
        self.C_, self.l1_ratio_ = Amount(grid[path, place]), Amount(ratios[path])
        self.Cs_, self.l1_ratios_ = grid[0], np.array(ratios)

    @property
    def scores_(self) -> Any:
        if not self.use_legacy_attributes:
            return self.cv_scores_
        scores = self.cv_scores_[:, 0] if self.l1_ratios is None else self.cv_scores_.transpose(0, 2, 1)
        return dict.fromkeys(self.classes_[len(self.classes_) == 2 :].tolist(), scores)

    def _setting(self) -> dict[str, float]:
        return {"C": float(self.C_), "l1_ratio": float(self.l1_ratio_)}


@dataclass(repr=False, eq=False, kw_only=True)
class _SquaresCV(CrossValidated, SquaresBase):
    def _penalties(self, total_weight: float) -> dict[str, float]:
        return {}

    def _chosen(self, ratios: list[float], grid: np.ndarray, path: int, place: int) -> None:
        self.alpha_, self.alphas_ = float(grid[path, place]), grid[0] if len(grid) == 1 else grid

    def _setting(self) -> dict[str, float]:
        return {"alpha": self.alpha_}


@dataclass(repr=False, eq=False)
class DualRidgeCV(_SquaresCV):
    """scikit-learn's ``RidgeCV``, with five folds where that leaves out one row. See ``CrossValidated``.

    Args:
        alphas: the values of ``alpha`` to try. The chosen one is ``alpha_``.
    """

    alphas: Any = (0.1, 1.0, 10.0)
    _default_scoring: ClassVar[str] = "r2"
    _plain: ClassVar[type[DualEstimator]] = DualRidge

    def _grid(self, optimizer: DecentralizedOptimizer) -> tuple[list[float], np.ndarray]:
        return [0.0], np.array([penalty_values("alphas", self.alphas)])

    def _penalties_at(self, value: float, ratio: float, total_weight: float) -> dict[str, float]:
        return {"l2": strength(value) / total_weight}


@dataclass(repr=False, eq=False, kw_only=True)
class DualLassoCV(_SquaresCV):
    """scikit-learn's ``LassoCV``. See ``CrossValidated``.

    Args:
        alphas: the values of ``alpha`` to try, or how many, down from the least that makes every weight zero.
        eps: the last of those over the first.

    Attributes:
        alpha_: the chosen value, among ``alphas_``.
    """

    alphas: Any = 100
    eps: float = 1e-3
    _default_scoring: ClassVar[str] = "neg_mean_squared_error"
    _plain: ClassVar[type[DualEstimator]] = DualLasso

    def _ratios(self) -> list[float]:
        return [1.0]

    def _grid(self, optimizer: DecentralizedOptimizer) -> tuple[list[float], np.ndarray]:
        ratios = self._ratios()
        if self.alphas is not None and not isinstance(self.alphas, Integral):
            return ratios, np.tile(sorted(penalty_values("alphas", self.alphas), reverse=True), (len(ratios), 1))
        if not all(ratios):
            raise InputError("no alpha makes every weight zero if l1_ratio is 0: give alphas as a list")
        steps = np.geomspace(1, positive("eps", self.eps), whole_number("alphas", self.alphas or 100))
        return ratios, np.outer(greatest_pull(optimizer) / np.array(ratios), steps)

    def _penalties_at(self, value: float, ratio: float, total_weight: float) -> dict[str, float]:
        return elastic(value, ratio)

    @property
    def mse_path_(self) -> np.ndarray:
        """``(alphas, folds)``, with a first axis for several L1 ratios, under the default scoring."""
        errors = -self.cv_scores_.transpose(1, 2, 0)
        return errors[0] if len(errors) == 1 else errors


@dataclass(repr=False, eq=False, kw_only=True)
class DualElasticNetCV(DualLassoCV):
    """scikit-learn's ``ElasticNetCV``: as ``DualLassoCV``, and ``l1_ratio`` may be a list to choose from."""

    l1_ratio: Any = field(default=0.5)
    _plain: ClassVar[type[DualEstimator]] = DualElasticNet

    @property
    def penalty(self) -> str:
        """What ``SelectFromModel`` looks at."""
        return "l1" if getattr(self, "l1_ratio_", None) == 1 else "elasticnet"

    def _ratios(self) -> list[float]:
        return penalty_values("l1_ratio", self.l1_ratio)

    def _chosen(self, ratios: list[float], grid: np.ndarray, path: int, place: int) -> None:
        super()._chosen(ratios, grid, path, place)
        self.l1_ratio_ = ratios[path]

    def _setting(self) -> dict[str, float]:
        return {"alpha": self.alpha_, "l1_ratio": self.l1_ratio_}

"""Estimators that choose their penalty by scores pooled over all sites."""

from dataclasses import KW_ONLY, dataclass, field
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from torchdual.checks import fraction, positive, whole_number
from torchdual.errors import InputError
from torchdual.estimators.base import DualEstimator
from torchdual.estimators.classifiers import DualLogisticRegression, LogisticBase
from torchdual.estimators.drop_in import Amount, penalty_by_C, require
from torchdual.estimators.regressors import DualElasticNet, DualLasso, DualRidge, SquaresBase
from torchdual.fitting.fit import Fit
from torchdual.fitting.selection.selection import Choice
from torchdual.model.penalty import PenaltyGrid, Units


@dataclass(repr=False, eq=False, kw_only=True)
class CrossValidated(DualEstimator):
    """Fits every fold at every penalty, and then all rows at the penalty with the best mean score.

    ``result_`` is that of the last fit, but its totals count the whole search. With site effects or personal models
    each held-out row is scored by its agent's model.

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
    _plain: ClassVar[type[DualEstimator]]
    """The estimator of the same model with a given penalty."""

    def _keep(self, fit: Fit) -> None:
        assert fit.choice is not None
        self.cv_scores_ = fit.choice.scores
        self.best_score_ = fit.choice.best_score
        self._keep_choice(fit.choice)
        super()._keep(fit)

    def _keep_choice(self, choice: Choice) -> None:
        """Set scikit-learn's attributes."""
        values = choice.grid.values
        self.alpha_ = choice.penalty.value
        self.alphas_ = values[0] if len(values) == 1 else values

    def _chosen_penalty(self) -> dict[str, float]:
        """Return the chosen penalty, as arguments of the plain estimator."""
        name = "C" if hasattr(self, "C_") else "alpha"
        chosen = {name: float(getattr(self, f"{name}_"))}
        l1_ratio = getattr(self, "l1_ratio_", getattr(self, "l1_ratio", None))
        if l1_ratio is not None:
            chosen["l1_ratio"] = float(l1_ratio)
        return chosen

    def _at_chosen_penalty(self) -> DualEstimator:
        """Return an estimator that is not yet fitted, with the penalty that this one chose."""
        shared = self._plain().get_params(deep=False).keys() - {"penalty", "l1_ratio"}
        arguments = {name: value for name, value in self.get_params(deep=False).items() if name in shared}
        return self._plain(**arguments).set_params(**self._chosen_penalty())


def penalty_values(name: str, values: Any) -> list[float]:
    """Return the argument ``name`` as a list of checked numbers."""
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
    _plain: ClassVar[type[DualEstimator]] = DualLogisticRegression

    def _penalty(self) -> PenaltyGrid:
        require("refit", self.refit, (True,), "write refit=True")
        penalty = vars(self)["penalty"]
        if penalty in (None, "none"):
            raise InputError("without a penalty there is nothing to choose: use DualLogisticRegression")
        given = [None] if self.l1_ratios is None else penalty_values("l1_ratios", self.l1_ratios)
        ratios = [penalty_by_C(penalty, 1.0, ratio).l1_ratio for ratio in given]
        if isinstance(self.Cs, Integral):
            Cs = np.logspace(-4, 4, whole_number("Cs", self.Cs))
        else:
            Cs = np.array(penalty_values("Cs", self.Cs))
        return PenaltyGrid(np.tile(Cs, (len(ratios), 1)), ratios, Units.INVERSE, self.cv, self.scoring or "accuracy")

    def _keep_choice(self, choice: Choice) -> None:
        self.C_ = Amount(choice.penalty.value)
        self.l1_ratio_ = Amount(choice.penalty.l1_ratio)
        self.Cs_ = choice.grid.values[0]
        self.l1_ratios_ = np.array(choice.grid.l1_ratios)

    @property
    def scores_(self) -> Any:
        if not self.use_legacy_attributes:
            return self.cv_scores_
        scores = self.cv_scores_[:, 0] if self.l1_ratios is None else self.cv_scores_.transpose(0, 2, 1)
        return dict.fromkeys(self.classes_[len(self.classes_) == 2 :].tolist(), scores)


@dataclass(repr=False, eq=False)
class DualRidgeCV(CrossValidated, SquaresBase):
    """scikit-learn's ``RidgeCV``, with five folds where that leaves out one row. See ``CrossValidated``.

    Args:
        alphas: the values of ``alpha`` to try. The chosen one is ``alpha_``.
        gcv_mode: has no effect, because the folds are fitted one by one.
        store_cv_results, alpha_per_target: scikit-learn's. Both must be false.
    """

    alphas: Any = (0.1, 1.0, 10.0)
    _: KW_ONLY
    gcv_mode: str | None = None
    store_cv_results: bool = False
    alpha_per_target: bool = False
    _plain: ClassVar[type[DualEstimator]] = DualRidge

    def _penalty(self) -> PenaltyGrid:
        require("store_cv_results", self.store_cv_results, (False,), "read each fold's score from cv_scores_")
        require("alpha_per_target", self.alpha_per_target, (False,), "fit a model for each target")
        alphas = np.array([penalty_values("alphas", self.alphas)])
        return PenaltyGrid(alphas, [0.0], Units.SUM, self.cv, self.scoring or "r2")


@dataclass(repr=False, eq=False, kw_only=True)
class DualLassoCV(CrossValidated, SquaresBase):
    """scikit-learn's ``LassoCV``. See ``CrossValidated``.

    Args:
        alphas: the values of ``alpha`` to try, or how many, down from the least that makes every weight zero.
        eps: the last of those over the first.

    Attributes:
        alpha_: the chosen value, among ``alphas_``.
    """

    alphas: Any = 100
    eps: float = 1e-3
    _plain: ClassVar[type[DualEstimator]] = DualLasso

    def _penalty(self) -> PenaltyGrid:
        given = penalty_values("l1_ratio", getattr(self, "l1_ratio", 1.0))
        ratios = [fraction("l1_ratio", ratio) for ratio in given]
        scoring = self.scoring or "neg_mean_squared_error"
        if self.alphas is not None and not isinstance(self.alphas, Integral):
            alphas = sorted(penalty_values("alphas", self.alphas), reverse=True)
            return PenaltyGrid(np.tile(alphas, (len(ratios), 1)), ratios, Units.MEAN, self.cv, scoring)
        if not all(ratios):
            raise InputError("no alpha makes every weight zero if l1_ratio is 0: give alphas as a list")
        steps = np.geomspace(1, positive("eps", self.eps), whole_number("alphas", self.alphas or 100))
        multiples = np.outer(1 / np.array(ratios), steps)
        return PenaltyGrid(multiples, ratios, Units.MEAN, self.cv, scoring, is_relative=True)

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

    def _keep_choice(self, choice: Choice) -> None:
        super()._keep_choice(choice)
        self.l1_ratio_ = choice.penalty.l1_ratio

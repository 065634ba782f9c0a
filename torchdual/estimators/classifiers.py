"""Linear classifiers with scikit-learn's objectives."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.multiclass import check_classification_targets

from torchdual.checks import positive
from torchdual.errors import InputError
from torchdual.estimators.base import DualEstimator
from torchdual.estimators.drop_in import Count, Penalty, classifier_penalty, require
from torchdual.estimators.likelihoods import Likelihood
from torchdual.estimators.metrics import metric_for
from torchdual.estimators.own.estimator import Personalizable
from torchdual.network import current_sites
from torchdual.network.dialogue import Dialogue, alongside, named, total
from torchdual.objectives import Logistic, SquaredHinge
from torchdual.objectives.linear.classification import best_class
from torchdual.objectives.linear.objective import LinearObjective
from torchdual.rows.agreement import AgreedRows, Needs


def _class_totals(rows: AgreedRows) -> dict[Any, float]:
    """Each class's summed weight over all sites."""
    assert rows.classes is not None
    return dict(zip(rows.classes.tolist(), rows.class_weights.tolist(), strict=True))


@dataclass(repr=False, eq=False)
class DualClassifier(ClassifierMixin, DualEstimator):
    """``C`` times the summed loss, plus ``(1 − l1_ratio)/2 ‖w‖² + l1_ratio ‖w‖₁``.

    Args:
        penalty: ``"l2"``, ``"l1"``, ``"elasticnet"`` or None. By default ``C`` and ``l1_ratio`` decide.
        C (float): the inverse strength of the penalty; ``float("inf")`` for none.
        l1_ratio (float): 0 for an L2 penalty, 1 for L1, and between them the elastic net.
        class_weight: a weight by label, or ``"balanced"`` for the inverse of the pooled class frequencies.
        classes: all labels, if the rows of a fit may lack some. The coefficients then have one shape in every fit.
        dual: has no effect.
        intercept_scaling: has no effect, because the intercept is never penalised.
    """

    penalty: Any = Penalty()  # noqa: RUF009
    _: KW_ONLY
    class_weight: Any = None
    classes: Any = None
    dual: Any = "auto"
    intercept_scaling: float = 1.0
    _measure: ClassVar[str] = "accuracy"

    def _check_data(self, X: Any, y: Any, **checks: Any) -> tuple[Any, np.ndarray]:
        X, y = super()._check_data(X, y, **checks)
        # Any text can name a class, so a sample is enough for the warning that nearly all labels differ.
        check_classification_targets(y[:: 1 + len(y) // 10**5] if y.dtype.kind == "U" else y)
        return X, y

    def _needs(self) -> Needs:
        return Logistic.needs

    def _with_classes(self, rows: AgreedRows) -> AgreedRows:
        return rows if self.classes is None else rows.among(self.classes)

    def _class_weights(self, totals: Mapping[Any, float]) -> dict[Any, float]:
        """The weight of each class, given the summed sample weights of all."""
        if self.class_weight is None:
            return dict.fromkeys(totals, 1.0)
        if isinstance(self.class_weight, Mapping):
            if (unknown := set(self.class_weight) - set(totals)) and set(totals) - set(self.class_weight):
                raise InputError(f"class_weight names {sorted(unknown)}, but the classes are {sorted(totals)}")
            return {label: positive("class_weight", self.class_weight.get(label, 1), or_zero=True) for label in totals}
        if self.class_weight != "balanced":
            raise InputError(f"class_weight must be a dict by label, 'balanced' or None, not {self.class_weight!r}")
        mean = sum(totals.values()) / len(totals)
        return {label: mean / total if total else 0.0 for label, total in totals.items()}

    def _count_events(self, rows: AgreedRows) -> None:
        is_known = len(rows.class_weights) == 2 and not isinstance(self.class_weight, Mapping)
        self.n_events_ = float(rows.class_weights[1]) if is_known else None

    def _strength(self) -> tuple[float, float]:
        """``1/C``, and the L1 share of the penalty."""
        return classifier_penalty(vars(self)["penalty"], self.C, self.l1_ratio)

    def _options(self, total_weight: float) -> dict[str, Any]:
        """The objective's arguments, for the mean loss."""
        strength, ratio = self._strength()
        weight = strength / total_weight
        return {"l2": (1 - ratio) * weight, "l1": ratio * weight, "intercept": self.fit_intercept}

    def _own_score(self, scores: np.ndarray, rows: Any) -> float:
        return float(np.mean(self.classes_[best_class(scores)] == rows.y)) if len(rows) else np.nan

    def _judge(self, scores: np.ndarray, rows: Any) -> Dialogue[dict[str, float]]:
        known = np.isin(rows.y, self.classes_)
        y = np.searchsorted(self.classes_, rows.y[known]) if known.any() else np.zeros(0, int)
        case = scores[known], y, np.ones(len(y))
        accuracy, log_loss, auc = (
            metric_for(name, current_sites()) for name in ("accuracy", "neg_log_loss", "roc_auc")
        )
        hits = accuracy.tally(*case)[0], len(known)  # a label that the model does not know counts as an error
        losses = log_loss.tally(*case) if hasattr(self, "predict_proba") else np.zeros(2)
        areas = [named("auc ", auc.pooled(lambda: [case]))] if len(self.classes_) == 2 else []
        (hits, losses), *area = yield from alongside(total("hits and losses", [hits, losses]), *areas)
        return {
            "score": accuracy.result(hits),
            "log_loss": -log_loss.result(losses),
            "auc": area[0][0] if area else np.nan,
        }

    def decision_function(self, X: Any, *, offset: Any = None, agents: Any = None) -> np.ndarray:
        """``(rows,)`` scores for the second of two classes, or ``(rows, classes)``."""
        scores = self._scores(X, offset, agents)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any, *, offset: Any = None, agents: Any = None) -> np.ndarray:
        scores = self.decision_function(X, offset=offset, agents=agents)
        return self.classes_[best_class(scores.reshape(len(scores), -1))]

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, agents: Any = None) -> float:
        """The accuracy."""
        return float(accuracy_score(y, self.predict(X, offset=offset, agents=agents), sample_weight=sample_weight))


@dataclass(repr=False, eq=False, kw_only=True)
class LogisticBase(DualClassifier):
    multi_class: str = "auto"

    def _likelihood(self) -> Likelihood | str:
        return (
            Likelihood() if self.class_weight is None else "class weights are no part of a likelihood: leave them out"
        )

    def _training_weights(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if not isinstance(self.class_weight, Mapping):
            return weights
        labels, places = np.unique(y, return_inverse=True)
        factors = [positive("class_weight", self.class_weight.get(label, 1), or_zero=True) for label in labels.tolist()]
        return weights * np.array(factors)[places]

    def _count_iterations(self) -> None:
        self.n_iter_ = Count(max(1, self.result_.steps))

    def _objective(self, rows: AgreedRows) -> LinearObjective:
        rows = self._with_classes(rows)
        factors = self._class_weights(_class_totals(rows))  # which also refuses weights that fit no class
        self._count_events(rows)
        if isinstance(self.class_weight, str):  # others are in the rows' weights already
            rows = rows.with_class_factors(np.array(list(factors.values())))
        objective = Logistic(rows, **self._options(rows.total_weight))
        self.classes_ = objective.classes
        modes = ("auto", "deprecated", "ovr" if len(self.classes_) == 2 else "multinomial")
        require("multi_class", self.multi_class, modes, "leave it out, or wrap the model in OneVsRestClassifier")
        return objective

    def _keep(self, objective: LinearObjective, models: torch.Tensor) -> tuple[np.ndarray, np.ndarray]:
        weights, intercepts = super()._keep(objective, models)
        if objective.outputs == 1:
            return weights, intercepts
        # Softmax ignores a shift of all classes. Like scikit-learn, report those that sum to zero.
        weights = weights if objective.l1 else weights - weights.mean(-2, keepdims=True)
        return weights, intercepts - intercepts.mean(-1, keepdims=True)

    def predict_log_proba(self, X: Any, *, offset: Any = None, agents: Any = None) -> np.ndarray:
        scores = self._scores(X, offset, agents)
        return log_softmax(np.c_[np.zeros(len(scores)), scores] if scores.shape[1] == 1 else scores, axis=1)

    def predict_proba(self, X: Any, *, offset: Any = None, agents: Any = None) -> np.ndarray:
        """``(rows, classes)``, in the order of ``classes_``."""
        return np.exp(self.predict_log_proba(X, offset=offset, agents=agents))


@dataclass(repr=False, eq=False, kw_only=True)
class DualLogisticRegression(Personalizable, LogisticBase):
    """scikit-learn's ``LogisticRegression``, trained by agents that talk only to their neighbours.

    It is multinomial with more than two classes. See ``DualClassifier``, ``Personalizable`` and ``DualEstimator`` for
    the arguments and attributes.

    Examples:
        >>> model = DualLogisticRegression().fit([[0], [1], [2], [3]], [0, 0, 1, 1], agents=["a", "a", "b", "c"])
        >>> model.predict([[0.5], [2.5]]).tolist(), model.agent_coef_.shape
        ([0, 1], (3, 1, 1))
    """

    C: float = 1.0
    l1_ratio: float | None = 0.0

    def _personal_unit(self, total_weight: float) -> float:
        return (self._strength()[0] or 1.0) / total_weight


@dataclass(repr=False, eq=False, kw_only=True)
class DualLinearSVC(DualClassifier):
    """scikit-learn's ``LinearSVC`` with its default squared hinge loss, except that the intercept is not penalised.

    With more than two classes it trains each against the rest. See ``DualClassifier`` and
    ``DualEstimator`` for the arguments and attributes.

    Examples:
        >>> DualLinearSVC().fit([[0], [1], [2], [3]], ["low", "low", "high", "high"]).predict([[2.5]]).tolist()
        ['high']
    """

    C: float = 1.0
    l1_ratio: float | None = 0.0
    loss: str = "squared_hinge"
    multi_class: str = "ovr"

    def _likelihood(self) -> str:
        return "the squared hinge loss is no likelihood: use DualLogisticRegression"

    def _objective(self, rows: AgreedRows) -> LinearObjective:
        require("loss", self.loss, ("squared_hinge",), "write loss='squared_hinge', or see td.paper.Hinge")
        require("multi_class", self.multi_class, ("ovr",), "write multi_class='ovr'")
        rows = self._with_classes(rows)
        factors = self._class_weights(_class_totals(rows))
        self._count_events(rows)
        objective = SquaredHinge(rows, class_weight=factors, **self._options(rows.total_weight))
        self.classes_ = objective.classes
        return objective

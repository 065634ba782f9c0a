"""Linear classifiers with scikit-learn's objectives."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.multiclass import check_classification_targets

from torchdual.estimators.base import DualEstimator
from torchdual.estimators.drop_in import Count, PenaltyArgument, penalty_by_C, require
from torchdual.model.families.classes import Logit, Margin
from torchdual.model.penalty import Penalty, PenaltyGrid
from torchdual.objectives.linear.classification import best_class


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

    penalty: Any = PenaltyArgument()  # noqa: RUF009
    _: KW_ONLY
    class_weight: Any = None
    classes: Any = None
    dual: Any = "auto"
    intercept_scaling: float = 1.0

    def _check_data(self, X: Any, y: Any, **checks: Any) -> tuple[Any, np.ndarray]:
        X, y = super()._check_data(X, y, **checks)
        # Any text can name a class, so a sample is enough for the warning that nearly all labels differ.
        check_classification_targets(y[:: 1 + len(y) // 10**5] if y.dtype.kind == "U" else y)
        return X, y

    def _penalty(self) -> Penalty | PenaltyGrid:
        return penalty_by_C(vars(self)["penalty"], self.C, self.l1_ratio)

    def decision_function(self, X: Any, *, offset: Any = None, agents: Any = None) -> np.ndarray:
        """``(rows,)`` scores for the second of two classes, or ``(rows, classes)``."""
        scores = self._scores(X, offset, agents)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any, *, offset: Any = None, agents: Any = None) -> np.ndarray:
        scores = self.decision_function(X, offset=offset, agents=agents)
        return self.classes_[best_class(scores.reshape(len(scores), -1))]

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, agents: Any = None) -> float:
        """The accuracy."""
        self._doubt_score(offset)
        return float(accuracy_score(y, self.predict(X, offset=offset, agents=agents), sample_weight=sample_weight))


@dataclass(repr=False, eq=False, kw_only=True)
class LogisticBase(DualClassifier):
    multi_class: str = "auto"

    def _family(self) -> Logit:
        return Logit(self.class_weight, self.classes, self.multi_class)

    def _iterations(self) -> int:
        return Count(super()._iterations())

    def predict_log_proba(self, X: Any, *, offset: Any = None, agents: Any = None) -> np.ndarray:
        scores = self._scores(X, offset, agents)
        return log_softmax(np.c_[np.zeros(len(scores)), scores] if scores.shape[1] == 1 else scores, axis=1)

    def predict_proba(self, X: Any, *, offset: Any = None, agents: Any = None) -> np.ndarray:
        """``(rows, classes)``, in the order of ``classes_``."""
        return np.exp(self.predict_log_proba(X, offset=offset, agents=agents))


@dataclass(repr=False, eq=False, kw_only=True)
class DualLogisticRegression(LogisticBase):
    """scikit-learn's ``LogisticRegression``, trained by agents that talk only to their neighbours.

    It is multinomial with more than two classes. See ``DualClassifier`` and ``DualEstimator`` for the arguments and
    attributes.

    Examples:
        >>> model = DualLogisticRegression().fit([[0], [1], [2], [3]], [0, 0, 1, 1], agents=["a", "a", "b", "c"])
        >>> model.predict([[0.5], [2.5]]).tolist(), model.agent_coef_.shape
        ([0, 1], (3, 1, 1))
    """

    C: float = 1.0
    l1_ratio: float | None = 0.0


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

    def _family(self) -> Margin:
        require("loss", self.loss, ("squared_hinge",), "write loss='squared_hinge', or see td.paper.Hinge")
        require("multi_class", self.multi_class, ("ovr",), "write multi_class='ovr'")
        return Margin(self.class_weight, self.classes)

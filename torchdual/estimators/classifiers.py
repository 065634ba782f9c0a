"""Linear classifiers with scikit-learn's objectives."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from torchdual.checks import fraction, positive
from torchdual.errors import InputError
from torchdual.estimators.base import DualEstimator
from torchdual.network import Sites
from torchdual.objectives import Logistic, SquaredHinge
from torchdual.objectives.linear import LinearObjective


def _class_totals(shards: list[tuple[Any, ...]], sites: Sites) -> dict[Any, float]:
    """Each class's summed sample weight over all sites."""
    labels, weights = (np.concatenate([shard[part] for shard in shards]) for part in (1, 2))
    classes, index = np.unique(labels, return_inverse=True)
    totals: defaultdict[Any, float] = defaultdict(float)
    for site in sites.share([classes.tolist(), np.bincount(index, weights).tolist()]):
        for label, total in zip(*site, strict=True):
            totals[label] += total
    return totals


@dataclass(repr=False, eq=False, kw_only=True)
class DualClassifier(ClassifierMixin, DualEstimator):
    """``C`` times the summed loss, plus ``(1 − l1_ratio)/2 ‖w‖² + l1_ratio ‖w‖₁``.

    Args:
        C: the inverse strength of the penalty; ``float("inf")`` for none.
        l1_ratio: 0 for an L2 penalty, 1 for L1, and between them the elastic net.
        class_weight: a weight by label, or ``"balanced"`` for the inverse of the pooled class frequencies.
    """

    C: float = 1.0
    l1_ratio: float = 0.0
    class_weight: Any = None

    def _weigh(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        check_classification_targets(y)
        return weights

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

    def _options(self, total_weight: float) -> dict[str, Any]:
        """The objective's arguments, for the mean loss."""
        strength = 0.0 if self.C == math.inf else 1 / (positive("C", self.C) * total_weight)  # noqa: SIM300
        ratio = fraction("l1_ratio", self.l1_ratio)
        return {"l2": (1 - ratio) * strength, "l1": ratio * strength, "intercept": self.fit_intercept}

    def decision_function(self, X: Any) -> np.ndarray:
        """``(rows,)`` scores for the second of two classes, or ``(rows, classes)``."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]


@dataclass(repr=False, eq=False, kw_only=True)
class DualLogisticRegression(DualClassifier):
    """scikit-learn's ``LogisticRegression``, trained by agents that talk only to their neighbours.

    It is multinomial with more than two classes. See :class:`DualClassifier` and :class:`DualEstimator` for the
    arguments and attributes.

    Example:
        >>> model = DualLogisticRegression().fit([[0], [1], [2], [3]], [0, 0, 1, 1], agents=["a", "a", "b", "c"])
        >>> model.predict([[0.5], [2.5]]).tolist(), model.agent_coef_.shape
        ([0, 1], (3, 1, 1))
    """

    def _objective(self, shards: list[tuple[Any, ...]], total_weight: float, sites: Sites) -> LinearObjective:
        if self.class_weight is not None:
            factors = self._class_weights(totals := _class_totals(shards, sites))
            total_weight = sum(factors[label] * total for label, total in totals.items())
            if not total_weight:
                raise InputError("class_weight is zero for every class: at least one weight must be above zero")
            shards = [(X, y, w * [factors[label] for label in y.tolist()]) for X, y, w in shards]
        objective = Logistic(shards, **self._options(total_weight), sites=sites)
        self.classes_ = objective.classes
        return objective

    def _keep(self, objective: LinearObjective, models: torch.Tensor) -> tuple[np.ndarray, np.ndarray]:
        weights, intercepts = super()._keep(objective, models)
        # Softmax ignores a shift of all intercepts. Like scikit-learn, report those that sum to zero.
        return weights, intercepts - intercepts.mean(-1, keepdims=True) if objective.outputs > 1 else intercepts

    def predict_log_proba(self, X: Any) -> np.ndarray:
        scores = self._scores(X)
        return log_softmax(np.c_[np.zeros(len(scores)), scores] if scores.shape[1] == 1 else scores, axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """``(rows, classes)``, in the order of ``classes_``."""
        return np.exp(self.predict_log_proba(X))


@dataclass(repr=False, eq=False, kw_only=True)
class DualLinearSVC(DualClassifier):
    """scikit-learn's ``LinearSVC`` with its default squared hinge loss, except that the intercept is not penalised.

    With more than two classes it trains each against the rest. See :class:`DualClassifier` and
    :class:`DualEstimator` for the arguments and attributes.

    Example:
        >>> DualLinearSVC().fit([[0], [1], [2], [3]], ["low", "low", "high", "high"]).predict([[2.5]]).tolist()
        ['high']
    """

    def _objective(self, shards: list[tuple[Any, ...]], total_weight: float, sites: Sites) -> LinearObjective:
        factors = self._class_weights(_class_totals(shards, sites))
        objective = SquaredHinge(shards, class_weight=factors, **self._options(total_weight), sites=sites)
        self.classes_ = objective.classes
        return objective

"""Linear classifiers."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdual.checks import positive
from torchdual.errors import InputError
from torchdual.objectives.linear.loss import Loss
from torchdual.objectives.linear.losses import Sigmoid, Softmax, SquaredMargin
from torchdual.objectives.linear.objective import LinearObjective, column_moments
from torchdual.rows.agreement import AgreedRows, Needs
from torchdual.rows.arrays import as_matrix

NEVER = -1000.0
"""A score whose exponential is zero."""


def best_class(scores: np.ndarray) -> np.ndarray:
    """Each row's predicted class number, from ``(rows, outputs)``. A single score is that of the second of two."""
    return (scores[:, 0] > 0).astype(int) if scores.shape[1] == 1 else scores.argmax(1)


def ordered_pairs(scores: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weight of the pairs of a negative and a positive row that are in order, with half for a tie, and of all."""
    levels, ranks = np.unique(scores[:, -1], return_inverse=True)
    negative, positive = np.bincount(y * len(levels) + ranks, weights, 2 * len(levels)).reshape(2, -1)
    return np.array([positive @ (negative.cumsum() - negative / 2), negative.sum() * positive.sum()])


class LinearClassifier(LinearObjective):
    """An objective whose targets are labels of any sortable kind. An agent need not hold every class.

    Attributes:
        classes: the sorted labels of all sites. With two, a positive score means the second.
    """

    needs = Needs(column_moments, classes=True)
    classes: np.ndarray

    def _indicators(self, rows: AgreedRows) -> np.ndarray:
        """``(rows, classes)``: true in the column of each row's class."""
        assert rows.classes is not None
        self.classes = rows.classes
        if self.classes.dtype.kind == "f" and (self.classes % 1).any() and len(self.classes) > 2:
            raise InputError("the targets are continuous numbers, not class labels: use a regression model")
        if len(weighted := self.classes[rows.class_weights > 0].tolist()) < 2 and not rows.may_lack_classes:
            raise InputError(
                f"all agents together hold only one class, {weighted[0]!r}: a classifier needs rows of at least two"
            )
        if self.classes.dtype.kind == "f" and (self.classes % 1).any():
            warnings.warn(
                f"the targets {self.classes[0]:g} and {self.classes[1]:g} are taken as the names of two classes, not "
                "as probabilities. For smoothed labels, give each row once with each class, weighted by its share",
                stacklevel=2,
            )
        return rows.labels[:, None] == np.arange(len(self.classes))

    def validate(self, model: Tensor, X: Any, y: Any) -> dict[str, float]:
        """The ``accuracy``. If all labels are known, also the mean ``loss``, and for two classes the ``auc``."""
        scores, own = self._decision(model, X), as_matrix(y).reshape(-1, 1) == self.classes
        if len(own) != len(scores):
            raise InputError(f"the validation data has {len(scores)} rows, but {len(own)} labels")
        found = {"accuracy": float(own[np.arange(len(own)), best_class(scores)].mean())}
        if own.any(1).all():
            losses = self.loss.value(torch.from_numpy(scores), torch.from_numpy(self._targets(own)))
            found["loss"] = float(losses.sum(1).mean())
            if self.outputs == 1 and own.any(0).all():
                ordered, pairs = ordered_pairs(scores, own.argmax(1), np.ones(len(own)))
                found["auc"] = float(ordered / pairs)
        return found

    def _targets(self, indicators: np.ndarray) -> np.ndarray:
        """Each row's sign in each score."""
        return np.where(indicators[:, 1:] if len(self.classes) == 2 else indicators, 1.0, -1.0)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "classes": self.classes.tolist()}


class Logistic(LinearClassifier):
    """The mean logistic loss plus ``l2/2 ‖w‖² + l1 ‖w‖₁``; multinomial with more than two classes.

    Args:
        shards: one ``(X, y)``, ``(X, y, row_weights)`` or ``(X, y, row_weights, offsets)`` for each of this process's
            agents. ``X`` is a NumPy, SciPy, pandas, Arrow or torch matrix, and may have no rows. A large one is
            read where it lies, so leave it unchanged while you train. The columns of data frames are matched by name.
            Offsets are added to the scores, and the weights beside them may be None. A shard may also be a
            ``Dataset`` or a ``DataLoader`` of ``(x, y)``, which is read once.
        l2: the weight of ``‖w‖²/2``. scikit-learn's ``C`` is ``1/(l2·rows)``.
        l1: the weight of ``‖w‖₁``.
        intercept: whether to add ``b``, which is never penalised.
        dtype: the precision of all arithmetic, whatever that of the input: ``torch.float64`` or ``torch.float32``.
        sites: the processes that hold the other agents; by default those of the process group, if there is one.

    Examples:
        >>> shards = [([[0.0], [1.0]], ["no", "no"]), ([[2.0]], ["yes"])]
        >>> Logistic(shards, l2=0.1).classes.tolist()
        ['no', 'yes']
    """

    def _encode(self, rows: AgreedRows) -> tuple[Loss, np.ndarray]:
        indicators = self._indicators(rows)
        return Sigmoid() if len(self.classes) == 2 else Softmax(), self._targets(indicators)

    def _targets(self, indicators: np.ndarray) -> np.ndarray:
        return super()._targets(indicators) if len(self.classes) == 2 else indicators.astype(np.float64)

    def _first_model(self, rows: AgreedRows) -> Tensor:
        # A class without weight has a probability of zero, which its intercept would take for ever to reach.
        model = super()._first_model(rows)
        if self.intercept and self.outputs > 1:
            model[torch.from_numpy(rows.class_weights == 0), -1] = NEVER
        return model


class SquaredHinge(LinearClassifier):
    """The mean of ``max(0, 1 − y u)²`` plus ``l2/2 ‖w‖² + l1 ‖w‖₁``; one class against the rest with more than two.

    Args:
        class_weight: by label, a factor on the loss of a class's rows. As in liblinear, with more than two classes it
            applies only in that class's own problem.

    See ``Logistic`` for the other arguments.
    """

    def __init__(self, shards: Any, *, class_weight: Mapping[Any, float] | None = None, **options: Any) -> None:
        self._class_weight = dict(class_weight or {})
        super().__init__(shards, **options)
        # A row counts in full or not at all, so two Hessians would differ by the few rows that crossed the margin.
        self.hides_hessian = self.sites.masked and self.sites.least_rows > 1

    def _encode(self, rows: AgreedRows) -> tuple[Loss, np.ndarray]:
        own = self._indicators(rows)
        labels = self.classes.tolist()
        self._factors = [positive("class_weight", self._class_weight.get(label, 1), or_zero=True) for label in labels]
        roots = np.sqrt(self._factors)
        if len(labels) == 2:
            return SquaredMargin(), np.where(own[:, 1:], roots[1], -roots[0])
        return SquaredMargin(), np.where(own, roots, -1.0)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "class_weight": self._factors}

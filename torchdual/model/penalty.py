"""A penalty on the coefficients: either given, or to be chosen by cross-validation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np


class Units(Enum):
    """How an estimator's number weighs the penalty. Each follows one of scikit-learn's conventions."""

    MEAN = "alpha beside the mean loss"
    SUM = "alpha beside the summed loss"
    INVERSE = "C on the summed loss"

    @property
    def argument(self) -> str:
        """The name of that number."""
        return "C" if self is Units.INVERSE else "alpha"


@dataclass(frozen=True)
class Penalty:
    """``l1_ratio ‖w‖₁ + (1 − l1_ratio)/2 ‖w‖²``, weighted by ``value`` in these ``units``.

    >>> Penalty(0.5, l1_ratio=0.25, units=Units.INVERSE).l2_and_l1(total_weight=8)
    (0.1875, 0.0625)
    """

    value: float = 0.0
    l1_ratio: float = 0.0
    units: Units = Units.MEAN

    @property
    def has_l1(self) -> bool:
        return self.l2_and_l1(1.0)[1] > 0

    def weight(self, total_weight: float) -> float:
        """Return the penalty's weight beside the mean loss of rows whose weights sum to ``total_weight``."""
        if self.units is Units.INVERSE:
            return 1 / self.value / total_weight
        if self.units is Units.SUM:
            return self.value / total_weight
        return self.value

    def l2_and_l1(self, total_weight: float) -> tuple[float, float]:
        """Return the weights of ``‖w‖²/2`` and of ``‖w‖₁`` beside the mean loss."""
        weight = self.weight(total_weight)
        return (1 - self.l1_ratio) * weight, self.l1_ratio * weight

    def personal_unit(self, total_weight: float) -> float:
        """Return the weight of a ``personal_penalty`` of 1 beside the mean loss. An infinite ``C`` counts as 1."""
        if self.units is Units.INVERSE and self.value < math.inf:
            return self.weight(total_weight)
        return Penalty(1.0, units=self.units).weight(total_weight)

    def arguments(self) -> dict[str, float]:
        """Return the penalty in an estimator's terms."""
        return {self.units.argument: self.value, "l1_ratio": self.l1_ratio}


@dataclass(frozen=True)
class PenaltyGrid:
    """The penalties among which cross-validation chooses.

    Attributes:
        values: ``(L1 ratios, penalties)``.
        folds: an estimator's ``cv``.
        is_relative: whether the values are multiples of the least L1 weight that makes every coefficient zero.
    """

    values: np.ndarray
    l1_ratios: Sequence[float]
    units: Units
    folds: object
    scoring: str
    is_relative: bool = False

    @property
    def has_l1(self) -> bool:
        return any(self.l1_ratios)

    def at(self, path: int, place: int) -> Penalty:
        """Return one penalty of the grid. A path is the penalties of one L1 ratio."""
        return Penalty(float(self.values[path, place]), self.l1_ratios[path], self.units)

"""The Poisson, gamma, Tweedie and Cox models with a penalty that cross-validation chooses."""

from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from torchdual.checks import fraction, positive, whole_number
from torchdual.estimators.base import DualEstimator
from torchdual.estimators.cross_validation import CrossValidated, penalty_values
from torchdual.estimators.families import (
    DualGammaRegressor,
    DualGLM,
    DualPoissonRegressor,
    DualTweedieRegressor,
    PowerFamily,
    TweedieBase,
)
from torchdual.estimators.survival import DualCoxRegressor
from torchdual.model.family import MEAN_DEVIANCE
from torchdual.model.penalty import PenaltyGrid, Units

LEAST_RATIO = 0.01
"""No L2 penalty makes every coefficient zero, so its path starts where that of this L1 share would."""


@dataclass(repr=False, eq=False, kw_only=True)
class DevianceCV(CrossValidated):
    """Chooses ``alpha`` at a given ``l1_ratio``. See ``CrossValidated``. Each fold gets its share of the events.

    Args:
        alphas: the values of ``alpha`` to try, or how many, evenly in the logarithm from a very strong one.
        eps: the last of those, over the least weight of an L1 penalty that makes every coefficient zero.
        scoring: by default ``"neg_mean_deviance"``. A Cox model also has ``"concordance"``, and the others have the
            scorings for numbers, of their predictions.

    Attributes:
        alpha_: the chosen value, among ``alphas_``.
    """

    alphas: Any = 20
    eps: float = 1e-4
    alpha: float = field(default=0.0, init=False)
    l1_ratio: float = 0.0

    def _penalty(self) -> PenaltyGrid:
        ratio = fraction("l1_ratio", self.l1_ratio)
        scoring = self.scoring or MEAN_DEVIANCE
        if not isinstance(self.alphas, Integral):
            alphas = sorted(penalty_values("alphas", self.alphas), reverse=True)
            return PenaltyGrid(np.array([alphas]), [ratio], Units.MEAN, self.cv, scoring)
        strongest = 1 / max(ratio, LEAST_RATIO)
        multiples = np.geomspace(strongest, positive("eps", self.eps), whole_number("alphas", self.alphas))
        return PenaltyGrid(multiples[None], [ratio], Units.MEAN, self.cv, scoring, is_relative=True)


@dataclass(repr=False, eq=False, kw_only=True)
class DualGLMCV(DevianceCV, DualGLM):
    """``DualGLM`` with the ``alpha`` that ``DevianceCV`` chooses."""

    alpha: float = field(default=0.0, init=False)
    _plain: ClassVar[type[DualEstimator]] = DualGLM


@dataclass(repr=False, eq=False, kw_only=True)
class DualPoissonRegressorCV(DevianceCV, PowerFamily):
    """``DualPoissonRegressor`` with the ``alpha`` that ``DevianceCV`` chooses."""

    power: ClassVar[float] = 1.0
    _plain: ClassVar[type[DualEstimator]] = DualPoissonRegressor


@dataclass(repr=False, eq=False, kw_only=True)
class DualGammaRegressorCV(DevianceCV, PowerFamily):
    """``DualGammaRegressor`` with the ``alpha`` that ``DevianceCV`` chooses."""

    power: ClassVar[float] = 2.0
    _plain: ClassVar[type[DualEstimator]] = DualGammaRegressor


@dataclass(repr=False, eq=False, kw_only=True)
class DualTweedieRegressorCV(DevianceCV, TweedieBase):
    """``DualTweedieRegressor`` with the ``alpha`` that ``DevianceCV`` chooses."""

    _plain: ClassVar[type[DualEstimator]] = DualTweedieRegressor


@dataclass(repr=False, eq=False, kw_only=True)
class DualCoxRegressorCV(DevianceCV, DualCoxRegressor):
    """``DualCoxRegressor`` with the ``alpha`` that ``DevianceCV`` chooses.

    A fold's deviance is what its rows add to that of the training rows. Unlike their own, that is of use even if a
    stratum has few of them.
    """

    fit_intercept: bool = field(default=False, init=False)
    _plain: ClassVar[type[DualEstimator]] = DualCoxRegressor

"""Linear regressors with scikit-learn's objectives."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from sklearn.base import RegressorMixin

from torchdual.checks import fraction, positive
from torchdual.estimators.base import DualEstimator
from torchdual.network import Sites
from torchdual.objectives import LeastSquares
from torchdual.objectives.linear import LinearObjective


@dataclass(repr=False, eq=False)
class DualRegressor(RegressorMixin, DualEstimator):
    alpha: float = 1.0

    def _keep(self, objective: LinearObjective, models: torch.Tensor) -> tuple[np.ndarray, np.ndarray]:
        weights, intercepts = super()._keep(objective, models)
        return weights[..., 0, :], intercepts[..., 0][()]

    def predict(self, X: Any) -> np.ndarray:
        return self._scores(X)


@dataclass(repr=False, eq=False)
class DualRidge(DualRegressor):
    """scikit-learn's ``Ridge``, ``‖y − Xw − b‖² + alpha ‖w‖²``, trained by agents that talk only to their neighbours.

    The other arguments and the attributes are those of :class:`DualEstimator`.

    Example:
        >>> DualRidge(alpha=0).fit([[0], [1], [2], [3]], [1, 3, 5, 7]).predict([[10]]).round(6).tolist()
        [21.0]
    """

    def _objective(self, shards: list[tuple[Any, ...]], total_weight: float, sites: Sites) -> LinearObjective:
        l2 = positive("alpha", self.alpha, or_zero=True) / total_weight
        return LeastSquares(shards, l2=l2, intercept=self.fit_intercept, sites=sites)


@dataclass(repr=False, eq=False)
class DualLasso(DualRegressor):
    """scikit-learn's ``Lasso``: half the mean squared error plus ``alpha ‖w‖₁``. Its zeros are exact.

    The other arguments and the attributes are those of :class:`DualEstimator`.
    """

    def _objective(self, shards: list[tuple[Any, ...]], total_weight: float, sites: Sites) -> LinearObjective:
        return LeastSquares(
            shards, l1=positive("alpha", self.alpha, or_zero=True), intercept=self.fit_intercept, sites=sites
        )


@dataclass(repr=False, eq=False)
class DualElasticNet(DualRegressor):
    """scikit-learn's ``ElasticNet``: half the mean squared error plus ``alpha (r ‖w‖₁ + (1 − r)/2 ‖w‖²)``.

    ``r`` is ``l1_ratio``. The other arguments and the attributes are those of :class:`DualEstimator`.
    """

    l1_ratio: float = field(default=0.5, kw_only=True)

    def _objective(self, shards: list[tuple[Any, ...]], total_weight: float, sites: Sites) -> LinearObjective:
        alpha, ratio = positive("alpha", self.alpha, or_zero=True), fraction("l1_ratio", self.l1_ratio)
        return LeastSquares(shards, l1=alpha * ratio, l2=alpha * (1 - ratio), intercept=self.fit_intercept, sites=sites)

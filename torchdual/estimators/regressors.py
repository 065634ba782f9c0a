"""Linear regressors with scikit-learn's objectives."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
import torch
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags

from torchdual.checks import fraction, positive
from torchdual.errors import InputError
from torchdual.estimators.base import DualEstimator
from torchdual.estimators.drop_in import require
from torchdual.estimators.likelihoods import Gaussian, Likelihood
from torchdual.estimators.own.estimator import Personalizable
from torchdual.network.dialogue import Dialogue, total
from torchdual.objectives import LeastSquares
from torchdual.objectives.linear.objective import LinearObjective
from torchdual.rows.agreement import AgreedRows, Needs


@dataclass(repr=False, eq=False, kw_only=True)
class DualRegressor(RegressorMixin, DualEstimator):
    _measure: ClassVar[str] = "R²"

    def _needs(self) -> Needs:
        return LeastSquares.needs

    def _judge(self, scores: np.ndarray, rows: Any) -> Dialogue[dict[str, float]]:
        count, sum_of_targets = yield from total("targets", [len(rows), rows.y.sum()])
        squares = [np.square(rows.y - other).sum() for other in (scores[:, 0], sum_of_targets / count)]
        errors, spread = yield from total("squares", squares)
        return {"score": 1 - errors / spread}

    def _keep(self, objective: LinearObjective, models: torch.Tensor) -> tuple[np.ndarray, np.ndarray]:
        weights, intercepts = super()._keep(objective, models)
        return (weights[..., 0, :], intercepts[..., 0][()]) if objective.outputs == 1 else (weights, intercepts)

    def predict(self, X: Any, *, offset: Any = None, agents: Any = None) -> np.ndarray:
        return self._scores(X, offset, agents)

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, agents: Any = None) -> float:
        """R²."""
        return float(r2_score(y, self.predict(X, offset=offset, agents=agents), sample_weight=sample_weight))


@dataclass(repr=False, eq=False, kw_only=True)
class SquaresBase(DualRegressor):
    """Least squares. ``copy_X``, ``precompute`` and ``selection`` are scikit-learn's, and have no effect."""

    positive: bool = False
    copy_X: bool = True
    precompute: Any = False
    selection: str = "cyclic"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _check_data(self, X: Any, y: Any, **checks: Any) -> tuple[Any, np.ndarray]:
        X, y = super()._check_data(X, y, multi_output=True, **checks)
        return X, y.toarray() if sp.issparse(y) else y

    def _likelihood(self) -> Likelihood | str:
        return Gaussian() if self.coef_.ndim == 1 else "it has several targets: fit one at a time"

    def _penalties(self, total_weight: float) -> dict[str, float]:
        """``l1`` and ``l2``, for the mean loss."""
        raise NotImplementedError

    def _objective(self, rows: AgreedRows) -> LinearObjective:
        require("positive", self.positive, (False,), "no solver here takes bounds, so write positive=False")
        penalties: dict[str, Any] = self._penalties(rows.total_weight)
        return LeastSquares(rows, **penalties, intercept=self.fit_intercept)


def strength(alpha: Any) -> float:
    if np.size(alpha) > 1:
        raise InputError("alpha must be one number: for one a target, fit a model for each")
    return positive("alpha", np.asarray(alpha).item() if isinstance(alpha, np.ndarray) else alpha, or_zero=True)


def elastic(alpha: Any, l1_ratio: Any) -> dict[str, float]:
    alpha, ratio = strength(alpha), fraction("l1_ratio", l1_ratio)
    return {"l1": alpha * ratio, "l2": alpha * (1 - ratio)}


@dataclass(repr=False, eq=False)
class DualRidge(Personalizable, SquaresBase):
    """scikit-learn's ``Ridge``, ``‖y − Xw − b‖² + alpha ‖w‖²``, trained by agents that talk only to their neighbours.

    The other arguments and the attributes are those of ``Personalizable`` and ``DualEstimator``.

    Examples:
        >>> DualRidge(alpha=0).fit([[0], [1], [2], [3]], [1, 3, 5, 7]).predict([[10]]).round(6).tolist()
        [21.0]
    """

    alpha: float = 1.0

    def _penalties(self, total_weight: float) -> dict[str, float]:
        return {"l2": strength(self.alpha) / total_weight}

    def _personal_unit(self, total_weight: float) -> float:
        return 1 / total_weight


@dataclass(repr=False, eq=False)
class DualLasso(Personalizable, SquaresBase):
    """scikit-learn's ``Lasso``: half the mean squared error plus ``alpha ‖w‖₁``. Its zeros are exact.

    The other arguments and the attributes are those of ``Personalizable`` and ``DualEstimator``.
    """

    alpha: float = 1.0

    def _penalties(self, total_weight: float) -> dict[str, float]:
        return {"l1": strength(self.alpha)}


@dataclass(repr=False, eq=False)
class DualElasticNet(Personalizable, SquaresBase):
    """scikit-learn's ``ElasticNet``: half the mean squared error plus ``alpha (r ‖w‖₁ + (1 − r)/2 ‖w‖²)``.

    ``r`` is ``l1_ratio``. The other arguments and attributes are those of ``Personalizable`` and ``DualEstimator``.
    """

    alpha: float = 1.0
    l1_ratio: float = field(default=0.5, kw_only=True)

    @property
    def penalty(self) -> str:
        """What ``SelectFromModel`` looks at."""
        return "l1" if self.l1_ratio == 1 else "elasticnet"

    def _penalties(self, total_weight: float) -> dict[str, float]:
        return elastic(self.alpha, self.l1_ratio)

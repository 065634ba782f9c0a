"""Linear regressors with scikit-learn's objectives."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags, check_consistent_length, column_or_1d

from torchdual.estimators.base import DualEstimator
from torchdual.estimators.drop_in import penalty_by_alpha, require
from torchdual.estimators.inputs import row_offsets
from torchdual.model.families.gaussian import Gaussian
from torchdual.model.penalty import Penalty, Units
from torchdual.network import Sites
from torchdual.rows.rows import Rows


@dataclass(repr=False, eq=False, kw_only=True)
class DualRegressor(RegressorMixin, DualEstimator):
    """A model of numbers, which is scored by the share of the deviance that it explains."""

    def _check_data(self, X: Any, y: Any, **checks: Any) -> tuple[Any, np.ndarray]:
        return super()._check_data(X, y, y_numeric=True, **checks)

    def predict(self, X: Any, *, offset: Any = None, agents: Any = None) -> np.ndarray:
        """The expected targets. Without the ``offset`` of a rate model, they are rates for one unit of exposure."""
        scores = self._scores(X, offset, agents)
        return self._family().mean(scores)

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, agents: Any = None) -> float:
        """D², the share of the deviance that the model explains beyond one without features.

        That one has an intercept and the offset. For proportions it is one probability for all rows.
        """
        self._doubt_score(offset)
        scores = self._scores(X, offset, agents)
        y = column_or_1d(y, dtype=float)
        check_consistent_length(scores, y, sample_weight)
        family = self._family()
        family.check_targets(y)
        weights = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight, float)
        rows = Rows(X, y, weights, agents, offsets=row_offsets(offset, len(y)))
        return float(Sites().settle(family.explained(scores, rows))[0])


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

    def _family(self) -> Gaussian:
        require("positive", self.positive, (False,), "no solver here takes bounds, so write positive=False")
        return Gaussian()

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, agents: Any = None) -> float:
        """R²."""
        self._doubt_score(offset)
        return float(r2_score(y, self.predict(X, offset=offset, agents=agents), sample_weight=sample_weight))


@dataclass(repr=False, eq=False)
class DualRidge(SquaresBase):
    """scikit-learn's ``Ridge``, ``‖y − Xw − b‖² + alpha ‖w‖²``, trained by agents that talk only to their neighbours.

    The other arguments and the attributes are those of ``DualEstimator``.

    Examples:
        >>> DualRidge(alpha=0).fit([[0], [1], [2], [3]], [1, 3, 5, 7]).predict([[10]]).round(6).tolist()
        [21.0]
    """

    alpha: float = 1.0

    def _penalty(self) -> Penalty:
        return penalty_by_alpha(self.alpha, 0.0, Units.SUM)


@dataclass(repr=False, eq=False)
class DualLasso(SquaresBase):
    """scikit-learn's ``Lasso``: half the mean squared error plus ``alpha ‖w‖₁``. Its zeros are exact.

    The other arguments and the attributes are those of ``DualEstimator``.
    """

    alpha: float = 1.0

    def _penalty(self) -> Penalty:
        return penalty_by_alpha(self.alpha, 1.0)


@dataclass(repr=False, eq=False)
class DualElasticNet(SquaresBase):
    """scikit-learn's ``ElasticNet``: half the mean squared error plus ``alpha (r ‖w‖₁ + (1 − r)/2 ‖w‖²)``.

    ``r`` is ``l1_ratio``. The other arguments and attributes are those of ``DualEstimator``.
    """

    alpha: float = 1.0
    l1_ratio: float = field(default=0.5, kw_only=True)

    @property
    def penalty(self) -> str:
        """What ``SelectFromModel`` looks at."""
        return "l1" if self.l1_ratio == 1 else "elasticnet"

    def _penalty(self) -> Penalty:
        return penalty_by_alpha(self.alpha, self.l1_ratio)

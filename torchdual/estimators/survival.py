"""Cox regression."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.utils import Tags

from torchdual.errors import InputError
from torchdual.estimators.base import DualEstimator
from torchdual.estimators.drop_in import penalty_by_alpha
from torchdual.model.concordance import concordant_pairs
from torchdual.model.families.cox import Hazards
from torchdual.model.penalty import Penalty, PenaltyGrid
from torchdual.objectives.cox.objective import COLUMNS
from torchdual.rows.arrays import as_matrix
from torchdual.rows.columns import column_names


@dataclass(repr=False, eq=False, kw_only=True)
class DualCoxRegressor(DualEstimator):
    """Cox's proportional hazards, with one baseline hazard for each agent and Efron's rule for ties.

    ``y`` has the columns (time, event), where the event is 1, or 0 for a censored time. With the columns
    (entry, time, event) a row is at risk only after its entry. Without ``agents=`` each site is one stratum, which its
    first agent holds. The other arguments and the attributes are those of ``DualEstimator``.

    Args:
        alpha: adds ``alpha (r ‖w‖₁ + (1 − r)/2 ‖w‖²)`` to the negative log partial likelihood over the number of rows.
        l1_ratio: ``r``.

    Attributes:
        n_events_: the number of events at all sites, each counted by its weight.

    Examples:
        >>> y = [[1, 1], [2, 1], [3, 1], [4, 0], [5, 1], [6, 1]]
        >>> bool(DualCoxRegressor().fit([[1], [1], [0], [1], [0], [0]], y).coef_[0] > 0)
        True
    """

    alpha: float = 0.0
    l1_ratio: float = 0.0
    fit_intercept: bool = field(default=False, init=False)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.target_tags.multi_output = True
        tags.target_tags.single_output = False
        return tags

    def _check_data(self, X: Any, y: Any, **checks: Any) -> tuple[Any, np.ndarray]:
        if y is not None:
            y = times_and_events(y)
            if not len(y):  # scikit-learn refuses a table of targets without rows
                return super()._check_data(X, y[:, 0], **checks)[0], y
        return super()._check_data(X, y, multi_output=True, **checks)

    def _family(self) -> Hazards:
        return Hazards()

    def _penalty(self) -> Penalty | PenaltyGrid:
        return penalty_by_alpha(self.alpha, self.l1_ratio)

    def predict(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """The logarithm of each row's hazard, relative to a row of zeros at the same agent."""
        return self._scores(X, offset)

    def score(self, X: Any, y: Any, *, offset: Any = None) -> float:
        """Harrell's concordance: the share of comparable pairs of rows in which the riskier has its event first."""
        self._doubt_score(offset)
        agreeing, pairs = concordant_pairs(self.predict(X, offset=offset), times_and_events(y))
        return agreeing / pairs if pairs else np.nan


def times_and_events(y: Any) -> np.ndarray:
    """``(rows, 2)`` or ``(rows, 3)``, also from a structured array or a data frame whose events come first."""
    if names := getattr(getattr(y, "dtype", None), "names", None) or column_names(y):
        columns = [np.asarray(y[name]) for name in names]
        is_reversed = columns[0].dtype == bool or str(names[0]).lower() == "event"
        y = np.column_stack([*columns[1:], columns[0]] if is_reversed else columns)
    y = as_matrix(y)
    if y.ndim != 2 or y.shape[1] not in (2, 3):
        raise InputError(f"a Cox model needs y with the columns {COLUMNS}, not of the shape {y.shape}")
    return y.astype(np.float64)

"""Cox regression."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import torch
from sklearn.utils import Tags

from torchdual.errors import InputError
from torchdual.estimators.base import DualEstimator
from torchdual.estimators.likelihoods import Likelihood, PartialLikelihood
from torchdual.estimators.regressors import elastic
from torchdual.network.dialogue import Dialogue, total
from torchdual.objectives.cox.objective import COLUMNS, Cox
from torchdual.rows.agreement import AgreedRows, Needs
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
    _default_agents: ClassVar[int] = 1
    _deals_rows: ClassVar[bool] = False
    _measure: ClassVar[str] = "concordance"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.target_tags.multi_output = True
        tags.target_tags.single_output = False
        return tags

    def _check_data(self, X: Any, y: Any, **checks: Any) -> tuple[Any, np.ndarray]:
        if y is not None and not len(y := times_and_events(y)):  # scikit-learn refuses a table of targets without rows
            return super()._check_data(X, y[:, 0], **checks)[0], y
        return super()._check_data(X, y, multi_output=True, **checks)

    def _doubts(self, y: np.ndarray, offsets: np.ndarray | None) -> list[str]:
        negative = np.flatnonzero(y[:, 0] < 0)[: y.shape[1] == 2]  # with times of entry, the scale may start anywhere
        return [f"the time is {y[row, 0]:g} in row {row}, and counts as the earliest: correct it" for row in negative]

    def _needs(self) -> Needs:
        return Cox.needs

    def _objective(self, rows: AgreedRows) -> Cox:
        penalties = elastic(self.alpha, self.l1_ratio)
        self.n_events_ = round(float(rows.means["events"]) * rows.total_weight, 6)
        return Cox(rows, l2=penalties["l2"], l1=penalties["l1"])

    def _keep(self, objective: Any, models: torch.Tensor) -> tuple[np.ndarray, np.ndarray]:
        weights, intercepts = super()._keep(objective, models)
        return weights[..., 0, :], intercepts[..., 0][()]

    def _likelihood(self) -> Likelihood:
        return PartialLikelihood()

    def _judge(self, scores: np.ndarray, rows: Any) -> Dialogue[dict[str, float]]:
        strata = [rows.agents == agent for agent in np.unique(rows.agents)]
        counts = np.array([concordant_pairs(scores[own, 0], rows.y[own]) for own in strata]).reshape(-1, 2)
        return {"score": np.divide(*(yield from total("concordant pairs", counts.sum(0))))}

    def predict(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """The logarithm of each row's hazard, relative to a row of zeros at the same agent."""
        return self._scores(X, offset)

    def score(self, X: Any, y: Any, *, offset: Any = None) -> float:
        """Harrell's concordance: the share of comparable pairs of rows in which the riskier has its event first."""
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


def concordant_pairs(risks: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """How many comparable pairs the risks put in order, with a half for a tie, and how many there are."""
    if y.shape[1] == 3:
        # Take away the pairs of an event and a row that had yet to enter: those that it makes with censored entries.
        has_event, entries = y[:, 2] > 0, np.c_[y[:, 0], np.zeros(len(y))]
        with_entries = concordant_pairs(np.r_[risks[has_event], risks], np.r_[y[has_event, 1:], entries])
        early = np.subtract(with_entries, concordant_pairs(risks[has_event], y[has_event, 1:]))
        return tuple(np.subtract(concordant_pairs(risks, y[:, 1:]), early).tolist())
    # By falling time, the censored first: an event is compared with all rows before its own time's events.
    order = np.lexsort((y[:, 1], -y[:, 0]))
    ranks, (times, events) = np.unique(risks[order], return_inverse=True)[1], y[order].T
    opens = np.r_[True, (np.diff(times) != 0) | (np.diff(events) != 0)][: len(times)]
    before, own = np.maximum.accumulate(np.arange(len(times)) * opens)[events > 0], ranks[events > 0]
    agreeing, n = 0.0, len(ranks)
    for level in range(n.bit_length()):  # the first `before` rows are one sorted block for each of its bits
        keys = np.sort((np.arange(n) >> level) * n + ranks)
        chosen = (before >> level) & 1 == 1
        block = (before[chosen] >> level) - 1
        lower, upper = (np.searchsorted(keys, block * n + own[chosen], side) for side in ("left", "right"))
        agreeing += float(((lower + upper) / 2 - (block << level)).sum())
    return agreeing, float(before.sum())

"""What the sites find out about their rows' weights, so that a table can read them in more than one way."""

from typing import NamedTuple

import numpy as np

from torchdual.network import Sites
from torchdual.network.dialogue import Dialogue, total

WEIGHT_KINDS = ("frequency", "precision", "sampling")
HEAVY = 5
"""The mean weight above which weights more often stand for a population, or a precision, than for repeated rows."""


class Weighing(NamedTuple):
    """The weights at all sites.

    Attributes:
        is_weighted: whether any is neither 0 nor 1. If not, all kinds of weight mean the same.
        is_whole: whether all are whole numbers.
        singles_out: whether all but a few of some site's weights are equal. Two totals that weigh its rows in different
            ways would then give the sum of those few.
    """

    is_weighted: bool = False
    is_whole: bool = True
    singles_out: bool = False

    def doubt(self, total_weight: float, n_rows: int) -> str | None:
        """Why the weights do not look like counts of rows, if they do not."""
        if not self.is_whole:
            return "are not whole numbers"
        return f"add up to {total_weight:,.0f} for {n_rows:,} rows" if total_weight > HEAVY * n_rows else None


def agree_weights(weights: np.ndarray, sites: Sites) -> Dialogue[Weighing]:
    """One sum of three flags."""
    live = weights[weights > 0]
    flags = [False, False, False]
    if (live != 1).any():
        least = sites.guards.min_category_rows
        unlike = len(live) - np.unique(live, return_counts=True)[1].max() if least > 1 else 0
        flags = [True, (live % 1).any(), 0 < unlike < least]
    weighted, fractional, short = (yield from total("run:weights", flags)).tolist()
    return Weighing(weighted > 0, fractional == 0, short > 0)

"""Where a site's rows are few: in columns that are nearly constant, and outside of groups of one-hot columns.

Nothing is sent from here. Groups are not told but found: a *run* is any stretch of adjacent columns that have at most
two values each, and of which no row has two above zero. Its *remainder* is the rows that have none above zero.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp


@dataclass(frozen=True)
class Profile:
    """Counts over some of this site's rows, with one entry for each column.

    Attributes:
        common: the value that all rows but a few have, if there is one.
        differing: the rows that have another value.
        positive: the rows that are above zero.
        reach: where the longest run from this column stops, exclusive.
    """

    n_rows: int
    common: np.ndarray
    differing: np.ndarray
    positive: np.ndarray
    reach: np.ndarray

    @classmethod
    def of(cls, read: Callable[[], Iterable[Any]], width: int, few: int) -> "Profile":
        """From the blocks of rows that ``read`` gives. ``differing`` is the least possible wherever below ``few``."""
        common, n_rows = _commonest(read(), width, 2 * few - 1), 0
        differing, positive, clash = np.zeros(width, int), np.zeros(width, int), np.full(width, width)
        low, high = np.full(width, np.inf), np.full(width, -np.inf)
        for block in read():
            n_rows += block.shape[0]
            differing += _differing(block, common, low, high)
            rows, columns = (block > 0).nonzero()
            positive += np.bincount(columns, minlength=width)
            together = rows[1:] == rows[:-1]
            np.minimum.at(clash, columns[:-1][together], columns[1:][together].astype(int))
        clash = np.where(low < high, np.arange(width), clash)  # a column with a third value ends every run
        return cls(n_rows, common, differing, positive, np.minimum.accumulate(clash[::-1])[::-1])

    def remainders(self, firsts: np.ndarray, lasts: np.ndarray) -> np.ndarray:
        """The rows outside of the columns from each of ``firsts`` to each of ``lasts``; all, if those are no run."""
        covered = np.r_[0, self.positive.cumsum()]
        return self.n_rows - np.where(lasts < self.reach[firsts], covered[lasts + 1] - covered[firsts], 0)

    def short_runs(self, few: int) -> np.ndarray:
        """``(3, width)``: whether a run with a remainder of 1 to ``few − 1`` rows starts, ends or lies in a column."""
        covered, columns = np.r_[0, self.positive.cumsum()], np.arange(len(self.reach))
        # The remainder falls as a run grows, so from each start the short ones end in one range of columns.
        first = np.maximum(columns, covered[1:].searchsorted(covered[:-1] + self.n_rows - few + 1))
        stop = np.minimum(self.reach, covered[1:].searchsorted(covered[:-1] + self.n_rows))
        starts = first < stop
        return np.stack([starts, *(_within(begin[starts], stop[starts], len(columns)) for begin in (first, columns))])


def _within(starts: np.ndarray, stops: np.ndarray, width: int) -> np.ndarray:
    """Which columns lie in any of these ranges."""
    return (np.bincount(starts, minlength=width + 1) - np.bincount(stops, minlength=width + 1)).cumsum()[:-1] > 0


def _commonest(blocks: Iterable[Any], width: int, enough: int) -> np.ndarray:
    """Each column's commonest value in the first rows. One that all rows but ``enough // 2`` have must win there."""
    head = np.zeros((0, width))
    for block in blocks:
        rows = block[: enough - len(head)]
        if len(head := np.r_[head, rows.toarray() if sp.issparse(rows) else rows]) == enough:
            break
    common, most, length, last = np.zeros(width), np.zeros(width), np.zeros(width), np.nan
    for row in np.sort(head, 0):
        length, last = np.where(row == last, length + 1, 1), row
        common, most = np.where(length > most, row, common), np.maximum(length, most)
    return common


def _differing(block: Any, common: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """How many entries of each column differ from ``common``. ``low`` and ``high`` are widened to hold them."""
    if not sp.issparse(block):
        block = block.astype(np.float64, copy=False)
        differs = block != common
        np.minimum(low, block.min(0, where=differs, initial=np.inf), out=low)
        np.maximum(high, block.max(0, where=differs, initial=-np.inf), out=high)
        return differs.sum(0)
    differs = block.data != common[block.indices]
    zeros = (block.shape[0] - np.bincount(block.indices, minlength=len(common))) * (common != 0)
    for extreme, bound in ((np.minimum, low), (np.maximum, high)):
        extreme.at(bound, block.indices[differs], block.data[differs])
        extreme(bound, 0, out=bound, where=zeros > 0)
    return zeros + np.bincount(block.indices[differs], minlength=len(common))

"""Groups of one-hot columns that need not be adjacent. Nothing is sent from here.

A group's remainder can be unsafe only if it is small at all sites but one. So each site searches its own rows for the
groups that nearly cover them, and objects to every other pair of columns. What at most one site objects to is left.
"""

import itertools
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from torchdual.errors import DataWarning
from torchdual.rows.arrays import as_dense
from torchdual.rows.rows import Rows

WIDEST = 500
"""The most columns among which such groups are looked for. It takes a number for each pair of them."""
PATIENCE = 200_000
"""How often a search may look at a column. That is enough for a single group of the greatest width."""
MOST_GROUPS = 2000
"""Each group that is left takes a number in a sum."""
UNLIKELY, IMPOSSIBLE = 1, 2
"""A site's objections to a pair: no group that nearly covers its rows has both, or one of its rows has both."""


class Hits:
    """The rows in which each of some ``columns`` is above zero, and those of some ``parts``, as an integer's bits."""

    def __init__(self, data: Rows, parts: Sequence[np.ndarray], columns: np.ndarray) -> None:
        live, packed, lengths = np.any(parts, 0), [], []
        for block in data.reader(live, columns)():
            packed.append(np.packbits(as_dense(block > 0), 0))
            lengths.append(block.shape[0])
        members = np.split(np.transpose(parts)[live], np.cumsum(lengths))
        self.columns, self.parts = _integers(packed), _integers([np.packbits(some, 0) for some in members])

    def has_short_group(self, few: int) -> bool:
        """Whether some group leaves a remainder of 1 to ``few − 1`` rows in a part, as it is or less a column."""
        return any(
            remainder or any(0 < (self.columns[column] & part).bit_count() < few for column in group)
            for part in self.parts
            for group, remainder in self._covers(part, few)
        )

    def objections(self, few: int) -> np.ndarray:
        """``(columns, columns)``: 0 if both may be in a group that leaves under ``few`` rows of some part."""
        against = np.full((len(self.columns),) * 2, UNLIKELY)
        for part in self.parts:
            for group, _ in self._covers(part, few) if against.any() else ():
                against[np.ix_(group, group)] = 0
        for (i, first), (j, second) in itertools.combinations(enumerate(self.columns), 2):
            if first & second:
                against[i, j] = against[j, i] = IMPOSSIBLE
        return against

    def _covers(self, part: int, few: int) -> Iterator[tuple[list[int], int]]:
        """Sets of columns with their remainders, such that each group that leaves under ``few`` rows lies in one.

        This is a search for exact covers, with some slack. If it takes too long, as it can where few rows rule little
        out, it ends with the set of all columns, which errs on the safe side.
        """
        rows, everything, patience = self.columns, list(range(len(self.columns))), PATIENCE
        pending: list[tuple[list[int], list[int], int]] = [([], everything, part)]
        while pending:
            chosen, allowed, uncovered = pending.pop()
            if (patience := patience - len(allowed)) < 0:
                yield everything, 1
                return
            once = twice = 0
            for column in allowed:
                twice |= once & rows[column]
                once |= uncovered & rows[column]
            if (remainder := (uncovered ^ once).bit_count()) >= few:
                continue
            if not once:
                yield chosen + allowed, remainder
                continue
            urgent = once ^ twice or once  # a row that has one column left is the quickest to a contradiction
            row = 1 << urgent.bit_length() - 1
            column = next(column for column in allowed if rows[column] & row)
            apart = [other for other in allowed if not rows[other] & rows[column]]
            if len(apart) < len(allowed) - 1:  # otherwise the column bars no other, and can join every group
                pending.append((chosen, [other for other in allowed if other != column], uncovered))
            pending.append(([*chosen, column], apart, uncovered & ~rows[column]))


def _integers(packed: list[np.ndarray]) -> list[int]:
    return [int.from_bytes(column.tobytes()) for column in np.concatenate(packed).T]


def groups(objections: np.ndarray, sizes: np.ndarray) -> list[list[int]]:
    """The largest groups that the summed ``objections`` to the pairs of columns with these ``sizes`` allow.

    Smaller ones need no check: the remainder of a group less a column is the union of two safe sets of rows.
    """
    allowed = np.zeros((len(sizes),) * 2, bool)
    allowed[np.triu_indices(len(sizes), 1)] = objections < IMPOSSIBLE
    if not allowed.any():
        return []
    import networkx as nx  # it is slow to import, and seldom needed

    found = list(itertools.islice(nx.find_cliques(nx.from_edgelist(np.argwhere(allowed).tolist())), MOST_GROUPS + 1))
    if len(found) > MOST_GROUPS:
        warnings.warn(
            "the rows are so few that too many sets of features could be groups of one-hot columns. Only adjacent "
            "columns and the likeliest other sets are checked for rows that a site could single out",
            DataWarning,
            stacklevel=2,
        )
        allowed = allowed | allowed.T
        found = [_grow(column, allowed, sizes) for column in range(len(sizes))]
    return [list(group) for group in sorted({tuple(sorted(group)) for group in found}) if len(group) > 1]


def _grow(column: int, allowed: np.ndarray, sizes: np.ndarray) -> list[int]:
    """The group that the commonest columns form with this one. They are the least likely to miss it by chance."""
    group, others = [column], np.flatnonzero(allowed[column])
    while len(others):
        group.append(int(others[sizes[others].argmax()]))
        others = others[allowed[group[-1], others]]
    return group

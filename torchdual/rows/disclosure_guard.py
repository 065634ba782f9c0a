"""The rule on few rows: no site may be able to compute a sum over 1 to ``k − 1`` rows of the others.

``k`` is ``sites.least_rows``. The rule is applied to encoded rows, before any total of their values is taken, and rows
of weight zero do not count. Its counts ride on the two trips of the agreement. ``docs/privacy.md`` gives its limits.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torchdual.errors import DataWarning, InputError
from torchdual.network import Sites, cells
from torchdual.network.dialogue import Dialogue, Question, alongside, asking
from torchdual.rows.few_columns import Census, leave_out_columns, take_census
from torchdual.rows.few_targets import Kind, Merges, TargetCensus, count_targets, merge_targets
from torchdual.rows.rows import Rows
from torchdual.text import listing


class Counts(NamedTuple):
    """What the first trip has counted."""

    kind: Kind
    rows: np.ndarray
    has_weights: bool
    columns: Census | None
    """None if the sites have since put their columns in another order."""
    targets: TargetCensus


class Changes(NamedTuple):
    """What the rule has done: to the columns at all sites, and to the targets at this one."""

    left_out: tuple[int, ...] = ()
    merges: Merges = Merges()


def count(data: Rows, kind: Kind, sites: Sites) -> Dialogue[Counts]:
    """The rule's part in the first trip."""
    live = data.weights > 0
    sums = {"rule:rows": cells.vote(live.sum(), sites), "rule:has weights": (data.weights[live] != 1).any()}
    # Counts of unequal shapes cannot be added, so the shapes are compared first.
    shapes = {"features a row": data.width, "targets a row": int(np.prod(data.y.shape[1:]))}
    answer, columns, targets = yield from alongside(
        asking(Question(sums=sums, settings=shapes)), take_census(data, [live], sites), count_targets(data, kind, sites)
    )
    return Counts(kind, answer.sums["rule:rows"], bool(answer.sums["rule:has weights"]), columns, targets)


def apply(
    data: Rows, counts: Counts, classes: np.ndarray | None, sites: Sites, totals: Callable[[Rows], Dialogue[Any]]
) -> Dialogue[tuple[Changes, Any]]:
    """Change the least that the rule allows, and say so. Also returns what ``totals`` has found of the changed rows."""
    if cells.is_unsafe(counts.rows, sites):
        raise InputError(
            f"some site could read a sum of fewer than {sites.least_rows} rows of the others from any total: "
            "the run needs more rows, or `min_category_rows=1`"
        )
    merges, notes = yield from merge_targets(data, counts.kind, classes, counts.targets, sites)
    data = replace(data, y=merges.apply(data.y))
    census = counts.columns or (yield from take_census(data, [data.weights > 0], sites))
    # The totals of single columns tell a remainder's size. That is no more than its count, unless rows have weights.
    data, left_out, found = yield from leave_out_columns(data, census, sites, None if counts.has_weights else totals)
    if counts.has_weights:
        found = yield from totals(data)
    if left_out:
        notes.append(f"{describe_columns(data, left_out)} left out, with a coefficient of zero")
    for note in notes:
        warn(note, sites)
    return Changes(tuple(left_out), merges), found


def describe_columns(data: Rows, columns: list[int]) -> str:
    """``columns`` by name or number, as the subject of a sentence with its verb."""
    names = listing([repr(data.columns[column]) if data.columns else column for column in columns], 20)
    return f"the features {names} are" if len(columns) > 1 else f"the feature {names} is"


def warn(change: str, sites: Sites) -> None:
    """Tell the user of a ``change`` that the rule has made."""
    warnings.warn(
        f"{change}: a site could otherwise read a sum of fewer than {sites.least_rows} rows of the others "
        "(see `min_category_rows=`)",
        DataWarning,
        stacklevel=2,
    )

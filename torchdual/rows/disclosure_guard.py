"""The disclosure guard: no site may be able to compute a sum over 1 to ``k − 1`` rows of the others.

``k`` is ``sites.least_rows``, and the manual calls this the rule on few rows. The guard works on encoded rows, before
any total of their values is taken. Rows of weight zero do not count. ``count`` travels on the first trip of the
agreement, and ``apply`` then merges rare targets and leaves out rare columns. ``docs/privacy.md`` gives the limits.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from torchdual.errors import DataWarning, InputError
from torchdual.network import Sites, cells
from torchdual.network.dialogue import Dialogue, Question, alongside, asking
from torchdual.rows.few_columns import Census, leave_out_columns, take_census
from torchdual.rows.few_targets import Kind, Merges, TargetCensus, count_targets, merge_targets
from torchdual.rows.rows import Rows
from torchdual.text import listing

T = TypeVar("T")


class Counts(NamedTuple):
    """What the first trip has counted.

    Attributes:
        kind: what the targets are.
        rows: the sites' votes on how many rows they have, as ``network/cells.py`` encodes them.
        has_weights: whether any site has a row whose weight is neither 0 nor 1.
        columns: the votes on the columns, or None if some site has since put its columns in another order.
        targets: the votes on the targets.
    """

    kind: Kind
    rows: np.ndarray
    has_weights: bool
    columns: Census | None
    targets: TargetCensus


class Changes(NamedTuple):
    """What the guard has done.

    Attributes:
        left_out: the columns that all sites have replaced by zeros.
        merges: how this site has changed its targets.
    """

    left_out: tuple[int, ...] = ()
    merges: Merges = Merges()


def count(data: Rows, kind: Kind, sites: Sites) -> Dialogue[Counts]:
    """Count, in one trip, at how many sites the rows, each column and each kind of target are rare."""
    has_weight = data.weights > 0
    sums = {
        "rule:rows": cells.vote(has_weight.sum(), sites),
        "rule:has weights": (data.weights[has_weight] != 1).any(),
    }
    # Counts of unequal shapes cannot be added, so the shapes are compared first.
    shapes = {"features a row": data.width, "targets a row": math.prod(data.y.shape[1:])}
    answer, columns, targets = yield from alongside(
        asking(Question(sums=sums, settings=shapes)),
        take_census(data, [has_weight], sites),
        count_targets(data, kind, sites),
    )
    return Counts(kind, answer.sums["rule:rows"], bool(answer.sums["rule:has weights"]), columns, targets)


def apply(
    data: Rows, counts: Counts, classes: np.ndarray | None, sites: Sites, take_totals: Callable[[Rows], Dialogue[T]]
) -> Dialogue[tuple[Changes, T]]:
    """Change the rows as little as makes them safe, and warn of each change.

    Returns:
        The changes, and what ``take_totals`` has found of the changed rows. It is called here so that it can share
        a trip with the guard's last counts.
    """
    if cells.is_unsafe(counts.rows, sites):
        raise InputError(
            f"some site could read a sum of fewer than {sites.least_rows} rows of the others from any total: "
            "the run needs more rows, or `min_category_rows=1`"
        )
    merges, notes = yield from merge_targets(data, counts.kind, classes, counts.targets, sites)
    data = replace(data, y=merges.apply(data.y))

    census = counts.columns
    if census is None:
        census = yield from take_census(data, [data.weights > 0], sites)
    # The totals of a group of one-hot columns tell the weight of the rows that are in none of them. Without weights
    # that is a count, which the guard takes anyway. With weights it says more, so the totals wait for the guard.
    if counts.has_weights:
        data, left_out, _ = yield from leave_out_columns(data, census, sites)
        totals = yield from take_totals(data)
    else:
        data, left_out, totals = yield from leave_out_columns(data, census, sites, take_totals)

    if left_out:
        notes.append(f"{describe_columns(data, left_out)} left out, with a coefficient of zero")
    for note in notes:
        warn(note, sites)
    return Changes(tuple(left_out), merges), totals


def describe_columns(data: Rows, columns: list[int]) -> str:
    """Name or number ``columns``, as the subject of a sentence with its verb."""
    if data.columns:
        names = listing([repr(data.columns[column]) for column in columns], 20)
    else:
        names = listing(columns, 20)
    if len(columns) > 1:
        return f"the features {names} are"
    return f"the feature {names} is"


def warn(change: str, sites: Sites) -> None:
    """Tell the user of a ``change`` that the guard has made."""
    warnings.warn(
        f"{change}: a site could otherwise read a sum of fewer than {sites.least_rows} rows of the others "
        "(see `min_category_rows=`)",
        DataWarning,
        stacklevel=2,
    )

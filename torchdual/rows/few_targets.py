"""The rule on few rows, for targets: rare classes, rare events, and numbers that are constant but for a few rows.

The gradient at zero holds the sum of the rows of each class. Where those are too few, their sites give them the targets
that their other rows have. Dropping them would not do: the columns' means with and without them would give them away.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from torchdual.errors import InputError
from torchdual.network import Sites, cells
from torchdual.network.dialogue import Dialogue, Question, total
from torchdual.rows.few_columns import vote_on_constants
from torchdual.rows.profile import Profile
from torchdual.rows.rows import Rows
from torchdual.text import counted

Kind = Literal["classes", "events", "numbers"]
"""What the targets are. Events are in the last of their columns."""


@dataclass(frozen=True)
class Merges:
    """How this site's targets are changed.

    Attributes:
        classes: from a label to the one that stands for it.
        constants: from a column of the targets to the value that all rows get.
    """

    classes: dict[Any, Any] = field(default_factory=dict)
    constants: dict[int, float] = field(default_factory=dict)

    def apply(self, y: np.ndarray) -> np.ndarray:
        if not (self.classes or self.constants):
            return y
        if self.classes:
            return np.array([self.classes.get(label, label) for label in y.tolist()])
        table = y.reshape(len(y), -1).copy()
        table[:, list(self.constants)] = list(self.constants.values())
        return table.reshape(y.shape)


class TargetCensus(NamedTuple):
    """What the first trip tells of the targets.

    Attributes:
        votes: on each column of numbers, on the events, or the number of sites that are short of some class.
        own_votes: this site's part of those.
        common: this site's common value in each of those columns.
        ample: for each site, the labels of which it has enough rows.
    """

    votes: np.ndarray
    own_votes: np.ndarray
    common: dict[int, float]
    ample: Sequence[list[Any]]


def numbers_profile(y: np.ndarray, sites: Sites) -> Profile:
    """The profile of some rows' numeric targets, as if they were features."""
    table = y.reshape(len(y), int(np.prod(y.shape[1:]))).astype(np.float64)
    return Profile.of(lambda: [table], table.shape[1], sites.least_rows)


def count_targets(data: Rows, kind: Kind, sites: Sites) -> Dialogue[TargetCensus]:
    """One trip, which carries counts, and the names of classes that have enough rows."""
    live, ample, common = data.weights > 0, [], {}
    if kind == "classes":
        labels, counts = np.unique(data.y[live], return_counts=True)
        own, ample = np.array([cells.is_short(counts, sites).any()]), labels[counts >= sites.least_rows].tolist()
    elif kind == "events":
        events = data.numeric_targets()[live, -1]
        own, common = cells.vote([np.count_nonzero(events)], sites), {-1: 0.0}
    else:
        profile = numbers_profile(data.numeric_targets()[live], sites)
        own, common = vote_on_constants(profile, sites), dict(enumerate(profile.common.tolist()))
    answer = yield Question({"rule:ample classes": ample}, {"rule:targets": own})
    return TargetCensus(answer.sums["rule:targets"], own, common, answer.words["rule:ample classes"])


def merge_targets(
    data: Rows, kind: Kind, classes: np.ndarray | None, census: TargetCensus, sites: Sites
) -> Dialogue[tuple[Merges, list[str]]]:
    """What this site must change, and that in words. Only a class that two sites do not vouch for takes a trip."""
    if kind != "classes":
        unsafe = cells.is_unsafe(census.votes, sites) & (census.own_votes >= cells.SHORT)
        constants = {column: value for (column, value), must in zip(census.common.items(), unsafe, strict=True) if must}
        what = (
            "events count as censored" if kind == "events" else "targets that differ from its others are set to those"
        )
        return Merges(constants=constants), [f"this site's few {what}"] * bool(constants)

    known = sorted({label for theirs in census.ample for label in theirs}) if classes is None else classes.tolist()
    labels, counts = np.unique(data.y[data.weights > 0], return_counts=True)
    own = dict(zip(labels.tolist(), counts.tolist(), strict=True))
    ample = {label for label in known if sum(label in theirs for theirs in census.ample) > 1}
    if census.votes.any() and (doubted := [label for label in known if label not in ample]):
        votes = yield from total("rule:classes", cells.vote([own.get(label, 0) for label in doubted], sites))
        ample |= {label for label, is_ample in zip(doubted, cells.is_ample(votes, sites), strict=True) if is_ample}
    if not (rare := [label for label, count in own.items() if cells.is_short(count, sites) and label not in ample]):
        return Merges(), []
    if not (hosts := [label for label in own if label not in rare] or sorted(ample)):
        raise InputError("every class has too few rows here to be summed (see `min_category_rows=`)")
    host = max(hosts, key=lambda label: own.get(label, 0))
    notes = [f"this site counts its {counted(own[label], 'row')} of the class {label!r} as {host!r}" for label in rare]
    return Merges(dict.fromkeys(rare, host)), notes

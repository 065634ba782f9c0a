"""The rule on few rows, for features: which columns to leave out, so that no total singles out a few foreign rows.

A Hessian's row for a column is the sum of the rows that have it. So a column that is constant but for a few rows gives
those away, and so does the intercept less a group of one-hot columns. ``network/cells.py`` says what is too few.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchdual.network import Sites, cells
from torchdual.network.dialogue import Dialogue, Question, alongside, total
from torchdual.rows import scattered
from torchdual.rows.profile import Profile
from torchdual.rows.rows import Rows

FLAGS = 2 ** (12 * np.arange(4))
"""Four flags travel in one number, each with room for the count of all sites."""


class Census(NamedTuple):
    """The columns within each of some parts of the rows, such as folds, of which totals are to be taken.

    Attributes:
        parts: which of this site's rows are in each part.
        votes: ``(parts, width)``: the summed votes on the rows in which a column is not constant.
        short_runs: ``(parts, 3, width)``: ``Profile.short_runs`` of any site.
        scattered: ``(width,)``: the columns that may be in any other group in whose remainder a site is short.
    """

    parts: Sequence[np.ndarray]
    profiles: list[Profile]
    votes: np.ndarray
    short_runs: np.ndarray
    scattered: np.ndarray


def vote_on_constants(profile: Profile, sites: Sites) -> np.ndarray:
    """A site that has few rows in all cannot tell whether its own common value is that of the others."""
    return cells.vote(profile.differing, sites, cells.is_short(profile.n_rows, sites))


def take_census(data: Rows, parts: Sequence[np.ndarray], sites: Sites) -> Dialogue[Census]:
    """One trip, which carries counts alone."""
    profiles = [Profile.of(data.reader(part), data.width, sites.least_rows) for part in parts]
    few, binary = sites.guards.min_category_rows, _two_valued(profiles)
    is_searched = 1 < binary.sum() <= scattered.WIDEST
    doubted = binary & (is_searched and scattered.Hits(data, parts, np.flatnonzero(binary)).has_short_group(few))
    sums = {
        "rule:columns": [vote_on_constants(profile, sites) for profile in profiles],
        "rule:short groups": [FLAGS @ np.r_[profile.short_runs(few), [doubted]] for profile in profiles],
    }
    votes, flags = map((yield Question(sums=sums)).sums.__getitem__, sums)
    counts = flags[:, None] // FLAGS[:, None] % FLAGS[1]
    # A group's columns have two values at every site, and so at all that are in doubt.
    return Census(parts, profiles, votes, counts[:, :3] > 0, counts[0, 3] >= counts[0, 3].max(initial=1))


def _two_valued(profiles: Sequence[Profile]) -> np.ndarray:
    return np.all([profile.reach > np.arange(len(profile.reach)) for profile in profiles], 0)


def leave_out_columns(
    data: Rows, census: Census, sites: Sites, beside: Callable[[Rows], Dialogue[Any]] | None = None
) -> Dialogue[tuple[Rows, list[int], Any]]:
    """The rows with zeros in the columns that must go, those columns, and what ``beside`` has found of such rows.

    Leaving a column out moves its rows to a remainder, so the census is taken again until nothing more must go.
    ``beside`` shares the trips that count remainders. It may ask for the totals of single columns.
    """
    gone = np.zeros(data.width, bool)
    while True:
        if not (going := cells.is_unsafe(census.votes, sites).any(0) & ~gone).any():
            going, *found = yield from alongside(
                _widen_remainders(data, census, gone, sites), *[beside(data)] if beside else []
            )
            if not going.any():
                return data, np.flatnonzero(gone).tolist(), found[0] if found else None
        gone, data = gone | going, data.without(np.flatnonzero(going))
        census = yield from take_census(data, census.parts, sites)


def _widen_remainders(data: Rows, census: Census, gone: np.ndarray, sites: Sites) -> Dialogue[np.ndarray]:
    """For each group whose remainder is unsafe, the column that is to join it.

    It takes a trip if any site is short, and one more if groups that are no runs are then still in doubt.
    """
    if not (doubted := (census.short_runs[:, 2].any(0) | census.scattered) & ~gone).any():
        return doubted
    columns = np.flatnonzero(census.scattered & ~gone)
    runs = [_runs(starts & ~gone, ends & ~gone, inside) for starts, ends, inside in census.short_runs]
    counts = [profile.remainders(*own) for profile, own in zip(census.profiles, runs, strict=True)]
    sums = {
        "rule:remainders": cells.vote(np.concatenate(counts), sites),
        "rule:rows of categories": [[profile.n_rows, *profile.positive[doubted]] for profile in census.profiles],
        "rule:pairs of categories": _objections(data, census, columns, sites),
    }
    votes, positive, objections = map((yield Question(sums=sums)).sums.__getitem__, sums)
    n_rows, sizes = positive[:, 0], np.zeros(census.votes.shape)
    sizes[:, doubted] = positive[:, 1:]
    # The rarest column is the least loss, unless it would leave the remainder too small still.
    costs = np.where(sizes > 0, sizes + sizes.max() * ~cells.is_ample(census.votes, sites), np.inf)
    parts, places = np.arange(len(sizes)), np.arange(data.width)
    groups = [(part, places[first : last + 1]) for part, own in enumerate(runs) for first, last in own.T]
    if (going := _cheapest(groups, cells.is_unsafe(votes, sites), costs)).any():
        return going

    found = (columns[group] for group in scattered.groups(objections, sizes.max(0)[columns]))
    others = [group for group in found if not _is_run(group, gone)]
    groups = [(part, group) for group in others for part in parts[sizes[:, group].sum(1) < n_rows].tolist()]
    if not groups:
        return going
    counts = [census.profiles[part].n_rows - census.profiles[part].positive[group].sum() for part, group in groups]
    votes = yield from total("rule:remainders", cells.vote(counts, sites))
    return _cheapest(groups, cells.is_unsafe(votes, sites), costs)


def _cheapest(groups: Sequence[tuple[int, np.ndarray]], unsafe: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """A column from each ``unsafe`` one of the ``groups``, each given as a part and columns. One may serve many."""
    going = np.zeros(costs.shape[1], bool)
    for part, columns in sorted(itertools.compress(groups, unsafe), key=lambda group: len(group[1])):
        if np.isfinite(own := costs[part, columns]).any() and not going[columns][np.isfinite(own)].any():
            going[columns[own.argmin()]] = True
    return going


def _objections(data: Rows, census: Census, columns: np.ndarray, sites: Sites) -> np.ndarray:
    """This site's objection to each pair of ``columns``, in the order of ``np.triu_indices``."""
    if len(columns) < 2:
        return np.zeros(0)
    against = scattered.Hits(data, census.parts, columns).objections(sites.least_rows)
    binary = _two_valued(census.profiles)[columns]
    return np.where(np.outer(binary, binary), against, scattered.IMPOSSIBLE)[np.triu_indices(len(columns), 1)]


def _is_run(group: np.ndarray, gone: np.ndarray) -> bool:
    return np.count_nonzero(~gone[group[0] : group[-1] + 1]) == len(group)


def _runs(starts: np.ndarray, ends: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """``(2, runs)``: every start with every later end that it reaches without leaving the columns ``inside``."""
    stretches, lasts = (~inside).cumsum(), np.flatnonzero(ends)
    runs = [
        (first, last)
        for first in np.flatnonzero(starts)
        for last in lasts[(lasts >= first) & (stretches[lasts] == stretches[first])]
    ]
    return np.array(runs, int).reshape(-1, 2).T

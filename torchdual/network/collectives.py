"""Reductions among sites, in few messages.

Gloo's own go round a ring of all sites, which takes ``2·size`` round trips however little they carry, and its maximum
keeps or drops a NaN depending on which site has it. These are made of its sends and receives. Each entry is combined at
one site, in rank order, and then copied: all sites get the same bits, and so does a repeated run.
"""

import functools
from collections.abc import Callable, Sequence

from torch import Tensor

from torchdual.network.sites import Sites

Combine = Callable[[Tensor, Tensor], Tensor]
FAN = 4
"""Up and down a tree of this width takes as many trips as pairwise exchanges would, in far fewer messages."""


def _split(group: range) -> list[range]:
    count = min(FAN, len(group))
    return [group[i * len(group) // count : (i + 1) * len(group) // count] for i in range(count)]


def _leader(group: range, turn: int) -> int:
    while len(group) > 1:
        parts = _split(group)
        turn, chosen = divmod(turn, len(parts))
        group = parts[chosen]
    return group[0]


def place_in_tree(rank: int, size: int, turn: int) -> tuple[int | None, list[list[int]]]:
    """The site that ``rank`` reports to, and the teams that it leads, from the bottom up. It is one of each team.

    The tree's shape is fixed, and with it the order of additions. Who leads changes with ``turn``, to share the load.

    >>> [place_in_tree(rank, 3, turn=1) for rank in range(3)]
    [(1, []), (None, [[0, 1, 2]]), (1, [])]
    """
    group, parent, teams = range(size), None, []
    while len(group) > 1:
        parts = _split(group)
        turn, chosen = divmod(turn, len(parts))
        team = [_leader(part, turn) for part in parts]
        if rank == team[chosen]:
            teams.append(team)
        elif rank in team:
            parent = team[chosen]
        group = next(part for part in parts if rank in part)
    return parent, teams[::-1]


def _collect(sites: Sites, own: Tensor, team: Sequence[int], outgoing: dict[int, Tensor], combine: Combine) -> Tensor:
    heard = {site: own.new_empty(own.shape) for site in team if site != sites.rank}
    sites.swap(outgoing, heard)
    return functools.reduce(combine, (heard.get(site, own) for site in team))


def reduce_by_tree(sites: Sites, values: Tensor, combine: Combine, turn: int) -> Tensor:
    """For short ``values``: under two messages a site, on average."""
    parent, teams = place_in_tree(sites.rank, sites.size, turn)
    for team in teams:
        values = _collect(sites, values, team, {}, combine)
    if parent is not None:
        part, values = values, values.new_empty(values.shape)
        sites.swap({parent: part}, {parent: values})
    sites.swap({site: values for team in reversed(teams) for site in team if site != sites.rank}, {})
    return values


def reduce_in_slices(sites: Sites, values: Tensor, combine: Combine) -> Tensor:
    """For long ``values``: each site combines one slice. Two trips, and under twice their bytes a site."""
    slices = values.flatten().tensor_split(sites.size)
    outgoing = {site: part for site, part in enumerate(slices) if site != sites.rank}
    own = _collect(sites, slices[sites.rank], range(sites.size), outgoing, combine)
    return gather_directly(sites, own, [len(part) for part in slices]).view(values.shape)


def gather_directly(sites: Sites, own: Tensor, counts: Sequence[int]) -> Tensor:
    """Every site's rows, in one trip."""
    everything = own.new_empty(sum(counts), *own.shape[1:])
    parts = dict(enumerate(everything.split(list(counts))))
    parts.pop(sites.rank).copy_(own)
    sites.swap(dict.fromkeys(parts, own) if len(own) else {}, {site: part for site, part in parts.items() if len(part)})
    return everything

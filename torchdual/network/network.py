"""Exchanges between neighbours and network-wide reductions, with the count of both."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from torchdual.graph import Graph
from torchdual.network.sites import Sites
from torchdual.sparse import SparseMatrix


@dataclass
class Traffic:
    """What a run has communicated. The counts do not depend on how agents are spread over processes."""

    rounds: int = 0
    """Exchanges between neighbours."""
    floats_sent: int = 0
    """Numbers that crossed an edge, summed over all edges and both directions."""
    reductions: int = 0
    """Network-wide sums, maxima and gathers."""
    floats_reduced: int = 0
    """The summed lengths of those reductions' results."""


class Network(nn.Module):
    """One site's view of the graph. Tensors have one row for each of the site's own agents.

    :meth:`exchange` is the only way to learn anything about another agent short of a reduction. It returns the
    site's *halo*: its own agents' rows, followed by those of their neighbours at other sites.

    Args:
        graph: the whole graph.
        sites: the transport; by default all agents live in this process.
        agents_per_site: site ``r`` hosts the next ``agents_per_site[r]`` agents of the graph.
    """

    degrees: Tensor

    def __init__(self, graph: Graph, sites: Sites | None = None, agents_per_site: Sequence[int] | None = None) -> None:
        super().__init__()
        self.graph, self.sites, self.traffic = graph, sites or Sites(), Traffic()
        self.agents_per_site = list(agents_per_site or [graph.n_agents])
        bounds = [0, *itertools.accumulate(self.agents_per_site)]
        first, last = bounds[self.sites.rank], bounds[self.sites.rank + 1]
        self.agents = range(first, last)

        rows = graph.to_scipy()[first:last]
        remote = np.setdiff1d(rows.indices, self.agents)
        self.halo = torch.from_numpy(np.r_[first:last, remote])
        self._adjacency = SparseMatrix(rows[:, self.halo.numpy()].sorted_indices())
        self.register_buffer("degrees", graph.degrees[first:last, None].double(), persistent=False)

        # For each neighbouring site: which of our rows it needs, and where its rows land in the halo.
        self._routes: dict[int, tuple[Tensor, slice]] = {}
        for site, (low, high) in enumerate(itertools.pairwise(bounds)):
            start, stop = np.searchsorted(remote, [low, high]) + len(self.agents)
            if stop > start:
                needed = np.flatnonzero(np.diff(rows[:, low:high].indptr))
                self._routes[site] = (torch.from_numpy(needed), slice(int(start), int(stop)))

    def exchange(self, values: Tensor) -> Tensor:
        """One round: every agent sends its row of ``values`` to its neighbours. Returns ``(len(halo), width)``."""
        if self.graph.n_edges:
            self.traffic.rounds += 1
            self.traffic.floats_sent += 2 * self.graph.n_edges * values.shape[1]
        if not self._routes:
            return values
        halo = torch.cat([values, values.new_empty(len(self.halo) - len(values), values.shape[1])])
        self.sites.swap(
            {site: values[needed] for site, (needed, _) in self._routes.items()},
            {site: halo[place] for site, (_, place) in self._routes.items()},
        )
        return halo

    def neighbour_sum(self, halo: Tensor) -> Tensor:
        """For each own agent, the sum of its neighbours' rows of a halo. Sends nothing."""
        return self._adjacency @ halo

    def laplacian(self, values: Tensor) -> Tensor:
        """``Σⱼ Wᵢⱼ valuesⱼ`` for each own agent, in one round."""
        return self.degrees * values - self.neighbour_sum(self.exchange(values))

    def sum(self, values: Tensor) -> Tensor:
        """The sum of all agents' rows: one reduction."""
        return self._count(self.sites.sum(values.sum(0)))

    def max(self, values: Tensor) -> Tensor:
        """The element-wise maximum of all agents' rows: one reduction."""
        return self._count(self.sites.max(values.amax(0)))

    def mean(self, values: Tensor) -> Tensor:
        """The mean of all agents' rows: one reduction."""
        return self.sum(values) / self.graph.n_agents

    def gather(self, values: Tensor) -> Tensor:
        """All agents' rows, in order: one reduction."""
        return self._count(self.sites.gather(values, self.agents_per_site))

    def _count(self, result: Tensor) -> Tensor:
        self.traffic.reductions += 1
        self.traffic.floats_reduced += result.numel()
        return result

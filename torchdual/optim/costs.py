"""What each way to run is expected to cost. ``docs/choosing.md`` gives the formulas."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import dijkstra

from torchdual.graph import Graph
from torchdual.network import Network
from torchdual.objectives import Objective
from torchdual.optim.curvature.by_class import MOST_DIRECTIONS, ByClass
from torchdual.optim.curvature.forms import Form, Full, fits_in_full
from torchdual.optim.curvature.low_rank import LowRank, affordable_rank

TREE_SUMS, ROUGH_TREE_SUMS = 6, 50
"""The sums that a run on a tree is expected to take, with full Hessians and with rougher forms."""
GOSSIP_SUMS, ROUGH_GOSSIP_SUMS = 5, 30
"""The same for gossip, where set-up and stopping halt the rounds."""
GOSSIP_ROUNDS, ROUGH_GOSSIP_ROUNDS = 35, 100
"""Gossip's expected exchanges, times the root of the normalized Laplacian's second eigenvalue."""
REFRESHES = 7
"""How often a run is expected to measure its curvature."""
ROUND = 1e8
"""Time is counted in multiplications. A core does about this many in a round of 10 ms."""
FLOAT, FLOAT_PER_LINK = 1e3, 30
"""The time for a float of a message: to travel at a gigabit a second, and to be packed and added up at each agent."""
SUM = 10 * ROUND
"""A typical sum. The form of curvature does not depend on the graph, so a model takes the same steps on every tree."""
MANY_ENTRIES, NARROW = 1e7, 300
"""On so many entries the local solves' passes outlast the sum that they save, unless its Hessian is this wide."""


class Size(NamedTuple):
    """What the work depends on. It is that of the whole network, as if one core did it all and the rows were dense."""

    rows: int
    dim: int
    agents: int

    @classmethod
    def of(cls, objective: Objective) -> "Size":
        return cls(getattr(objective, "total_rows", objective.total_agents), objective.dim, objective.total_agents)

    @property
    def gradient(self) -> float:
        return 2.0 * self.rows * self.dim

    def sending(self, floats: float) -> float:
        return floats * (FLOAT + FLOAT_PER_LINK * self.agents)


def predicted_rounds(network: Network, exact: bool) -> dict[str, float]:
    """``total_rounds`` by mixing, with ``exact`` Hessians or rougher curvature."""
    sums = (TREE_SUMS, GOSSIP_SUMS) if exact else (ROUGH_TREE_SUMS, ROUGH_GOSSIP_SUMS)
    exchanges = (GOSSIP_ROUNDS if exact else ROUGH_GOSSIP_ROUNDS) / math.sqrt(_rough_gap(network.graph))
    one_sum, exchanges = network.sum_rounds * network.meter.sum_delay, exchanges * network.meter.exchange_delay
    return {"tree": sums[0] * one_sum, "gossip": sums[1] * one_sum + exchanges}


def richest_form(objective: Objective, memory_budget: float) -> type[Form]:
    """The richest form that every agent can hold for itself, as it must in gossip."""
    if fits_in_full(objective, memory_budget) and not objective.hides_hessian:
        return Full
    return LowRank if affordable_rank(objective, memory_budget) else Form


def fastest_form(objective: Objective, memory_budget: float) -> type[Form]:
    """The form for a tree, which needs only the sum of the agents' matrices."""
    richest = rough = richest_form(objective, memory_budget)
    # Without a ridge penalty, rough curvature leaves the certificate hundreds of sums.
    if objective.softmax_layer() and (objective.l2_weights.any() or richest is not Full):
        rough = ByClass
    if rough is Full or objective.hides_hessian or not fits_in_full(objective, memory_budget, summed=True):
        return rough
    times = {form: _tree_work(objective, form, memory_budget) + _tree_sums(form) * SUM for form in (Full, rough)}
    return min(times, key=times.__getitem__)


def cheapest_mixing(objective: Objective, network: Network, forms: dict[str, type[Form]], memory_budget: float) -> str:
    """The mixing whose rounds and work should take less time, given the form that each would use."""
    if network.sites.masked:
        return "tree"
    times = {
        name: ROUND * predicted_rounds(network, forms[name] is Full)[name] + work
        for name, work in (
            ("tree", _tree_work(objective, forms["tree"], memory_budget)),
            ("gossip", _gossip_work(objective, network.graph, forms["gossip"], memory_budget)),
        )
    }
    return min(times, key=times.__getitem__)


def _tree_sums(form: type[Form]) -> int:
    return TREE_SUMS if form is Full else ROUGH_TREE_SUMS


def _tree_work(objective: Objective, form: type[Form], memory_budget: float) -> float:
    size = Size.of(objective)
    refresh = _refresh(objective, form, memory_budget, factors=1)
    return _tree_sums(form) * (size.gradient + size.sending(size.dim)) + REFRESHES * refresh


def _gossip_work(objective: Objective, graph: Graph, form: type[Form], memory_budget: float) -> float:
    """In every round each agent solves its own problem, by a few gradients and a few products with its matrices."""
    size, exchanges = Size.of(objective), GOSSIP_ROUNDS if form is Full else ROUGH_GOSSIP_ROUNDS
    rank = size.dim if form is Full else affordable_rank(objective, memory_budget) * (form is LowRank)
    one_round = 3 * size.gradient + 10 * size.agents * size.dim * (1 + rank) + size.sending(size.dim)
    refresh = _refresh(objective, form, memory_budget, factors=size.agents)
    return exchanges / math.sqrt(_rough_gap(graph)) * one_round + REFRESHES * refresh


def _refresh(objective: Objective, form: type[Form], memory_budget: float, factors: int) -> float:
    """The time to measure the curvature, send it, and factor that many matrices."""
    size = Size.of(objective)
    if form is Full:
        factors *= 1 if objective.l1_weights is None else 20  # an active set factors again whenever it changes
        return (size.rows + size.sending(1)) * size.dim**2 / 2 + factors * size.dim**3 / 3
    if form is ByClass and (layer := objective.softmax_layer()):
        blocks = layer.classes * min(MOST_DIRECTIONS, layer.features) ** 2 / 2
        return 2 * size.gradient + size.rows * blocks + size.sending(2 * size.dim + blocks)
    rank = affordable_rank(objective, memory_budget) * (form is LowRank)
    # Even on a tree each agent measures its own, in several passes over its products with the basis.
    return (1 + rank) * size.gradient + 3 * size.agents * size.dim * rank**2 + size.sending(size.dim + rank**2 / 2)


def local_solves_pay(objective: Objective) -> bool:
    """Whether a tree's agents should solve their own problems, which saves a sum or two but takes a factor each.

    Factors cost little beside the Hessians themselves if the mean agent has a few rows for each parameter, and too
    little to matter if they take under ten million multiplications in all.
    """
    agents, dim = objective.total_agents, objective.dim
    if dim < NARROW and Size.of(objective).rows * dim > MANY_ENTRIES:
        return False
    return agents * dim**3 / 3 <= 1e7 or getattr(objective, "total_rows", math.inf) >= 5 * agents * dim


@functools.lru_cache(maxsize=1)
def _rough_gap(graph: Graph) -> float:
    """An upper bound on ``graph.normalized_gap`` from one search, since the spectrum can cost more than the whole run.

    It is the Rayleigh quotient of the hops from an agent, which is close on long graphs, where the gap matters.
    """
    if not graph.n_edges:
        return 1.0
    adjacency = graph.to_scipy()
    hops, degrees = dijkstra(adjacency, indices=0, unweighted=True), np.diff(adjacency.indptr)
    hops -= degrees @ hops / degrees.sum()
    return min(1.0, 1 - hops @ (adjacency @ hops) / (degrees @ hops**2))

"""The rounds that each mixing is expected to take. ``docs/cost-model.md`` compares them with measured ones."""

import functools
import math

import numpy as np
from scipy.sparse.csgraph import dijkstra

from torchdual.graph import Graph
from torchdual.network import Network
from torchdual.optim import tuning


def predicted_rounds(network: Network, exact: bool) -> dict[str, float]:
    """``total_rounds`` by mixing, with ``exact`` Hessians or rougher curvature."""
    sums = (tuning.TREE_SUMS, tuning.GOSSIP_SUMS) if exact else (tuning.ROUGH_TREE_SUMS, tuning.ROUGH_GOSSIP_SUMS)
    exchanges = (tuning.GOSSIP_ROUNDS if exact else tuning.ROUGH_GOSSIP_ROUNDS) / math.sqrt(_rough_gap(network.graph))
    one_sum, exchanges = network.sum_rounds * network.meter.sum_delay, exchanges * network.meter.exchange_delay
    return {"tree": sums[0] * one_sum, "gossip": sums[1] * one_sum + exchanges}


def cheapest_mixing(network: Network, exact: bool) -> str:
    if network.sites.masked:
        return "tree"
    rounds = predicted_rounds(network, exact)
    return min(rounds, key=rounds.__getitem__)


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

"""Turn whatever ``graph=`` was given into a ``Graph``."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from torchdual.checks import one_of, whole_number
from torchdual.errors import InputError
from torchdual.graph.graph import Graph


def _squarest_grid(n_agents: int) -> Graph:
    rows = max(r for r in range(1, math.isqrt(n_agents) + 1) if n_agents % r == 0)
    return Graph.grid(rows, n_agents // rows)


TOPOLOGIES: dict[str, Callable[[int, int], Graph]] = {
    "ring": lambda n, seed: Graph.ring(n),
    "path": lambda n, seed: Graph.path(n),
    "star": lambda n, seed: Graph.star(n),
    "grid": lambda n, seed: _squarest_grid(n),
    "complete": lambda n, seed: Graph.complete(n),
    "erdos_renyi": lambda n, seed: Graph.erdos_renyi(n, seed=seed),
    "random_regular": lambda n, seed: Graph.random_regular(n, seed=seed),
}


def as_graph(graph: Any, n_agents: int | None = None, *, seed: int = 0) -> Graph:
    """Build a graph from a name, a PyG ``Data`` or ``edge_index``, a networkx graph or a sparse adjacency matrix.

    A name needs ``n_agents``; anything else must agree with it when it is given. Edge weights are ignored. The nodes
    of a networkx graph keep their numbers if those are ``0 … n − 1``, and are otherwise numbered in its own order.
    """
    if isinstance(graph, str):
        name = one_of("graph", graph.replace("-", "_"), TOPOLOGIES)
        return TOPOLOGIES[name](whole_number("n_agents", n_agents), seed)
    built = _convert(graph)
    if n_agents is not None and built.n_agents != n_agents:
        raise InputError(
            f"the graph has {built.n_agents} nodes but the data has {n_agents} agents: "
            "give one shard for each node (an empty shard is allowed)"
        )
    return built


def _convert(graph: Any) -> Graph:
    if isinstance(graph, Graph):
        return graph
    if sp.issparse(graph):
        return Graph(np.stack(graph.nonzero()), _side(graph.shape))
    if isinstance(graph, torch.Tensor) and graph.layout != torch.strided:
        entries = graph.to_sparse_coo().coalesce()
        return Graph(entries.indices()[:, entries.values() != 0], _side(graph.shape))
    if hasattr(graph, "edge_index"):
        return Graph(graph.edge_index, graph.num_nodes)
    if hasattr(graph, "nodes") and hasattr(graph, "edges"):
        order = range(len(graph)) if set(graph.nodes) == set(range(len(graph))) else graph.nodes
        number = {node: index for index, node in enumerate(order)}
        edges = np.array([(number[u], number[v]) for u, v in graph.edges()], dtype=int).reshape(-1, 2)
        built = Graph(edges.T, len(number))
        built.labels = None if isinstance(order, range) else list(number)
        return built
    if isinstance(graph, torch.Tensor | np.ndarray | list | tuple):
        return Graph(graph)
    raise InputError(
        f"a {type(graph).__name__} is not a graph: give a name, a Graph, a PyG Data or edge_index, "
        "a networkx graph or a sparse adjacency matrix"
    )


def _side(shape: Any) -> int:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(f"an adjacency matrix must be square, not {tuple(shape)}")
    return int(shape[0])

"""The shallowest spanning tree that a few searches find. Network-wide sums go up and down it."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from torchdual.graph.graph import Graph

SEARCHES = 24


class Tree(NamedTuple):
    """Every node hangs from the root by a shortest path.

    Attributes:
        parents: ``(n,)``, and -1 for the root.
        levels: ``(n,)``, the hops from the root.
    """

    root: int
    parents: np.ndarray
    levels: np.ndarray

    @property
    def depth(self) -> int:
        return int(self.levels.max())

    def children(self, node: int) -> list[int]:
        return np.flatnonzero(self.parents == node).tolist()


def spanning_tree(graph: Graph, root: int | None = None) -> Tree:
    """The tree of shortest paths from ``root``, by default from a centre of the graph.

    >>> tree = spanning_tree(Graph.path(5))
    >>> tree.root, tree.depth, tree.parents.tolist()
    (2, 2, [1, 2, -1, 2, 3])
    """
    adjacency = graph.to_scipy()
    degrees = np.diff(adjacency.indptr)
    best = tree = _search(adjacency, int(degrees.argmax()) if root is None else root)
    if root is not None or best.depth <= 1 or (degrees == 2).all():
        return best
    # Each search bounds every node's depth from below. Searches from far nodes raise the bounds most.
    least = np.zeros(graph.n_agents, int)
    for search in range(SEARCHES):
        least = np.maximum(least, np.maximum(tree.levels, tree.depth - tree.levels))
        if least.min() >= best.depth:
            break
        tree = _search(adjacency, int(np.lexsort((-degrees, least))[0] if search % 2 else tree.levels.argmax()))
        best = tree if tree.depth < best.depth else best
    return best


def _search(adjacency: Any, root: int) -> Tree:
    parents = breadth_first_order(adjacency, root)[1].astype(int)
    parents[root] = root
    levels, ancestors = (np.arange(len(parents)) != root).astype(int), parents
    while (ancestors != root).any():  # each pass doubles the distance that is known
        levels, ancestors = levels + levels[ancestors], ancestors[ancestors]
    parents[root] = -1
    return Tree(root, parents, levels)

"""Which agent has each row, and which node of the graph each agent is."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import check_random_state

from torchdual.checks import whole_number
from torchdual.data.splits import deal
from torchdual.errors import InputError
from torchdual.graph import Graph, as_graph
from torchdual.network import Sites
from torchdual.network.dialogue import Dialogue, Question
from torchdual.rows.arrays import as_matrix, distinct
from torchdual.text import listing


class Assignment(NamedTuple):
    graph: Graph
    names: np.ndarray
    """The owner of each node."""
    n_own: int
    """The nodes at this site."""
    owners: np.ndarray
    """Which of those has each row."""
    sites: Sites
    """Talking along the graph."""


class OwnAgents(NamedTuple):
    """What a site knows by itself: its agents' names, which of them has each row, and any graph that it was given."""

    names: np.ndarray
    owners: np.ndarray
    graph: Graph | None
    seed: int


def own_agents(model: Any, sites: Sites, y: np.ndarray, agents: Any, default: int) -> OwnAgents:
    """Follow the ``model``'s graph, number of agents and seed. Without them, a lone process has ``default`` agents."""
    seed = model.random_state
    seed = int(seed if isinstance(seed, int | np.integer) else check_random_state(seed).randint(2**31))
    graph = None if isinstance(model.graph, str) else as_graph(model.graph, model.n_agents)
    size = graph.n_agents if graph else model.n_agents
    nodes = None if size is None else sites.block(whole_number("n_agents", size))
    if agents is not None:
        return OwnAgents(*_owners(agents, len(y), nodes, graph.labels if graph else None, sites.size > 1), graph, seed)
    names = np.array(nodes or (range(default) if sites.size == 1 else [sites.rank]))
    names = np.array([sites.names[sites.rank]]) if sites.names and not nodes else names
    return OwnAgents(names, deal(y, len(names) if model._deals_rows else 1, seed=seed), graph, seed)


def agree_agents(model: Any, sites: Sites, own: OwnAgents) -> Dialogue[Assignment]:
    """Learn all sites' agents, and link them."""
    graph = own.graph
    settings = {"the graph's digest": graph and graph.fingerprint} if sites.size > 1 else {}
    heard = (yield Question({"agents:seed": own.seed, "agents:names": own.names}, settings=settings)).words
    lists = heard["agents:names"]
    everyone = own.names if sites.size == 1 else np.array([name for theirs in lists for name in theirs])
    counts = [len(theirs) for theirs in lists]
    if graph is None and sites.transport.links is not None and model.graph == "ring":
        graph = _over_links(sites.transport.links, counts)
    graph = graph or as_graph(model.graph, len(everyone), seed=heard["agents:seed"][0])
    return Assignment(graph, everyone, len(own.names), own.owners, sites.along(graph, counts))


def _over_links(links: Graph, counts: list[int]) -> Graph:
    """The sites' own links, between their first agents, to which their other agents are linked."""
    firsts, agents = np.cumsum([0, *counts[:-1]]), np.arange(sum(counts))
    source, target = links.edge_index.numpy()
    pairs = np.c_[[firsts[source], firsts[target]], [np.repeat(firsts, counts), agents]]
    source, target = pairs[:, pairs[0] < pairs[1]]
    return Graph._simple(source, target, len(agents), links.name)


def _owners(
    agents: Any, n_rows: int, nodes: range | None, labels: list[Any] | None, spread: bool
) -> tuple[np.ndarray, np.ndarray]:
    if labels and nodes and (by_name := _by_label(agents, n_rows, labels, nodes)):
        return by_name
    agents = as_matrix(agents)
    if agents.shape != (n_rows,):
        raise InputError(f"agents must name the owner of each of the {n_rows} rows, but has the shape {agents.shape}")
    try:
        names, owners = distinct(agents)
    except TypeError as error:
        raise InputError(
            f"the owners in agents must all be numbers or all be text, with none missing: {error}"
        ) from None
    if names.dtype.kind == "f" and np.isnan(names).any():
        raise InputError(f"agents is NaN in row {int(np.isnan(agents).argmax())}: every row needs an owner")
    numbered = names.dtype.kind in "iuf"
    if nodes is None or (len(names) == len(nodes) and not (spread and numbered)):
        return names, owners
    if numbered and np.isin(names, nodes).all():
        return np.array(nodes), agents.astype(int) - nodes.start
    if spread:
        raise InputError(
            f"this site hosts the nodes {nodes[0]} to {nodes[-1]}, but agents names {listing(names)}: "
            "give each site the rows of its own nodes"
        )
    raise InputError(
        f"agents names {len(names)} owners but the graph has {len(nodes)} nodes: "
        f"give one owner a node, or node numbers from 0 to {nodes[-1]}"
    )


def _by_label(agents: Any, n_rows: int, labels: list[Any], nodes: range) -> tuple[np.ndarray, np.ndarray] | None:
    """The owners, if they go by the names of the graph's nodes."""
    given = agents.tolist() if hasattr(agents, "tolist") else list(agents)
    given = [tuple(owner) if isinstance(owner, list) else owner for owner in given]
    if len(given) != n_rows:
        return None
    present, places = set(given), {label: node for node, label in enumerate(labels)}
    if not present <= places.keys():
        # Numbers from 0 are positions, and a graph's names may have nothing to do with the owners.
        if present <= set(range(len(labels))) or not present & places.keys():
            return None
        raise InputError(
            f"agents names {listing(map(repr, present - places.keys()))}, but the graph's nodes are "
            f"{listing(map(repr, labels))}: name them alike"
        )
    own = labels[nodes.start : nodes.stop]
    if foreign := present - set(own):
        raise InputError(
            f"this site hosts the nodes {listing(map(repr, own))}, but agents names {listing(map(repr, foreign))}: "
            "list the graph's nodes in the order of the sites"
        )
    names = np.array([label if isinstance(label, str | int | float) else str(label) for label in own])
    return names, np.array([places[owner] - nodes.start for owner in given], dtype=int)

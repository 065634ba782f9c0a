"""Which agent has each row, and which node of the graph each agent is."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import check_random_state

from torchdual.checks import whole_number
from torchdual.data.splits import deal
from torchdual.errors import InputError
from torchdual.fitting.options import Options
from torchdual.graph import Graph, as_graph
from torchdual.model.family import Family
from torchdual.network import Sites
from torchdual.network.dialogue import Dialogue, Question
from torchdual.rows.arrays import as_matrix, distinct
from torchdual.rows.rows import Rows
from torchdual.text import listing

DEFAULT_AGENTS = 4
"""How many agents a lone process deals its rows to, unless it is told."""


class LocalAgents(NamedTuple):
    """What a site knows of its agents by itself.

    Attributes:
        owners: the number, among ``names``, of each row's agent.
        graph: the graph, if the user has given one and not a name.
    """

    names: np.ndarray
    owners: np.ndarray
    graph: Graph | None
    seed: int


class Placement(NamedTuple):
    """All sites' agents on the graph.

    Attributes:
        names: the agent at each node.
        sites: the sites, which now talk along the graph.
    """

    graph: Graph
    names: np.ndarray
    sites: Sites


def local_agents(rows: Rows, family: Family, options: Options, sites: Sites) -> LocalAgents:
    """Number this site's agents by the labels in ``rows.agents``, or deal the rows to them if that is None."""
    seed = options.random_state
    if not isinstance(seed, int | np.integer):
        seed = check_random_state(seed).randint(2**31)
    graph = None if isinstance(options.graph, str) else as_graph(options.graph, options.n_agents)
    size = graph.n_agents if graph else options.n_agents
    nodes = None if size is None else sites.block(whole_number("n_agents", size))

    if rows.agents is not None:
        names, owners = _owners(rows.agents, len(rows), nodes, graph.labels if graph else None, sites.size > 1)
        return LocalAgents(names, owners.astype(np.int32), graph, int(seed))
    if nodes:
        names = np.array(nodes)
    elif sites.names:
        names = np.array([sites.names[sites.rank]])
    elif sites.size > 1 or family.agents_are_strata:
        names = np.array([sites.rank])
    else:
        names = np.arange(DEFAULT_AGENTS)
    owners = deal(rows.y, 1 if family.agents_are_strata else len(names), seed=int(seed))
    return LocalAgents(names, owners.astype(np.int32), graph, int(seed))


def agree_agents(local: LocalAgents, options: Options, sites: Sites) -> Dialogue[Placement]:
    """Learn all sites' agents, and link them."""
    graph = local.graph
    settings = {"the graph's digest": graph and graph.fingerprint} if sites.size > 1 else {}
    answer = yield Question({"agents:seed": local.seed, "agents:names": local.names}, settings=settings)
    names_by_site = answer.words["agents:names"]
    names = local.names
    if sites.size > 1:
        names = np.array([name for theirs in names_by_site for name in theirs])
    counts = [len(theirs) for theirs in names_by_site]
    if graph is None and sites.transport.links is not None and options.graph == "ring":
        graph = _over_links(sites.transport.links, counts)
    graph = graph or as_graph(options.graph, len(names), seed=answer.words["agents:seed"][0])
    return Placement(graph, names, sites.along(graph, counts))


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

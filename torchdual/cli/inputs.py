"""Which files a site opens, and which agents get their rows."""

import hashlib
import json
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchdual.checks import whole_number
from torchdual.cli.arguments import dialect
from torchdual.cli.graph import build_graph, open_graph
from torchdual.cli.models import wants_classifier
from torchdual.data import limits
from torchdual.data.dataset import Dataset, Recipe, Rows, load
from torchdual.data.header import Roles
from torchdual.data.pool import Pool
from torchdual.data.splits import deal
from torchdual.errors import InputError
from torchdual.estimators.base import DEFAULT_AGENTS
from torchdual.graph import Graph
from torchdual.network import Sites
from torchdual.text import counted, listing

if TYPE_CHECKING:
    from torchdual.data.graphs import GraphFile

RANK = "{rank}"


@dataclass
class Inputs:
    """What one site trains and scores on."""

    data: Dataset
    """With this site's rows only."""
    graph: Graph
    names: list[str]
    """Of every agent."""
    test: Rows | None
    """The rows of ``--test``, which belong to no agent."""


def localize(path: str, sites: Sites) -> str:
    return path.replace(RANK, str(sites.rank))


def read_inputs(arguments: Namespace, sites: Sites) -> Inputs:
    """Collective, and the sites must meet next. The paths in ``arguments`` still hold their ``{rank}``."""
    with sites.together(wait=False):
        graph_path = localize(arguments.graph, sites)
        graph_file = open_graph(graph_path)
    own = [RANK in path for path in arguments.files]
    size = arguments.agents if graph_file is None or arguments.agents is not None else len(graph_file.ids)
    sites.agree({"the number of files": len(own), f"{RANK} in the files' names": any(own), "agents": size})
    size = None if size is None else whole_number("--agents", size)
    limits.require_memory(1000 * (size or 0), f"{size or 0:,} agents", "use fewer")
    if any(own) and not all(own):
        raise InputError(f"either every file's name holds {RANK}, or none does")
    if arguments.concentration is not None and arguments.split != "dirichlet":
        raise InputError("--concentration belongs to --split dirichlet")
    data, names = _one_file(arguments, sites, size) if own == [False] else _own_files(arguments, sites, size)

    with sites.together(wait=False):
        order = _match(graph_file, graph_path, names, data.notes) if names else None
        n_agents = len(names) if names else size or DEFAULT_AGENTS
        graph = build_graph(graph_path, graph_file, n_agents, arguments.seed, order)
        test = None
        if arguments.test:
            sample = data.schema.read(localize(arguments.test, sites), dialect(arguments))
            if not len(sample.y):
                raise InputError(f"{arguments.test} has no value of the target {data.schema.target.name!r} to score by")
            test = Rows(sample.X[sample.labelled], sample.y, np.ones(len(sample.y)), np.full(len(sample.y), -1))
            data.notes += sample.notes
    if graph_file:
        data.notes.append(f"{graph_path}: {'; '.join(graph_file.notes)}")
    names = names or (graph_file.labels if graph_file else [f"agent {agent}" for agent in range(n_agents)])
    return Inputs(data, graph, names, test)


def _recipe(arguments: Namespace) -> Recipe:
    single = arguments.target, arguments.site_column, arguments.weight_column
    return Recipe(
        Roles(*single, tuple(arguments.drop), tuple(arguments.categorical)),
        classify=wants_classifier(arguments),
        positive=tuple(value for word in arguments.positive for value in word.split(",")),
        scale=arguments.scale,
        holdout=arguments.holdout or 0.0,
        seed=arguments.seed,
    )


def _deal(arguments: Namespace, y: np.ndarray, agents: range) -> np.ndarray:
    options = {} if arguments.concentration is None else {"concentration": arguments.concentration}
    return agents.start + deal(y, len(agents), arguments.split or "random", seed=arguments.seed, **options)


def _one_file(arguments: Namespace, sites: Sites, size: int | None) -> tuple[Dataset, list[str] | None]:
    """Every site reads the whole file, and keeps the rows of its agents."""
    if arguments.site_column is not None and arguments.split:
        raise InputError("--site-column says who owns each row: leave out --split")
    agents = range(size or DEFAULT_AGENTS)
    with sites.together(wait=False):
        data = load(
            arguments.files, dialect(arguments), _recipe(arguments), lambda _, y: _deal(arguments, y, agents), Pool()
        )
    digest = hashlib.sha256(json.dumps([data.schema.to_json(), data.site_names]).encode())
    digest.update(data.training.y.tobytes())
    sites.agree(
        {f"a file that all must share (put {RANK} in its name otherwise), whose digest": digest.hexdigest()[:16]}
    )
    if data.site_names and arguments.agents not in (None, len(data.site_names)):
        raise InputError(f"--site-column gives {counted(len(data.site_names), 'site')}: leave out --agents")
    if sites.size > 1:
        block = sites.block(len(data.site_names or agents))
        data.training, data.held_out = (rows[np.isin(rows.agents, block)] for rows in (data.training, data.held_out))
    return data, data.site_names


def _own_files(arguments: Namespace, sites: Sites, size: int | None) -> tuple[Dataset, list[str] | None]:
    """Each site opens its own files alone. A file is one agent, but a site's only file may be dealt to several."""
    if arguments.site_column is not None:
        raise InputError("--site-column splits a single file: with one file a site, leave it out or --drop the column")
    paths = [localize(path, sites) for path in arguments.files]
    n_files = len(paths) * (sites.size if RANK in arguments.files[0] else 1)
    dealt = len(paths) == 1 and size not in (None, n_files)
    if not dealt and (arguments.split or arguments.agents not in (None, n_files)):
        raise InputError(f"each of the {counted(n_files, 'file')} is one agent: leave out --agents and --split")
    block = sites.block(size if dealt and size else n_files)
    paths = paths if RANK in arguments.files[0] else paths[block.start : block.stop]

    def dealer(number: int, y: np.ndarray) -> np.ndarray:
        return _deal(arguments, y, block) if dealt else np.full(len(y), block[number])

    pool = Pool(sites)
    data = load(paths, dialect(arguments), _recipe(arguments), dealer, pool)
    return data, None if dealt else pool.gather(paths)


def _match(file: "GraphFile | None", path: str, names: list[str], notes: list[str]) -> list[int] | None:
    """The agent of each node, if the graph's file knows the sites by name."""
    if file is None or len(file.ids) != len(names):
        return None
    order = file.order(names) or file.order([Path(name).stem for name in names])
    order = order or file.order([Path(name).name.partition(".")[0] for name in names])
    how = (
        "by name"
        if order
        else f"in order, as their names differ: {listing(map('{} is {}'.format, file.labels, names), 4)}"
    )
    notes.append(f"the nodes of {path} are matched with the sites {how}")
    return order

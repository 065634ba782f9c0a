"""Which files a site opens, which agents get their rows, and who is linked to whom."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from torchdual.checks import fraction, one_of, whole_number
from torchdual.data import limits
from torchdual.data.agree.federated_survey import FederatedSurvey
from torchdual.data.agree.formula import formula_roles
from torchdual.data.agree.gaps import INCOMPLETE
from torchdual.data.agree.loading import Dataset, Dealer, Recipe, load, open_files
from torchdual.data.agree.survey import Layout, Survey
from torchdual.data.formats.frames import NamedFrame, is_frame, source_of
from torchdual.data.graph_files.source import GraphSource
from torchdual.data.splits import SPLITS, deal
from torchdual.data.tables.header import Roles
from torchdual.data.tables.table import Dialect, Table, as_words
from torchdual.errors import InputError
from torchdual.graph import Graph
from torchdual.network import Sites
from torchdual.network.dialogue import Dialogue, Question, alongside, asking
from torchdual.text import counted

RANK = "{rank}"
DEFAULT_AGENTS = 4
GRAPH_DIGEST = "a graph whose digest"

File = str | os.PathLike[str]


def localize(path: File, sites: Sites) -> str:
    """``path`` with this site's number in place of ``{rank}``."""
    own = os.fspath(path).replace(RANK, str(sites.rank))
    return NamedFrame.of(own, path.frame) if isinstance(path, NamedFrame) else own


def _sources(files: Any, sites: Sites, title: str = "data frame") -> list[str]:
    """The paths of ``files``, among which data frames get names. Each site's frames are its own, as if by rank."""
    suffix = f" of site {RANK}" if sites.size > 1 and not sites.names else ""
    if isinstance(files, str | os.PathLike) or is_frame(files):
        return [source_of(files, f"the {title}{suffix}")]
    if isinstance(files, Mapping) and all(map(is_frame, files.values())):
        return [source_of(frame, f"{name}{suffix}") for name, frame in files.items()]
    return [source_of(own, f"{title} {place}{suffix}") for place, own in enumerate(files)]


class Opened(NamedTuple):
    """What a site that reads its own files knows after the first trip."""

    tables: list[Table]
    layouts: list[Layout]
    survey: Survey
    n_agents: int
    names: list[str] | None
    """The name of each agent, if each is a file."""
    graph: Graph | None
    """None if the sites have yet to find that they have the same."""


@dataclass
class Plan:
    """Who reads what. The paths still hold their ``{rank}``."""

    paths: list[str]
    dialect: Dialect
    recipe: Recipe
    source: GraphSource
    n_agents: int | None
    split: str | None
    concentration: float | None
    federated: bool
    test: str | None

    @classmethod
    def of(cls, files: File | Iterable[File], sites: Sites, **options: Any) -> "Plan":
        """Check the arguments of ``read_sites``, all of which must be given. Those of the dialect need not."""
        take = options.pop
        paths = _sources(files, sites)
        others = ("site", "weight", "offset", "event", "entry", "exposure", "trials")
        single = {role: take(role) for role in ("target", *(f"{other}_column" for other in others))}
        roles = Roles(
            **{role: str(column) for role, column in single.items() if column is not None},
            drop=as_words(take("drop")),
            categorical=as_words(take("categorical")),
        )
        share, test, classify = fraction("`holdout=`", take("holdout") or 0), take("test"), take("classify")
        if share and test is not None:
            raise InputError("give either `holdout=` or `test=`, not both")
        incomplete, event_value = take("incomplete"), take("event_value")
        if (formula := take("formula")) is not None:
            roles = formula_roles(formula, roles, scale=options["scale"])
        recipe = Recipe(
            roles,
            classify if roles.event_column is None and roles.trials_column is None else False,
            as_words(take("positive")),
            bool(take("scale")),
            share,
            whole_number("`seed=`", take("seed"), 0),
            bool(take("reference")),
            None if incomplete is None else one_of("`incomplete=`", incomplete, INCOMPLETE),
            None if event_value is None else str(event_value),
            formula,
            take("by_agent", False),
        )
        graph, n_agents, split, concentration = map(take, ("graph", "n_agents", "split", "concentration"))
        if sites.names:
            if len(paths) != 1 or n_agents is not None or not (isinstance(graph, str) and graph == "ring"):
                raise InputError("in a federation each site reads one file, and is linked as the federation file says")
            graph = sites.links
        source = GraphSource.open(localize(graph, sites) if isinstance(graph, str | os.PathLike) else graph)
        test = None if test is None else _sources(test, sites, "test frame")[0]
        return cls(
            paths, Dialect.of(**options), recipe, source, n_agents, split, concentration, bool(sites.names), test
        )

    def __post_init__(self) -> None:
        if not self.paths:
            raise InputError("there is no file to read")
        if len({RANK in path for path in self.paths}) > 1:
            raise InputError(f"either every file's name holds {RANK}, or none does")
        self.by_rank = self.federated or RANK in self.paths[0]
        self.is_spread = self.by_rank or len(self.paths) > 1
        self.shared_test = self.test is not None and RANK not in self.test and not self.federated
        self.size = self.source.size if self.n_agents is None else whole_number("`n_agents=`", self.n_agents)
        limits.require_memory(1000 * (self.size or 0), f"{self.size or 0:,} agents", "use fewer")
        if self.split is not None:
            one_of("`split=`", self.split, SPLITS)
        if self.concentration is not None and self.split != "dirichlet":
            raise InputError("`concentration=` belongs to `split='dirichlet'`")
        if self.recipe.roles.site_column is not None and self.is_spread:
            raise InputError("`site_column=` splits a single file: with one file a site, give the column to `drop=`")
        if self.recipe.roles.site_column is not None and self.split:
            raise InputError("`site_column=` says who owns each row: leave out `split=`")
        roles = self.recipe.roles
        for name, given in (("entry_column", roles.entry_column), ("event_value", self.recipe.event_value)):
            if given is not None and roles.event_column is None:
                raise InputError(f"`{name}=` is for survival times, and needs `event_column=`")
        if roles.trials_column is not None and (roles.weight_column is not None or roles.event_column is not None):
            raise InputError("`trials_column=` gives the rows' weights: leave out `weight_column=` and `event_column=`")

    def settings(self) -> dict[str, Any]:
        """What all sites must ask for alike. They may differ in their paths, and in how their files are written."""
        options = asdict(self.recipe)
        options.update(options.pop("roles"), missing=self.dialect.missing, same=sorted(self.dialect.same.items()))
        options.update(split=self.split, concentration=self.concentration)
        files = {"the number of files": len(self.paths), f"{RANK} in the files' names": self.by_rank}
        test = self.test and ("a shared file" if self.shared_test else "its own")
        return {
            **{f"`{name}=`": value for name, value in options.items()},
            **files,
            "agents": self.size,
            "`test=`": test,
        }

    def load_one_file(self) -> tuple[Dataset, Graph]:
        """Read the file that all sites share, without asking them anything, and deal it to all agents."""
        alone, agents = Sites(), range(self.size or DEFAULT_AGENTS)
        survey = Survey(alone)
        ((tables, layouts),) = alone.settle(open_files(self.paths, self.dialect, self.recipe, survey))
        (rows,) = alone.settle(load(tables, layouts, self.dialect, self.recipe, self._dealer(agents), survey))
        if rows.site_names and self.n_agents not in (None, len(rows.site_names)):
            raise InputError(f"`site_column=` gives {counted(len(rows.site_names), 'site')}: leave out `n_agents=`")
        return rows, self.source.build(len(rows.site_names or agents), self.recipe.seed, rows.site_names)

    def open_own_files(self, sites: Sites) -> Dialogue[Opened]:
        """Read this site's files, and compare settings and layouts.

        A file is one agent, but a site's only file may be dealt to several.
        """
        n_files = len(self.paths) * (sites.size if self.by_rank else 1)
        dealt = len(self.paths) == 1 and self.size not in (None, n_files)
        if not dealt and (self.split or self.n_agents not in (None, n_files)):
            raise InputError(f"each of the {counted(n_files, 'file')} is one agent: leave out `n_agents=` and `split=`")
        n_agents = self.size if dealt and self.size else n_files
        block = sites.block(n_agents)
        paths = [localize(path, sites) for path in self.paths] if self.by_rank else self.paths[block.start : block.stop]
        survey = (FederatedSurvey if self.federated else Survey)(sites)
        # Nodes that have names wait for those of the files. A federation's links were compared when its sites met.
        graph = None if self.source.file and not dealt else self.source.build(n_agents, self.recipe.seed)
        words = {} if self.federated or sites.size == 1 else {"graph: digest": graph and graph.fingerprint}
        answer, (tables, layouts) = yield from alongside(
            asking(Question(words, settings=self.settings())),
            open_files(paths, self.dialect, self.recipe, survey),
        )
        is_common = not words or len(set(answer.words["graph: digest"])) == 1
        names = None if dealt else sites.names or survey.paths
        return Opened(tables, layouts, survey, n_agents, names and list(names), graph if is_common else None)

    def link(self, opened: Opened, sites: Sites) -> tuple[Graph, Sites]:
        """The graph, and the sites that from now on talk along it. It takes a trip unless it is already agreed."""
        graph = opened.graph
        if graph is None:
            with sites.together(wait=False):
                graph = self.source.build(opened.n_agents, self.recipe.seed, opened.names)
            sites.agree({GRAPH_DIGEST: graph.fingerprint} if sites.size > 1 else {})
        return graph, sites.along(graph)

    def load_own_files(self, opened: Opened, sites: Sites) -> Dialogue[Dataset]:
        """Agree on a schema, and give the rows of this site's files to its agents."""
        block = sites.block(opened.n_agents)
        whole_files = Dealer(lambda number, y: np.full(len(y), block[number]), by_target=False)
        dealer = whole_files if opened.names else self._dealer(block)
        rows = yield from load(opened.tables, opened.layouts, self.dialect, self.recipe, dealer, opened.survey)
        return replace(rows, site_names=opened.names)

    def _dealer(self, agents: range) -> Dealer:
        if self.recipe.roles.event_column is not None:  # each agent is a stratum, and dealt strata would mean nothing
            return Dealer(lambda _, y: np.full(len(y), agents.start), by_target=False)
        split, seed = self.split or "random", self.recipe.seed
        options = {} if self.concentration is None else {"concentration": self.concentration}
        return Dealer(lambda _, y: agents.start + deal(y, len(agents), split, seed=seed, **options), split != "random")

"""From the files of all sites to agents with encoded rows, on a graph."""

import hashlib
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchdual.data import limits
from torchdual.data.agree.loading import Dataset
from torchdual.data.agree.plan import GRAPH_DIGEST, RANK, File, Plan, localize
from torchdual.data.formats.reading import release_memory
from torchdual.data.schema import Sample, Schema, warn
from torchdual.data.splits import group
from torchdual.data.tables.table import Dialect
from torchdual.errors import InputError
from torchdual.graph import Graph
from torchdual.network import Sites, current_sites
from torchdual.network.dialogue import Dialogue, Question
from torchdual.rows.rows import Rows
from torchdual.text import counted

__all__ = ["RANK", "SiteData", "labelled_rows", "localize", "read_beside", "read_sites"]

ColumnName = str | int


@dataclass(repr=False)
class SiteData:
    """What ``read_sites`` returns. Under a process group the rows are those of this site's agents only."""

    schema: Schema
    """How columns become features; ``schema.transform(path)`` encodes a new file."""
    training: Rows
    held_out: Rows
    holdout: float
    """The share of each agent's rows that is held out."""
    test: Rows | None
    """The rows of the file ``test``, which belong to no agent."""
    shared_test: bool
    """Whether every site holds the same ``test`` rows."""
    graph: Graph
    names: list[str]
    """Of every agent, in the order of the graph's nodes."""
    n_rows: int
    """The training rows at all sites."""
    notes: list[str]
    """What was inferred."""
    warnings: list[str]
    """What will give a wrong model unless it is meant. Each is also raised as a ``DataWarning``."""
    sites: Sites
    rows_dropped: int = 0
    """The rows that all sites have left out for a missing value."""
    is_dealt: bool = False
    """Whether a file was dealt to several agents, which then stand for no real owners."""

    @property
    def agents(self) -> range:
        """The agents of this site."""
        return self.sites.block(self.graph.n_agents)

    @property
    def shards(self) -> list[tuple[Any, ...]]:
        """``(X, y)`` for each agent of this site, as objectives take them; then any weights and offsets."""
        rows = self.training
        arrays = rows.X, rows.y, rows.weights if rows.weighted or rows.offsets is not None else None, rows.offsets
        return group(rows.agents - self.agents.start, len(self.agents), *arrays)

    @property
    def unseen(self) -> Rows:
        """The rows to score on: those of ``test``, or else the held-out ones."""
        return self.held_out if self.test is None else self.test

    @property
    def metadata(self) -> dict[str, Any]:
        """What to give ``save``, so that the model can be applied to files."""
        about = {"rows_dropped": self.rows_dropped, "is_dealt": self.is_dealt}
        return {"schema": self.schema.to_json(), "sites": self.names, "features": self.schema.feature_names, **about}

    def __repr__(self) -> str:
        return f"{counted(self.n_rows, 'row')} of {counted(self.training.X.shape[1], 'feature')} on {self.graph}"


def read_sites(
    files: File | Iterable[File] | Any,
    *,
    target: ColumnName | None = None,
    formula: str | None = None,
    positive: Any = (),
    classify: bool | None = None,
    drop: ColumnName | Iterable[ColumnName] = (),
    categorical: ColumnName | Iterable[ColumnName] = (),
    site_column: ColumnName | None = None,
    weight_column: ColumnName | None = None,
    offset_column: ColumnName | None = None,
    event_column: ColumnName | None = None,
    event_value: Any = None,
    entry_column: ColumnName | None = None,
    exposure_column: ColumnName | None = None,
    trials_column: ColumnName | None = None,
    incomplete: str | None = None,
    scale: bool = False,
    reference: bool = False,
    n_agents: int | None = None,
    graph: Any = "ring",
    split: str | None = None,
    concentration: float | None = None,
    seed: int = 0,
    holdout: float | None = None,
    test: File | Any = None,
    sites: Sites | None = None,
    **dialect: Any,
) -> SiteData:
    """Read the sites' files, agree on their features, and give the rows to agents, as ``torchdual train`` does.

    Under a process group every site calls this, and ``{rank}`` in a path stands for the site's number. In a
    federation every site calls it with its own file.

    Args:
        files: one file for each agent, or a single file to split among agents. A data frame can stand for a file, and
            a dictionary of frames also names the agents. Under a process group a site's frames are its own.
        target: the column to predict. A column is a name, or a position from 0, or from -1 at the end.
        formula: the target and the features, as in ``"y ~ dose * sex + bs(age, df=4)"``. Other columns are ignored.
        positive: the target's values that make class 1; all others make class 0.
        classify: whether the target holds classes; by default its values decide.
        drop: columns to leave out.
        categorical: columns to read as categories, even if they hold numbers or look like ids.
        site_column: splits a single file by this column's values.
        weight_column: the rows' weights.
        offset_column: what is added to the rows' scores, such as the logarithm of an exposure.
        event_column: for Cox regression, 1 where the target is the time of an event and 0 where it is censored.
            Each agent is then a stratum, so a file is not dealt: one of its agents gets all its rows.
        event_value: the value of that column that means an event; all others mean a censored time.
        entry_column: for Cox regression, the time after which each row is at risk.
        exposure_column: such as person-years. Its logarithm is added to the offsets.
        trials_column: the numbers of trials behind a target of proportions. They become the rows' weights.
        incomplete: ``"drop"`` leaves out each row with a gap in a column that the model uses. ``"fill"``, the default,
            gives a gap the pooled mean, or a category of its own. ``"auto"`` drops, but fills with a warning
            if no row would be left, or fewer than a site's guards ask for.
        reference: whether to leave out each text column's first category, as ``summary`` needs.
        scale: whether to standardize numbers by the pooled mean and deviation.
        n_agents: how many agents share a single file; by default the graph's size, or else 4.
        graph: a topology's name, a graph file, or any graph that the estimators take.
        split, concentration: how a single file is dealt; see ``split``.
        seed: seeds the split, the held-out rows and a random graph.
        holdout: the share of each agent's rows to keep out of training, and out of the means and categories.
        test: a file or data frame of rows to score on.
        sites: the processes that read together; by default those of the process group, if there is one.
        dialect: how files are written, where it is not to be inferred; see ``Schema.read``.
    """
    options = {name: value for name, value in locals().items() if name not in ("files", "sites", "dialect")}
    data, _ = _read(current_sites() if sites is None else sites, (), files, {**options, **dialect}, wait=True)
    warn(data.warnings)
    return data


def read_beside(
    sites: Sites, dialogues: Sequence[Dialogue[Any]], files: File | Iterable[File], **options: Any
) -> tuple[SiteData, list[Any]]:
    """Do what ``read_sites`` does, with ``dialogues`` beside its first trip, and also return what they have found.

    They start before any file is opened. What they raise after their last question must follow from the answers alone.

    The caller's next collective call must be a question to the returned ``sites``: there the others hear of a fault in
    one site's test file, or of its lack of memory. Warnings are only returned.
    """
    defaults = {name: value for name, value in (read_sites.__kwdefaults__ or {}).items() if name != "sites"}
    return _read(sites, dialogues, files, {**defaults, **options}, wait=False)


def _read(
    sites: Sites, dialogues: Sequence[Dialogue[Any]], files: Any, options: dict[str, Any], *, wait: bool
) -> tuple[SiteData, list[Any]]:
    """With ``wait``, a last trip follows whatever can still fail at one site alone after the schema is agreed."""
    with sites.together(wait=False):
        plan = Plan.of(files, sites, **options)
    if not plan.is_spread:
        *results, data = sites.settle(*dialogues, _share_one_file(plan, sites))
        return replace(data, sites=sites.along(data.graph)), results

    *results, opened = sites.settle(*dialogues, plan.open_own_files(sites))
    graph, sites = plan.link(opened, sites)
    (rows,) = sites.settle(plan.load_own_files(opened, sites))
    del opened  # the files' cells
    is_large = sites.size == 1 or not limits.is_small_model(graph.n_agents, *_shape(rows))
    with sites.together(wait=wait and (is_large or plan.test is not None)):
        return _complete(rows, graph, plan, sites, check_memory=is_large), results


def _share_one_file(plan: Plan, sites: Sites) -> Dialogue[SiteData]:
    """Every site reads the whole file alone, and keeps the rows of its agents. Then they compare what they found."""
    rows, graph = plan.load_one_file()
    settings, block = plan.settings(), sites.block(graph.n_agents)
    if sites.size > 1:
        digest = hashlib.sha256(json.dumps([rows.schema.to_json(), rows.site_names]).encode())
        digest.update(rows.training.y.tobytes())
        settings[GRAPH_DIGEST] = graph.fingerprint
        settings[f"a file that all must share (put {RANK} in its name otherwise), whose digest"] = digest.hexdigest()[
            :16
        ]
        rows.training, rows.held_out = (own[np.isin(own.agents, block)] for own in (rows.training, rows.held_out))
    data = _complete(rows, graph, plan, sites, check_memory=True)
    yield Question(settings=settings)
    return data


def _shape(rows: Dataset) -> tuple[int, int]:
    """The numbers of features and of classes."""
    return rows.training.X.shape[1], len(rows.schema.target.classes or ())


def _complete(rows: Dataset, graph: Graph, plan: Plan, sites: Sites, *, check_memory: bool) -> SiteData:
    """Add the test file and the agents' names to ``rows``."""
    release_memory()
    if check_memory:
        limits.require_room_to_train(len(sites.block(graph.n_agents)), len(rows.training), *_shape(rows))
    test = None if plan.test is None else _test_rows(rows, localize(plan.test, sites), plan.dialect)
    for own in (rows.training, rows.held_out, *([test] if test else [])):
        sites.guards.vouch_for(own.X)
    labels = plan.source.file.labels if plan.source.file else [f"agent {agent}" for agent in range(graph.n_agents)]
    is_dealt = rows.site_names is None and graph.n_agents > (sites.size if plan.by_rank else 1)
    if is_dealt and rows.schema.event is not None:
        rows.findings.notes.append("a file's rows stay with one agent, since each agent has its own baseline hazard")
    return SiteData(
        schema=rows.schema,
        training=rows.training,
        held_out=rows.held_out,
        holdout=plan.recipe.holdout,
        test=test,
        shared_test=plan.shared_test,
        graph=graph,
        names=rows.site_names or labels,
        n_rows=rows.n_rows,
        notes=rows.findings.notes + plan.source.notes,
        warnings=rows.findings.warnings,
        sites=sites,
        rows_dropped=rows.rows_dropped,
        is_dealt=is_dealt,
    )


def _test_rows(data: Dataset, path: str, dialect: Dialect) -> Rows:
    sample = data.schema.sample(path, dialect)
    if not len(sample.y):
        raise InputError(f"{path} has no value of the target {data.schema.target.name!r} to score by")
    data.findings.notes += sample.notes
    data.findings.warnings += sample.warnings
    return labelled_rows(sample)


def labelled_rows(sample: Sample) -> Rows:
    """The rows that have a target. They belong to no agent."""
    offsets, n_rows = None if sample.offsets is None else sample.offsets[sample.labelled], len(sample.y)
    return Rows(sample.X[sample.labelled], sample.y, np.ones(n_rows), np.full(n_rows, -1), offsets=offsets)

"""From the files of all sites to one schema, and to this site's rows in it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from torchdual.data import follow_up, limits
from torchdual.data.agree.doubts import censoring_column, filled_gaps, repeated_files
from torchdual.data.agree.features import agree_columns, agree_indexed, judge_columns, with_references
from torchdual.data.agree.formula import agree_formula, formula_header
from torchdual.data.agree.gaps import rows_to_keep, select, usable_rows
from torchdual.data.agree.header import common_header
from torchdual.data.agree.survey import Layout, Survey, knowing
from torchdual.data.agree.target import agree_target, merge
from torchdual.data.formats.reading import read_table
from torchdual.data.formulas.formula import Formula
from torchdual.data.formulas.terms import Terms
from torchdual.data.schema import Schema
from torchdual.data.tables.cells import fold_value, key
from torchdual.data.tables.columns import Column
from torchdual.data.tables.header import Header, Roles, find
from torchdual.data.tables.parsing import parse, replacements
from torchdual.data.tables.table import Dialect, Findings, Table
from torchdual.network.dialogue import Dialogue, alongside
from torchdual.rows.reading import by_owner
from torchdual.rows.rows import Rows


class Dealer(NamedTuple):
    """How this site's rows get their agents."""

    deal: Callable[[int, np.ndarray], np.ndarray]
    """From the number of one of this site's files and its targets to the agent of each of its rows."""
    by_target: bool
    """Whether the targets matter. If not, zeros stand for them, and nothing waits until the classes are agreed."""


@dataclass(frozen=True)
class Recipe:
    """What all sites must ask for alike."""

    roles: Roles
    classify: bool | None = None
    """None to tell from the target."""
    positive: tuple[str, ...] = ()
    scale: bool = False
    holdout: float = 0.0
    """The share of each agent's rows to keep out of training, and out of the means and categories."""
    seed: int = 0
    reference: bool = False
    """Whether each text column's first category is left out, so that the others compare with it."""
    incomplete: str | None = None
    """One of ``INCOMPLETE``. None fills too, but the user has not asked for it."""
    event_value: str | None = None
    formula: str | None = None
    by_agent: bool = False
    """Whether a file's rows come agent after agent, so that no pass has to gather them, or in the file's order."""


@dataclass
class Dataset:
    """This site's rows, in the schema that all sites have agreed on."""

    schema: Schema
    training: Rows
    held_out: Rows
    n_rows: int
    """The training rows at all sites."""
    site_names: list[str] | None
    """The values of the site column, one an agent."""
    findings: Findings
    """Of all sites."""
    rows_dropped: int
    """The rows that all sites have left out for a missing value."""


def open_files(
    paths: Sequence[str], dialect: Dialect, recipe: Recipe, survey: Survey
) -> Dialogue[tuple[list[Table], list[Layout]]]:
    """Read this site's files, and learn the layouts of all sites' files."""
    roles, terms = recipe.roles, [] if recipe.formula is None else Terms.of(recipe.formula).columns
    tables = [read_table(path, dialect, [*roles.mentioned(), *terms]) for path in paths]
    for table in tables:
        survey.admit(table, [*roles.single().values(), *terms])
    return tables, (yield from survey.layouts(tables))


def load(
    tables: Sequence[Table], layouts: Sequence[Layout], dialect: Dialect, recipe: Recipe, dealer: Dealer, survey: Survey
) -> Dialogue[Dataset]:
    """Agree on a schema with all sites, and encode this site's ``tables`` in it.

    Whatever can be wrong with this site's rows is found before the last question, so that all sites hear of it.
    """
    formula = None if recipe.formula is None else Formula(recipe.formula)
    header = formula_header(formula.text, layouts, recipe.roles) if formula else common_header(layouts, recipe.roles)
    drops = recipe.incomplete in ("drop", "auto")
    places = (find(table, header.names, header.target, header.used) for table in tables)
    parsed = (parse(table, own, dialect, header.target) for table, own in zip(tables, places, strict=True))
    files = [usable_rows(columns, header, drop=drops) for columns in parsed]
    labels = [file[header.target] for file in files]
    survey.guards.admit_columns(header.used)
    survey.guards.admit_rows(sum(map(len, labels)))
    for own in labels:
        limits.require_room_to_encode(len(own), len(header.features), own.table.path)

    findings, of_features, same = Findings(), Findings(), replacements(dialect.same)
    agreeing_on_target = agree_target(
        labels,
        survey,
        findings,
        classify=recipe.classify,
        positive=[same.get(key(value), value) for value in recipe.positive],
        declared=header.target in [*header.categorical, *header.nominal],
        respell=recipe.reference,
    )
    # A site that is alone has no trip to save, and a wrong target is the fault that its user should hear of first.
    target = (yield from agreeing_on_target) if dealer.by_target or survey.is_alone else None
    weights = [_weights(file, header) for file in files]
    if header.site is None:
        site_names = None
        owners = [dealer.deal(k, target.encode(own) if target else np.zeros(len(own))) for k, own in enumerate(labels)]
    else:
        site_names, by_site = _sites(files[0][header.site])
        owners = [by_site]
    kept = [~survey.admit_holdout(_hold_out(agents, recipe.holdout, recipe.seed)) for agents in owners]

    def admit_training() -> None:
        own_weights = [w[own] for own, w in zip(kept, weights, strict=True)]
        survey.guards.admit_rows(count := int(sum(map(np.count_nonzero, own_weights))))
        survey.guards.admit_width(len(header.features), count)
        survey.note_weights(own_weights)

    admit_training()
    event_value = recipe.event_value and key(same.get(key(recipe.event_value), recipe.event_value))
    times, doubts = zip(*(_times(file, header, event_value) for file in files), strict=True)
    shifts = [follow_up.offsets(file, header.offset, header.exposure) for file in files]

    def rows_of(masks: Sequence[np.ndarray]) -> list[dict[str, Column]]:
        return [select(file, own) for file, own in zip(files, masks, strict=True)]

    is_libsvm, held, training = tables[0].sparse is not None, [~own for own in kept], rows_of(kept)

    def agreeing_on_features() -> Dialogue[list[Any]]:
        if is_libsvm:
            own = [file[header.target] for file in training]
            agreeing: Dialogue[Any] = agree_indexed(own, layouts, survey, of_features, scale=recipe.scale)
        else:
            # Only the columns that give features cost rows, and those are known once their counts are.
            counting = [survey.training_rows([int(own.sum()) for own in kept])] if drops else []
            judged, *n_before = yield from alongside(judge_columns(training, header, survey), *counting)
            if drops:
                insist = recipe.incomplete == "drop"
                complete = yield from rows_to_keep(
                    files, kept, weights, header, judged, n_before[0], survey, insist=insist
                )
                kept[:], held[:] = ([a & b for a, b in zip(part, complete, strict=True)] for part in (kept, held))
                training[:] = rows_of(kept)
                admit_training()
            if formula:
                agreeing = agree_formula(
                    formula, training, training + rows_of(held), header, judged, survey, of_features
                )
            else:
                agreeing = agree_columns(training, files, header, judged, survey, of_features, scale=recipe.scale)
        dropped = [len(table) - int((a | b).sum()) for table, a, b in zip(tables, kept, held, strict=True)]
        return (yield from alongside(agreeing, survey.dropped_rows(dropped), survey.descriptions(tables)))

    agreed, ((features, n_rows), rows_dropped, lines), of_times = yield from alongside(
        knowing(target) if target else agreeing_on_target, agreeing_on_features(), survey.doubts(doubts)
    )
    features = with_references(features, of_features) if recipe.reference and not (is_libsvm or formula) else features
    schema = Schema(header.names, agreed, features, list(dialect.missing), dict(dialect.same), dialect.index_base)
    schema.offset, schema.exposure, schema.formula = header.offset, header.exposure, formula
    schema.event, schema.event_value, schema.entry = header.event, event_value, header.entry

    y = _stack(list(map(agreed.encode, labels)) if header.event is None else times)
    all_weights, agents, all_shifts = _stack(weights), _stack(owners), None if shifts[0] is None else _stack(shifts)
    is_weighted = header.weight is not None or header.trials is not None

    def examples(parts: Sequence[dict[str, Column]], chosen: np.ndarray) -> Rows:
        own, order = slice(None) if chosen.all() else chosen, None
        if recipe.by_agent and len(parts) == 1 and (np.diff(agents[own]) < 0).any():
            own = np.flatnonzero(chosen)[order := by_owner(agents[own], int(agents.max()) + 1)]
        X = _stack([schema.encode(part, Findings(), order) for part in parts])
        own_shifts = None if all_shifts is None else all_shifts[own]
        return Rows(X, y[own], all_weights[own], agents[own], is_weighted, own_shifts)

    findings.notes = [*lines, agreed.describe(), *findings.notes, *of_features.notes]
    findings.warnings += [*of_times, *of_features.warnings, *survey.warnings]
    findings.warnings += [*repeated_files(tables, survey.paths), *censoring_column(header.event, event_value)]
    if recipe.reference and recipe.incomplete is None:
        findings.warnings += filled_gaps(of_features.notes)
    parts = examples(training, _stack(kept)), examples(rows_of(held), _stack(held))
    return Dataset(schema, *parts, n_rows, site_names, findings, rows_dropped)


def _stack(parts: Sequence[Any]) -> Any:
    """The rows of all ``parts``, without a copy if there is only one."""
    if len(parts) == 1:
        return parts[0]
    return sp.vstack(parts, format="csr") if sp.issparse(parts[0]) else np.concatenate(parts)


def _weights(file: dict[str, Column], header: Header) -> np.ndarray:
    if header.trials is not None:
        return follow_up.trials(file[header.trials], file[header.target])
    return np.ones(len(file[header.target])) if header.weight is None else follow_up.weights(file[header.weight])


def _times(file: dict[str, Column], header: Header, event_value: str | None) -> tuple[np.ndarray | None, list[str]]:
    """A file's survival targets, if it has events, and any warnings about them."""
    if header.event is None:
        return None, []
    time, entry = file[header.target], None if header.entry is None else file[header.entry]
    return follow_up.survival_targets(time, file[header.event], entry, event_value), follow_up.doubt_times(time, entry)


def _sites(column: Column) -> tuple[list[str], np.ndarray]:
    """The sites in sorted order, and each row's."""
    numeric = not np.isnan(column.values.numbers).any()
    names = sorted(merge([column.counts()]), key=lambda name: float(name) if numeric else fold_value(name))
    return names, column.look_up({fold_value(name): agent for agent, name in enumerate(names)}, -1, -1)[column.codes]


def _hold_out(agents: np.ndarray, share: float, seed: int) -> np.ndarray:
    """Which rows to hold out. Each agent draws its own, so that it draws the same in any process, and keeps one."""
    held = np.zeros(len(agents), bool)
    if share:
        order = np.argsort(agents, kind="stable")
        present, starts = np.unique(agents[order], return_index=True)
        for agent, rows in zip(present.tolist(), np.split(order, starts[1:]), strict=True):
            count = min(round(share * len(rows)), len(rows) - 1)
            held[np.random.default_rng([seed, agent]).permutation(rows)[:count]] = True
    return held

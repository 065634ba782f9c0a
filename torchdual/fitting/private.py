"""A differentially private fit. It may not look at its rows' values to decide anything, so it skips the agreement."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from torchdual.errors import InputError
from torchdual.fitting.agents import DEFAULT_AGENTS
from torchdual.fitting.fit import Fit
from torchdual.fitting.options import Options
from torchdual.graph import Graph, as_graph
from torchdual.model.penalty import Penalty
from torchdual.model.spec import ModelSpec
from torchdual.network import Sites, current_sites
from torchdual.privacy.method import STEPS
from torchdual.privacy.rows import bound
from torchdual.privacy.run import PrivateRun
from torchdual.privacy.settings import Privacy, Spent
from torchdual.rows.rows import Rows
from torchdual.training import Result, Status


def fit_private_model(spec: ModelSpec, rows: Rows, options: Options) -> Fit:
    """Fit ``spec`` under its ``privacy``, as ``fit_model`` does without. The caller has refused its conflicts."""
    privacy = spec.privacy
    assert privacy is not None
    assert isinstance(spec.penalty, Penalty)
    sites = current_sites()
    with sites.private().together(wait=False):
        _require_target_limits(spec, privacy)
        graph = _graph(options, sites, owners_given=rows.agents is not None)
        _admit(sites, rows.columns)
        bounded = bound(rows.X, rows.y, privacy)

    run = PrivateRun(privacy, bounded, spec.penalty.weight(total_weight=1.0), graph.n_agents)
    public = {"`epsilon=`": privacy.epsilon, **options.settings}
    public.update({f"privacy's {name}": value for name, value in vars(privacy).items() if name != "epsilon"})

    def attempt(sites: Sites, _: bool) -> np.ndarray:
        return sites.private().settle(run.dialogue(sites, public))[0]

    table = sites.retry(attempt)
    notes = list(bounded.notes)
    if len(bounded.rows) < sites.guards.min_rows:
        notes.append(f"had fewer rows than `min_rows=`, {sites.guards.min_rows}, which it cannot enforce unseen")
    return _as_fit(table, privacy, graph if sites.size == 1 else _links(sites), sites, notes)


def _require_target_limits(spec: ModelSpec, privacy: Privacy) -> None:
    needed, other = ("classes", "target_bounds") if spec.family.needs.classes else ("target_bounds", "classes")
    if getattr(privacy, needed) is None or getattr(privacy, other) is not None:
        raise InputError(f"{spec.name} needs Privacy({needed}=...), and takes no {other}")


def _graph(options: Options, sites: Sites, owners_given: bool) -> Graph:
    """Return the agents' graph. A sum does not depend on who holds which row, so only their number matters."""
    is_named = isinstance(options.graph, str)
    if sites.size > 1:
        if owners_given or options.n_agents not in (None, sites.size) or not (is_named and options.graph == "ring"):
            raise InputError("in a private fit each site is one agent: leave out agents, n_agents and graph")
        return _links(sites)
    size = options.n_agents
    if size is None and is_named:
        if owners_given:
            raise InputError("a private fit cannot count the owners in agents, which depend on the rows: give n_agents")
        size = DEFAULT_AGENTS
    seed = options.random_state if isinstance(options.random_state, int) else 0
    return as_graph(options.graph, size, seed=seed)


def _links(sites: Sites) -> Graph:
    return sites.links or Graph.path(sites.size)


def _admit(sites: Sites, columns: Sequence[object] | None) -> None:
    """Apply the guards whose verdicts do not depend on the rows."""
    if sites.guards.max_parameters_per_row is not None:
        raise InputError("the verdict of `max_parameters_per_row=` depends on the rows, so a private fit has none")
    if sites.guards.columns is not None and columns is None:
        raise InputError("this site's guard `allow_columns=` needs columns with names: give a data frame")
    sites.guards.admit_columns(columns)


def _as_fit(table: np.ndarray, privacy: Privacy, graph: Graph, sites: Sites, notes: list[str]) -> Fit:
    """Even the time taken is left out, since it tells the number of rows."""
    result = Result(
        Status.PRIVATE,
        f"the model is differentially private with ε = {privacy.epsilon:g} and δ = {privacy.delta:g} for each row",
        torch.from_numpy(table.flatten()),
        objective=math.nan,
        gap=math.inf,
        steps=STEPS,
        rounds=0,
        floats_sent=0,
        reductions=0,
        floats_reduced=0,
        gradient_calls=STEPS,
        seconds=math.nan,
        history=[],
        mixing="tree",
        covers=sites.names,
    )
    if not privacy.classes:
        table = table[0]
    coef = table[..., :-1]
    intercept = table[..., -1][()]
    return Fit(
        result=result,
        coef=coef,
        intercept=intercept,
        agents=np.array(sites.names or range(graph.n_agents)),
        agent_coef=np.array([coef] * graph.n_agents),
        agent_intercept=np.array([intercept] * graph.n_agents),
        graph=graph,
        inference="it is private, and the usual formulas would ignore its noise",
        classes=np.array(privacy.classes) if privacy.classes else None,
        privacy=Spent(privacy.epsilon, privacy.delta, privacy.colluders),
        warnings=[f"the private fit {note}; no other site is told" for note in notes],
    )

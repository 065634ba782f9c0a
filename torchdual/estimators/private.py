"""The private fit of an estimator, which takes the place of the exact path from its first check to its attributes."""

import copy
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from sklearn.utils.validation import validate_data

from torchdual.errors import DataWarning, InputError
from torchdual.estimators.classifiers import DualLogisticRegression
from torchdual.estimators.inputs import from_torch
from torchdual.estimators.jobs import joint_fit
from torchdual.estimators.regressors import DualRidge, strength
from torchdual.graph import Graph, as_graph
from torchdual.network import Sites, current_sites
from torchdual.privacy.method import STEPS
from torchdual.privacy.rows import bound
from torchdual.privacy.run import PrivateRun
from torchdual.privacy.settings import Privacy, Spent
from torchdual.rows.columns import column_names
from torchdual.text import listing
from torchdual.training import Result, Status

SUPPORTED = (
    *("privacy", "C", "alpha", "penalty", "l1_ratio", "n_agents", "graph", "random_state"),
    *("verbose", "n_jobs", "copy_X"),
)
"""All other arguments, future ones included, must keep their defaults."""


def fit_privately(
    model: Any,
    X: Any,
    y: Any,
    options: Mapping[str, Any],
    *,
    columns: Sequence[str] | None = None,
    settings: Mapping[str, Any] | None = None,
) -> None:
    """Fit ``model`` under its ``privacy``.

    Args:
        options: the further arguments of ``fit``.
        columns: the columns that the rows were made from, if they are not those of ``X``.
        settings: what else all sites must have alike. It must not depend on the rows.
    """
    sent_before = copy.copy((sites := current_sites()).tally)
    with joint_fit(sites, vars(model).get("_sent_by")):
        with sites.private().together(wait=False):
            penalty, graph = _penalty(model, options), _graph(model, sites, options.get("agents"))
            _admit(sites, columns or column_names(X))
            for name in [name for name in vars(model) if name.endswith("_") or name == "_merges"]:
                delattr(model, name)  # an earlier fit's
            checks = {"ensure_all_finite": False, "ensure_min_samples": 0, "dtype": np.float64}
            X = validate_data(model, from_torch(X), accept_sparse="csr", **checks)
            y = np.asarray(from_torch(y), dtype=object)
            bounded = bound(X, y[:, 0] if y.shape[1:] == (1,) else y, model.privacy)
        run = PrivateRun(model.privacy, bounded, penalty, graph.n_agents)
        public = {"`epsilon=`": model.privacy.epsilon, **(settings or {}), **model._settings(False)}
        public.update({f"privacy's {name}": value for name, value in vars(model.privacy).items() if name != "epsilon"})

        def attempt(sites: Sites, _: bool) -> np.ndarray:
            return sites.private().settle(run.dialogue(sites, public))[0]

        table = sites.retry(attempt)
    _keep(model, table, graph if sites.size == 1 else _links(sites), sites)
    model.result_.run = sites.tally.since(sent_before)
    if len(bounded.rows) < sites.guards.min_rows:
        bounded.notes.append(
            f"had fewer rows than `min_rows=`, {sites.guards.min_rows}, which it cannot enforce unseen"
        )
    for note in bounded.notes:  # only now, since a filter may turn a warning into an error that ends the run
        warnings.warn(f"the private fit {note}; no other site is told", DataWarning, stacklevel=3)


def _penalty(model: Any, options: Mapping[str, Any]) -> float:
    """Refuse what cannot be private, and return the weight of ``½‖w‖²`` beside the summed loss."""
    if not isinstance(model.privacy, Privacy):
        raise InputError(f"privacy must be a torchdual.Privacy or None, not {model.privacy!r}")
    if not isinstance(model, DualLogisticRegression | DualRidge):
        raise InputError(f"{type(model).__name__} cannot be private: use DualLogisticRegression or DualRidge")
    given = [field.name for field in fields(model) if not _is_default(vars(model)[field.name], field.default)]
    given = [name for name in given if name not in SUPPORTED]
    if given := given + [name for name, value in options.items() if value is not None and name != "agents"]:
        raise InputError(f"a private fit takes a fixed number of noisy sums, and has no {listing(given)}: leave it out")
    needed, other = ("target_bounds", "classes") if isinstance(model, DualRidge) else ("classes", "target_bounds")
    if getattr(model.privacy, needed) is None or getattr(model.privacy, other) is not None:
        raise InputError(f"{type(model).__name__} needs Privacy({needed}=...), and takes no {other}")
    if isinstance(model, DualRidge):
        return strength(model.alpha)
    penalty, l1_share = model._strength()
    if l1_share:
        raise InputError("a private fit has no L1 penalty: leave out penalty and l1_ratio")
    return penalty


def _is_default(value: Any, default: Any) -> bool:
    return value is default or (isinstance(value, str | int | float) and value == default)


def _graph(model: Any, sites: Sites, agents: Any) -> Graph:
    """The agents' graph. A sum does not depend on who holds which row, so only their number matters."""
    has_graph = not isinstance(model.graph, str)
    if sites.size > 1:
        if agents is not None or model.n_agents not in (None, sites.size) or not _is_default(model.graph, "ring"):
            raise InputError("in a private fit each site is one agent: leave out agents, n_agents and graph")
        return _links(sites)
    if agents is not None and model.n_agents is None and not has_graph:
        raise InputError("a private fit cannot count the owners in agents, which depend on the rows: give n_agents")
    size = model._default_agents if model.n_agents is None and not has_graph else model.n_agents
    return as_graph(model.graph, size, seed=model.random_state if isinstance(model.random_state, int) else 0)


def _links(sites: Sites) -> Graph:
    return sites.links or Graph.path(sites.size)


def _admit(sites: Sites, columns: Sequence[Any] | None) -> None:
    """Apply the guards whose verdicts do not depend on the rows."""
    if sites.guards.max_parameters_per_row is not None:
        raise InputError("the verdict of `max_parameters_per_row=` depends on the rows, so a private fit has none")
    if sites.guards.columns is not None and columns is None:
        raise InputError("this site's guard `allow_columns=` needs columns with names: give a data frame")
    sites.guards.admit_columns(columns)


def _keep(model: Any, table: np.ndarray, graph: Graph, sites: Sites) -> None:
    """Set the fitted attributes. Even the time taken is left out, since it tells the number of rows."""
    privacy = model.privacy
    model.coef_, model.intercept_ = (table[:, :-1], table[:, -1]) if privacy.classes else (table[0, :-1], table[0, -1])
    if privacy.classes:
        model.classes_ = np.array(privacy.classes)
    model.agent_coef_ = np.array([model.coef_] * graph.n_agents)
    model.agent_intercept_ = np.array([model.intercept_] * graph.n_agents)
    model.graph_, model.agents_ = graph, np.array(sites.names or range(graph.n_agents))
    model.floats_gathered_, model.has_offset_, model.left_out_ = 0, False, []
    model.inference_ = "it is private, and the usual formulas would ignore its noise"
    model.privacy_ = Spent(privacy.epsilon, privacy.delta, privacy.colluders)
    advice = f"the model is differentially private with ε = {privacy.epsilon:g} and δ = {privacy.delta:g} for each row"
    unknown: dict[str, Any] = {"objective": math.nan, "gap": math.inf, "seconds": math.nan, "history": []}
    unknown.update(dict.fromkeys(("rounds", "floats_sent", "reductions", "floats_reduced"), 0))
    flat = torch.from_numpy(table.flatten())
    model.result_ = Result(
        Status.PRIVATE, advice, flat, steps=STEPS, gradient_calls=STEPS, mixing="tree", covers=sites.names, **unknown
    )
    model._count_iterations()

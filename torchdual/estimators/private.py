"""How an estimator reads its arguments for a private fit. No value in the rows may be an error."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.utils.validation import validate_data

from torchdual.estimators.inputs import from_torch
from torchdual.estimators.jobs import joint_fit
from torchdual.fitting.options import Options
from torchdual.fitting.private import fit_private_model
from torchdual.model.combinations import Request, refuse_conflicts
from torchdual.network import current_sites
from torchdual.rows.columns import column_names
from torchdual.rows.rows import Rows

if TYPE_CHECKING:
    from torchdual.estimators.base import DualEstimator

SUPPORTED = (
    *("privacy", "C", "alpha", "penalty", "l1_ratio", "n_agents", "graph", "random_state"),
    *("verbose", "n_jobs", "copy_X", "agents"),
)
"""All other arguments, future ones included, must keep their defaults."""


def fit_privately(
    model: "DualEstimator",
    X: Any,
    y: Any,
    arguments: Mapping[str, Any],
    *,
    columns: Sequence[str] | None = None,
    settings: Mapping[str, object] | None = None,
) -> None:
    """Fit ``model`` under its ``privacy``.

    Args:
        arguments: the further arguments of ``fit``.
        columns: the columns that the rows were made from, if they are not those of ``X``.
        settings: what else all sites must have alike. It must not depend on the rows.
    """
    sites = current_sites()
    sent_before = copy.copy(sites.tally)
    with joint_fit(sites, vars(model).get("_sent_by")):
        with sites.private().together(wait=False):
            spec = model._spec()
            refuse_conflicts(Request(spec, exact_arguments=_exact_arguments(model, arguments)))
            names = list(columns) if columns else column_names(X)
            X = validate_data(
                model, from_torch(X), accept_sparse="csr", ensure_all_finite=False, ensure_min_samples=0, dtype=float
            )
            y = np.asarray(from_torch(y), dtype=object)
            if y.shape[1:] == (1,):
                y = y[:, 0]
        agents: Any = arguments.get("agents")
        options = Options(
            graph=model.graph,
            n_agents=model.n_agents,
            random_state=model.random_state,
            settings={**(settings or {}), **model._settings(has_offset=False)},
        )
        fit = fit_private_model(spec, Rows(X, y, np.ones(X.shape[0]), agents, columns=names), options)
    fit.result.run = sites.tally.since(sent_before)
    model.__dict__.pop("metadata_", None)  # that of an earlier fit tells of its rows
    model._keep(fit)


def _exact_arguments(model: "DualEstimator", arguments: Mapping[str, Any]) -> list[str]:
    changed = [field.name for field in fields(model) if not _is_default(vars(model).get(field.name), field.default)]
    given = [name for name, value in arguments.items() if value is not None]
    return [name for name in changed + given if name not in SUPPORTED]


def _is_default(value: object, default: object) -> bool:
    return value is default or (isinstance(value, str | int | float) and value == default)

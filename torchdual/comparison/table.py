"""``compare``: from the user's arguments to one table."""

import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.base import clone
from sklearn.utils.multiclass import type_of_target
from tqdm.auto import tqdm

from torchdual.checks import one_of, whole_number
from torchdual.comparison import charts
from torchdual.comparison.contenders import BASELINES, CONTENDERS, Contest, Entry
from torchdual.comparison.split import Split
from torchdual.data.site_data import SiteData
from torchdual.errors import InputError
from torchdual.estimators import DualCoxRegressor, DualLogisticRegression, DualRidge
from torchdual.estimators.base import DualEstimator
from torchdual.graph import as_graph
from torchdual.network import alone
from torchdual.threads import computing

NEAR = 0.01
"""A score within this of the pooled model's counts as matching it."""
MOST_PERSONAL = 200
"""The parameters up to which a personal penalty is searched for unasked. That takes some fifty fits of cubic cost."""


@computing()
@torch.no_grad()
def compare(
    shards: Any,
    *,
    validation: Any = None,
    model: Any = None,
    methods: Iterable[str] | None = None,
    rounds: int = 50,
    local_steps: int = 10,
    batch_size: int | None = None,
    participation: float = 1.0,
    seed: int = 0,
    log_dir: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Train one model by several methods on one split, in this process, and return a table with a row for each.

    The columns are the agents' ``mean`` and ``worst`` score, the ``gap`` to the pooled optimum, the run's ``trips``,
    ``bytes`` and ``seconds``, the ``trips_to_match`` and ``bytes_to_match`` the pooled score within 0.01, the ``tuned``
    step or penalty, and the ``tuning_trips``, ``tuning_bytes`` and ``tuning_seconds`` of its search. ``attrs`` holds
    the ``measure``'s name, the ``agent_scores``, and the ``curves`` that ``comparison_plot`` draws.

    Args:
        shards: one ``(X, y)``, ``Dataset`` or ``DataLoader`` for each agent, or what ``read_sites`` returned.
        validation: rows to score on: a list with an entry for each agent, or one for all. By default 30% of each
            agent's rows are held out.
        model: an estimator, which gives the loss, the penalty, the score and the graph. By default
            ``DualLogisticRegression()`` if the targets are classes, and otherwise ``DualRidge()``.
        methods: some of ``"alone"``, ``"pooled"``, ``"fedavg"``, ``"fedprox"``, ``"scaffold"``, ``"dual-fgm"`` and
            ``"personal"``. By default all that can train the ``model``, but the last only if its penalty is given or
            the model has at most 200 parameters.
        rounds: of FedAvg, FedProx and SCAFFOLD. Each gets the step with which it ends at the least training objective.
        local_steps, batch_size, participation: as for ``FedAvg``.
        seed: seeds their draws, and the rows that are held out.
        log_dir: a folder for TensorBoard, in which each method gets a run.
    """
    local = {"local_steps": local_steps, "batch_size": batch_size, "participation": participation, "seed": seed}
    if log_dir and any(any(Path(log_dir, name).glob("events.out.*")) for name in CONTENDERS):
        raise InputError(f"{log_dir} already holds a comparison: choose another folder")
    with alone():
        split = Split.of(shards, validation, whole_number("seed", seed, 0))
        model = _estimator(model, shards, split)
        graph = shards.graph if isinstance(shards, SiteData) else as_graph(model.graph, len(split.judged), seed=seed)
        penalty = model.personal_penalty
        model.set_params(graph=graph, n_agents=graph.n_agents, log_dir=None, verbose=False, personal_penalty=None)
        contest = Contest(model, split, graph, whole_number("rounds", rounds), local, penalty or "auto")
        pooled, names = contest.pooled(), _methods(methods, contest)
        entries = {name: CONTENDERS[name](contest) for name in tqdm(names, "methods", leave=False, disable=None)}

    curves = {name: _curve(entry) for name, entry in entries.items()}
    rows = {name: _row(entry, curves[name], _curve(pooled)["mean"][0] - NEAR) for name, entry in entries.items()}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
    scores = {name: entry.curve[-1].scores for name, entry in entries.items()}
    table.attrs.update(measure=model._family().score_name, agent_scores=scores, curves=curves)
    if log_dir:
        charts.log_curves(table, log_dir)
    return table


def _estimator(model: Any, shards: Any, split: Split) -> Any:
    if model is None:
        if isinstance(shards, SiteData):
            return DualLogisticRegression() if shards.schema.target.classes else DualRidge()
        y = split.training.y
        # Measurements may be whole numbers too, but then few of them repeat.
        are_classes = y.ndim == 1 and len(np.unique(y)) ** 2 <= max(len(y), 100)
        is_numeric = y.dtype.kind in "iuf" and not (are_classes and type_of_target(y) != "continuous")
        return DualRidge() if is_numeric else DualLogisticRegression()
    if not isinstance(model, DualEstimator):
        raise InputError(f"model must be an estimator of torchdual, such as DualRidge(), not a {type(model).__name__}")
    if isinstance(model, DualCoxRegressor) or hasattr(model, "cv") or model.site_effects:
        raise InputError(
            "compare takes one given model that all agents share: no Cox model, whose agents are its strata, no site "
            "effects, and no cross-validated estimator"
        )
    if model.privacy is not None:
        raise InputError("a comparison trains many times without noise, so it cannot be private: leave out privacy=")
    return clone(model)


def _methods(methods: Iterable[str] | None, contest: Contest) -> list[str]:
    obstacles = dict.fromkeys(BASELINES, "an L1 penalty") if contest.objective.l1 else {}
    if not contest.model._family().takes_personal_parameters:
        obstacles["personal"] = f"a {type(contest.model).__name__}"
    if methods is None:
        is_slow = contest.personal_penalty == "auto" and contest.objective.dim > MOST_PERSONAL
        return [name for name in CONTENDERS if name not in obstacles and not (name == "personal" and is_slow)]
    if not (names := list(dict.fromkeys([methods] if isinstance(methods, str) else methods))):
        raise InputError("methods is empty: name some, or leave it out for all")
    for name in names:
        if one_of("a method", name, CONTENDERS) in obstacles:
            raise InputError(f"the method {name!r} does not go with {obstacles[name]}: leave it out")
    return names


def _curve(entry: Entry) -> dict[str, list[float]]:
    """Agents without a score are left out of the mean and the worst."""
    scores = pd.DataFrame([point.scores for point in entry.curve], dtype=float)
    costs = {"trips": [point.trips for point in entry.curve], "bytes": [point.bytes for point in entry.curve]}
    return {**costs, "mean": scores.mean(axis=1).tolist(), "worst": scores.min(axis=1).tolist()}


def _row(entry: Entry, curve: dict[str, list[float]], target: float) -> dict[str, float]:
    # A curve may touch the target by luck, so it matches only from where it stays there.
    stays = np.minimum.accumulate(curve["mean"][::-1])[::-1] >= target
    last = {name: values[-1] for name, values in curve.items()}
    return {
        "mean": last["mean"],
        "worst": last["worst"],
        "gap": entry.gap,
        "trips": last["trips"],
        "bytes": last["bytes"],
        "seconds": entry.seconds,
        **{f"{cost}_to_match": curve[cost][stays.argmax()] if stays[-1] else math.nan for cost in ("trips", "bytes")},
        "tuned": entry.tuned,
        **dict(zip(("tuning_trips", "tuning_bytes", "tuning_seconds"), entry.tuning, strict=True)),
    }

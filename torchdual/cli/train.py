"""``torchdual train``. The same code runs in one process and at each of many sites."""

import secrets
from argparse import Namespace
from pathlib import Path
from typing import Any

from torchdual.cli import output
from torchdual.cli.inputs import RANK, Inputs, localize, read_inputs
from torchdual.cli.models import build_estimator, choose_model
from torchdual.cli.report import compare_sites, describe_sites, own_score, pooled_scores
from torchdual.cli.run_flags import claim_folder, fit_options
from torchdual.data import limits
from torchdual.estimators import save
from torchdual.network import Sites, current_sites
from torchdual.text import counted

SHARED_FLAGS = (
    *("target", "positive", "drop", "categorical", "site_column", "weight_column", "scale", "missing"),
    *("model", "C", "alpha", "l1_ratio", "class_weight", "no_intercept"),
    *("split", "concentration", "seed", "holdout", "report", "solver", "tol", "max_rounds", "no_share_hessians"),
)
"""Sites may differ in the others: their paths, and how their files are written."""
REPORTED_AGENTS = range(2, 33)
COPIES = 16
"""About how many vectors of the model's size an agent holds."""


def run(arguments: Namespace) -> int:
    sites = current_sites()
    arguments.out = arguments.out and localize(arguments.out, sites)
    claim_folder(arguments)
    flags = {
        f"{'-' if name == 'C' else '--'}{name.replace('_', '-')}": getattr(arguments, name) for name in SHARED_FLAGS
    }
    sites.agree({**flags, "--test": arguments.test and ("its own" if RANK in arguments.test else "a shared file")})
    inputs = read_inputs(arguments, sites)
    data, graph = inputs.data, inputs.graph
    rows, target = data.training, data.schema.target
    with sites.together(wait=False):
        name = choose_model(arguments, target)
        model = build_estimator(arguments, name, target)
        model.set_params(graph=graph, n_agents=graph.n_agents, log_dir=arguments.out)
        _require_room(inputs, len(sites.block(graph.n_agents)))
    n_rows, speaks = sum(sites.meet(len(rows))), sites.rank == 0
    if speaks and not arguments.json:
        output.say(
            *data.notes,
            f"model: {name}{'' if arguments.model else ' (see --model)'}",
            f"{counted(n_rows, 'row')} of {counted(rows.X.shape[1], 'feature')} on {graph}",
            "",
        )

    unseen = data.held_out if inputs.test is None else inputs.test
    validation = (unseen.X, unseen.y) if len(unseen) else None
    try:
        model.fit(rows.X, rows.y, rows.weights, agents=rows.agents, validation=validation, **fit_options(arguments))
    except KeyboardInterrupt:
        if not hasattr(model, "n_iter_"):  # otherwise the run ended in order, and its model is saved and reported
            raise
    _save(model, inputs, arguments.out, sites)

    result, measure = model.result_, "accuracy" if target.classes else "R²"
    if arguments.test and RANK not in arguments.test:  # every site holds the same test rows
        train_score, test_score = *pooled_scores(model, [rows], sites), own_score(model, unseen)
    else:
        train_score, test_score = pooled_scores(model, [rows, unseen], sites)
    scores = {"train_score": train_score, "test_score": test_score}
    if speaks and not arguments.json:
        output.say(*output.describe(result).splitlines())
        output.say(*(f"{key[:-6]} {measure} {score:.3f}" for key, score in scores.items() if score is not None))
    wanted = graph.n_agents in REPORTED_AGENTS if arguments.report is None else arguments.report
    entries = None
    if wanted and result.status not in ("interrupted", "non_finite"):
        entries = compare_sites(model, inputs, sites, held_out=bool(arguments.holdout))
    if speaks and arguments.json:
        about = {"model": name, "rows": n_rows, "n_features": rows.X.shape[1], "n_agents": graph.n_agents}
        about.update(classes=target.classes, features=data.schema.feature_names, sites=entries, notes=data.notes)
        output.print_json({**output.summarize(result), **scores, **about})
    elif speaks and entries:
        output.say(*describe_sites(entries, f"{measure} on {_scored_rows(arguments)}"))
    return output.exit_code(result, explain=speaks)


def _scored_rows(arguments: Namespace) -> str:
    if arguments.test or arguments.holdout:
        return arguments.test or "each site's held-out rows"
    return "each site's training rows, which flatters a site alone (see --holdout)"


def _require_room(inputs: Inputs, own_agents: int) -> None:
    classes, (n_rows, width) = len(inputs.data.schema.target.classes or ()), inputs.data.training.X.shape
    outputs = classes if classes > 2 else 1
    limits.require_memory(
        8 * outputs * (COPIES * own_agents * (width + 1) + 4 * n_rows),
        f"training {counted(own_agents, 'agent')} with {outputs * width:,} coefficients each",
        "use fewer agents or features, or spread the agents over more hosts",
    )


def _save(model: Any, inputs: Inputs, folder: str | None, sites: Sites) -> None:
    """Write the model once into every folder. Sites learn that they share one from the marks they leave in it."""
    token = sites.share(secrets.token_hex(8))[0]
    marks = [Path(folder or "", f".site-{token}-{rank}") for rank in range(sites.rank + 1)]
    try:
        with sites.together():
            if folder:
                marks[-1].touch()
        with sites.together():
            if folder and not any(mark.exists() for mark in marks[:-1]):
                save(model, folder, metadata={"schema": inputs.data.schema.to_json(), "sites": inputs.names})
    finally:
        marks[-1].unlink(missing_ok=True)

"""``torchdual train``. The same code runs in one process and at each of many sites."""

import secrets
import warnings
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torchdual.cli import output
from torchdual.cli.arguments import dialect
from torchdual.cli.failures import say
from torchdual.cli.models import build_estimator, choose_model, wants_classifier
from torchdual.cli.run_flags import claim_folder, fit_options
from torchdual.cli.wording import as_flags
from torchdual.data.schema import DataWarning
from torchdual.data.site_data import RANK, SiteData, localize, read_sites
from torchdual.estimators import save
from torchdual.estimators.gain import CUT_SHORT, SiteGain, gain_from_joining
from torchdual.estimators.scoring import score_sites
from torchdual.network import Sites, current_sites, using

MODEL_FLAGS = (
    *("model", "C", "alpha", "l1_ratio", "class_weight", "no_intercept"),
    *("report", "solver", "oracle", "mixing", "tol", "max_rounds", "no_share_hessians"),
)
"""All sites must give these alike."""
DATA_FLAGS = (
    *("target", "drop", "categorical", "site_column", "weight_column", "scale"),
    *("graph", "split", "concentration", "seed", "holdout", "test"),
)
"""``read_sites`` takes these under the same names."""
REPORTED_AGENTS = range(2, 33)


def run(arguments: Namespace, sites: Sites | None = None) -> int:
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # they are printed after the notes
        data = _read(arguments, current_sites() if sites is None else sites)
    sites, graph, rows, target = data.sites, data.graph, data.training, data.schema.target
    with sites.together():
        name = choose_model(arguments, target)
        model = build_estimator(arguments, name, target)
        model.set_params(graph=graph, n_agents=graph.n_agents, log_dir=arguments.out)
    speaks, notes = sites.rank == 0, [as_flags(note) for note in data.notes]
    if speaks and not arguments.json:
        output.say(*notes, f"model: {name}{'' if arguments.model else ' (see --model)'}", repr(data), "")
    if speaks or any(RANK in path for path in [*arguments.files, arguments.test or ""]):
        for warning in data.warnings:
            say(f"warning: {warning}")

    validation = (data.unseen.X, data.unseen.y) if len(data.unseen) else None
    try:
        with using(sites):
            model.fit(rows.X, rows.y, rows.weights, agents=rows.agents, validation=validation, **fit_options(arguments))
    except KeyboardInterrupt:
        if not hasattr(model, "n_iter_"):  # otherwise the run ended in order, and its model is saved and reported
            raise
    _save(model, data, arguments.out)

    result, measure = model.result_, "accuracy" if target.classes else "R²"
    scores = score_sites(model, data)._asdict()
    if speaks and not arguments.json:
        output.say(*output.describe(result).splitlines())
        output.say(*(f"{part} {measure} {score:.3f}" for part, score in scores.items() if score is not None))
    wanted = graph.n_agents in REPORTED_AGENTS if arguments.report is None else arguments.report
    gains = gain_from_joining(model, data) if wanted and result.status not in ("interrupted", "non_finite") else None
    if speaks and arguments.json:
        about = {"model": name, "rows": data.n_rows, "n_features": rows.X.shape[1], "n_agents": graph.n_agents}
        about.update(classes=target.classes, features=data.schema.feature_names)
        about.update(sites=[asdict(gain) for gain in gains] if gains else None, notes=notes)
        about.update(warnings=[as_flags(warning) for warning in data.warnings])
        output.print_json({**output.summarize(result), **{f"{part}_score": scores[part] for part in scores}, **about})
    elif speaks and gains:
        output.say("", f"{measure} on {_scored_rows(arguments)}", *_describe_gains(gains))
    sites.share()  # none reports success before all have finished
    return output.exit_code(result, explain=speaks)


def _read(arguments: Namespace, sites: Sites) -> SiteData:
    arguments.out = arguments.out and localize(arguments.out, sites)
    claim_folder(arguments, sites)
    flags = {f"{'-' if name == 'C' else '--'}{name.replace('_', '-')}": name for name in MODEL_FLAGS}
    sites.agree({flag: getattr(arguments, name) for flag, name in flags.items()})
    return read_sites(
        arguments.files,
        **{name: getattr(arguments, name) for name in DATA_FLAGS},
        positive=[value for word in arguments.positive for value in word.split(",")],
        classify=wants_classifier(arguments),
        n_agents=arguments.agents,
        sites=sites,
        **dialect(arguments),
    )


def _describe_gains(gains: list[SiteGain]) -> list[str]:
    table = [["site", "rows", "scored", "alone", "joint", "gain", ""]]
    for entry in gains:
        scores = ["-" if score is None else f"{score:.3f}" for score in (entry.alone_score, entry.joint_score)]
        gain = "-" if entry.gain is None else f"{entry.gain:+.3f}"
        remark = "" if entry.alone_status == "converged" else f"({entry.alone_status.replace('_', ' ')})"
        table.append([entry.site, f"{entry.rows:,}", f"{entry.scored_rows:,}", *scores, gain, remark])
    footnote = "cut short: the fits alone get no more time than the joint fit took, so such a score may be too low"
    return [*output.tabulate(table), *[footnote] * any(entry.alone_status == CUT_SHORT for entry in gains)]


def _scored_rows(arguments: Namespace) -> str:
    if arguments.test or arguments.holdout:
        return arguments.test or "each site's held-out rows"
    return "each site's training rows, which flatters a site alone (see --holdout)"


def _save(model: Any, data: SiteData, folder: str | None) -> None:
    """Write the model once into every folder. Sites learn that they share one from the marks they leave in it."""
    sites = data.sites
    token = sites.share(secrets.token_hex(8))[0]
    marks = [Path(folder or "", f".site-{token}-{rank}") for rank in range(sites.rank + 1)]
    try:
        with sites.together():
            if folder:
                marks[-1].touch()
        with sites.together():
            if folder and not any(mark.exists() for mark in marks[:-1]):
                save(model, folder, metadata=data.metadata)
    finally:
        marks[-1].unlink(missing_ok=True)

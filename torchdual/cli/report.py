"""What ``torchdual train`` says of a fitted model."""

from argparse import Namespace
from dataclasses import asdict
from typing import Any

from torchdual.cli import output, personal
from torchdual.cli.wording import as_flags
from torchdual.data.site_data import SiteData
from torchdual.estimators.caveats import describe_model
from torchdual.estimators.gain import CUT_SHORT, SiteGain
from torchdual.estimators.scoring import Scores
from torchdual.text import listing


def describe_fit(model: Any, data: SiteData, scores: Scores) -> list[str]:
    lines = output.describe(model.result_, simulated=data.sites.size == 1).splitlines()
    if data.sites.names:
        absent = f", and not {listing(data.sites.absent, 50)}" if data.sites.absent else ""
        masks = "masked" if data.sites.masked else "not masked"
        lines.append(f"it covers the rows of {listing(data.sites.names, 50)}{absent}; sums were {masks}")
    if left_out := _left_out(model, data):
        lines.append(f"left out, as their totals would single out a few rows: {listing(left_out, 50)}")
    if data.schema.event is not None:
        lines.append(f"it has {model.n_events_:,.10g} events, where {describe_model(model)['event']}")
    if chosen := _chosen(model):
        lines.append("cross-validation chose " + ", ".join(f"{name} {value:.4g}" for name, value in chosen.items()))
    lines += personal.describe(model)
    figures, auc = scores._asdict(), "mean of the sites' AUCs" if data.sites.masked else "AUC"
    score_name = model._family().score_name
    for part in ("train", "test"):
        named = {
            score_name: figures[part],
            "log-loss": figures[f"{part}_log_loss"],
            auc: figures[f"{part}_auc"],
        }
        if shown := [f"{name} {value:.3f}" for name, value in named.items() if value is not None]:
            lines.append(f"{part} {', '.join(shown)}")
    return lines


def _left_out(model: Any, data: SiteData) -> list[Any]:
    """The features that the guards have left out, by name, or by their place from 0 if they have none."""
    names = data.schema.feature_names
    return [names[place] if names else place for place in model.left_out_]


def _chosen(model: Any) -> dict[str, float] | None:
    return {**model._chosen_penalty(), "score": model.best_score_} if hasattr(model, "best_score_") else None


def describe_gains(arguments: Namespace, measure: str, gains: list[SiteGain]) -> list[str]:
    table = [["site", "rows", "scored", "alone", "joint", "gain", ""]]
    for entry in gains:
        scores = ["-" if score is None else f"{score:.3f}" for score in (entry.alone_score, entry.joint_score)]
        gain = "-" if entry.gain is None else f"{entry.gain:+.3f}"
        remark = "" if entry.alone_status == "converged" else f"({entry.alone_status.replace('_', ' ')})"
        table.append([entry.site, f"{entry.rows:,}", f"{entry.scored_rows:,}", *scores, gain, remark])
    footnote = "cut short: the fits alone get no more time than the joint fit took, so such a score may be off"
    cut_short = any(entry.alone_status == CUT_SHORT for entry in gains)
    return ["", f"{measure} on {_scored_rows(arguments)}", *output.tabulate(table), *[footnote] * cut_short]


def _scored_rows(arguments: Namespace) -> str:
    if arguments.test or arguments.holdout:
        return arguments.test or "each site's held-out rows"
    return "each site's training rows, which flatters a site alone (see --holdout)"


def as_json(model: Any, name: str, data: SiteData, scores: Scores, gains: list[SiteGain] | None) -> dict[str, Any]:
    figures = {key if "_" in key else f"{key}_score": value for key, value in scores._asdict().items()}
    return {
        **output.summarize(model.result_),
        **figures,
        "model": name,
        "rows": data.n_rows,
        "n_features": data.training.X.shape[1],
        "n_agents": data.graph.n_agents,
        "masked": data.sites.masked,
        "classes": data.schema.target.classes,
        "positive_class": describe_model(model)["positive_class"],
        "events": getattr(model, "n_events_", None),
        "rows_dropped": data.rows_dropped,
        "features": data.schema.feature_names,
        "left_out": _left_out(model, data),
        "cv": _chosen(model),
        **personal.as_json(model),
        "sites": [asdict(gain) for gain in gains] if gains else None,
        "notes": [as_flags(note) for note in data.notes],
        "warnings": [as_flags(warning) for warning in data.warnings],
    }

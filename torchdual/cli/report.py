"""Scores pooled over sites, and what each agent gained by joining."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier

from torchdual.cli import output
from torchdual.cli.inputs import Inputs
from torchdual.data.dataset import Rows
from torchdual.errors import ConvergenceWarning
from torchdual.network import Sites, alone

ALONE_TOL = 1e-6
"""Enough for the three digits of a score."""


def own_score(model: Any, rows: Rows) -> float | None:
    """The accuracy or R² on ``rows``. None without rows."""
    return _score([_tally(model, rows)], is_classifier(model))


def pooled_scores(model: Any, samples: Sequence[Rows], sites: Sites) -> list[float | None]:
    """The score of each sample, together with its like at all other ``sites``. Collective."""
    tallies = sites.meet([_tally(model, rows) for rows in samples])
    return [_score(sample, is_classifier(model)) for sample in zip(*tallies, strict=True)]


def _tally(model: Any, rows: Rows) -> list[float]:
    """The count and the summed error, and for numbers their mean and summed squared deviation."""
    predicted, y = model.predict(rows.X) if len(rows) else rows.y, rows.y
    if is_classifier(model) or not len(y):
        return [len(y), int(np.sum(predicted != y)), 0, 0]
    return [len(y), float(np.square(predicted - y).sum()), float(y.mean()), float(len(y) * y.var())]


def _score(tallies: Sequence[Sequence[float]], classes: bool) -> float | None:
    counts, errors, means, squares = np.array(tallies, dtype=float).T
    if not counts.sum():
        return None
    if classes:
        return float((counts.sum() - errors.sum()) / counts.sum())
    spread = squares.sum() + counts @ (means - counts @ means / counts.sum()) ** 2
    return float(1 - errors.sum() / spread) if spread else None


def compare_sites(model: Any, inputs: Inputs, sites: Sites, *, held_out: bool) -> list[dict[str, Any]]:
    """For every agent, the scores of a model of its rows alone and of the joint ``model``. Collective."""
    entries = []
    for agent in sites.block(inputs.graph.n_agents):
        own, spare = (rows[rows.agents == agent] for rows in (inputs.data.training, inputs.data.held_out))
        judged = inputs.test if inputs.test is not None else spare if held_out else own
        score, status = _alone(model, own, judged)
        entries.append(
            {
                "site": inputs.names[agent],
                "rows": len(own),
                "scored_rows": len(judged),
                "alone_score": score,
                "alone_status": status,
                "joint_score": own_score(model, judged),
            }
        )
    return [entry for theirs in sites.share(entries) for entry in theirs]


def _alone(joint: Any, own: Rows, judged: Rows) -> tuple[float | None, str]:
    """The score on ``judged`` of the joint model's settings trained on ``own``, and how that training ended."""
    weights = getattr(joint, "class_weight", None)
    ignored = [label for label, weight in weights.items() if not weight] if isinstance(weights, dict) else []
    own = own[(own.weights > 0) & ~np.isin(own.y, ignored)]
    if not len(own) or not len(judged):
        return None, "no_rows"
    if is_classifier(joint) and (own.y == own.y[0]).all():
        return float(np.mean(judged.y == own.y[0])), "one_class"
    model = clone(joint).set_params(
        graph="ring", n_agents=1, tol=max(joint.tol, ALONE_TOL), max_rounds=None, log_dir=None, verbose=False
    )
    with alone(), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the status is reported
        model.fit(own.X, own.y, own.weights)
    if model.result_.status == "interrupted":
        raise KeyboardInterrupt
    finite = math.isfinite(model.result_.objective)
    return own_score(model, judged) if finite else None, str(model.result_.status)


def describe_sites(entries: list[dict[str, Any]], title: str) -> list[str]:
    table = [["site", "rows", "scored", "alone", "joint", "gain", ""]]
    for entry in entries:
        own, joint, status = entry["alone_score"], entry["joint_score"], entry["alone_status"]
        scores = ["-" if score is None else f"{score:.3f}" for score in (own, joint)]
        gain = "-" if own is None or joint is None else f"{joint - own:+.3f}"
        remark = "" if status == "converged" else f"({status.replace('_', ' ')})"
        table.append([entry["site"], f"{entry['rows']:,}", f"{entry['scored_rows']:,}", *scores, gain, remark])
    return ["", title, *output.tabulate(table)]

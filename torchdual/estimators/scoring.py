"""Scores over the rows of all sites, from a few totals."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from torchdual.data.site_data import SiteData
from torchdual.estimators.plain_shards import ShardData, as_data
from torchdual.network import Sites, cells, using
from torchdual.network.dialogue import Dialogue, named
from torchdual.rows import disclosure_guard
from torchdual.rows.rows import Rows


class Scores(NamedTuple):
    """With each row counted once, and None where there is none.

    A score is the estimator's own: accuracy, R², D², or the concordance of pairs within each agent. The log-loss is
    for logistic models, and the AUC for two classes. Under masks the AUC is the mean of the sites' own AUCs, weighted
    by their numbers of pairs of a negative and a positive row.
    """

    train: float | None
    test: float | None
    """On the test file, or else the held-out rows."""
    train_log_loss: float | None = None
    test_log_loss: float | None = None
    train_auc: float | None = None
    test_auc: float | None = None


def score_sites(model: Any, data: SiteData | Sequence[Any], validation: Any = None) -> Scores:
    """The scores of a fitted ``model`` on the rows of all sites. Every site calls this.

    Args:
        data: what ``read_sites`` returned, or a list with the training shard of each of this site's agents.
        validation: beside such a list, one more of shards to test on, or a single ``(X, y)``.
    """
    return _score(model, as_data(model, data, validation))


def _score(model: Any, data: SiteData | ShardData) -> Scores:
    parts = {"train": _as_trained(model, data.training, data.sites)}
    if data.holdout or data.test is not None:
        # Rows that every site holds count once.
        is_copy, is_few = data.shared_test and data.sites.rank > 0, cells.is_short(len(data.unseen), data.sites)
        if is_few:
            disclosure_guard.warn("this site's few test rows are not in the pooled scores", data.sites)
        parts["test"] = data.unseen[np.full(len(data.unseen), False)] if is_copy or is_few else data.unseen
    with np.errstate(all="ignore"), using(data.sites):
        judged = data.sites.settle(*(named(f"scores:{part} ", _judge(model, rows)) for part, rows in parts.items()))
    found: dict[str, float | None] = {"test": None}
    for part, figures in zip(parts, judged, strict=True):
        found.update({f"{part}_{name}".removesuffix("_score"): value for name, value in figures.items()})
    return Scores(**found)


def _as_trained(model: Any, rows: Rows, sites: Sites) -> Rows:
    """The training ``rows``, such that their scores less the objective cannot be those of a few of them."""
    rows = replace(rows, y=model._merges.apply(rows.y))
    return rows[rows.weights > 0] if cells.is_short((rows.weights == 0).sum(), sites) else rows


def local_score(model: Any, rows: Rows) -> float | None:
    """Return the estimator's score on ``rows`` alone, or None without rows."""
    with np.errstate(all="ignore"):
        return _if_finite(model._family().local_score(_decide(model, rows), _as_scored(model, rows)))


def _judge(model: Any, rows: Rows) -> Dialogue[dict[str, float | None]]:
    figures = yield from model._family().pooled_scores(_decide(model, rows), _as_scored(model, rows))
    return {name: _if_finite(value) for name, value in figures.items()}


def _as_scored(model: Any, rows: Rows) -> Rows:
    """Return ``rows`` as a family scores them: each counted once, and with the numbers of classes for labels."""
    if not model._family().weights_are_trials:
        rows = replace(rows, weights=np.ones(len(rows)))
    if not hasattr(model, "classes_"):
        return rows
    numbers = np.full(len(rows), -1)
    is_known = np.isin(rows.y, model.classes_)
    if is_known.any():
        numbers[is_known] = np.searchsorted(model.classes_, rows.y[is_known])
    return replace(rows, y=numbers)


def _decide(model: Any, rows: Rows) -> np.ndarray:
    """``(rows, outputs)``: the model's scores."""
    is_named = hasattr(model, "feature_names_in_") and not sp.issparse(rows.X)  # the columns are in its order by now
    X = pd.DataFrame(rows.X, columns=model.feature_names_in_) if is_named else rows.X
    scores = model._scores(X, rows.offsets, rows.agents) if len(rows) else np.zeros(0)
    return scores.reshape(-1, len(np.atleast_2d(model.coef_)))


def _if_finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None

"""Scores over the rows of all sites, from a few totals."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from torchdual.data.dataset import Examples
from torchdual.data.site_data import SiteData
from torchdual.network import Sites


class Scores(NamedTuple):
    """With each row counted once, and None where there is none.

    A score is the estimator's own: accuracy, R², D², or the concordance of pairs within each agent. The log-loss is
    for logistic models, and the AUC for two classes.
    """

    train: float | None
    test: float | None
    """On the test file, or else the held-out rows."""
    train_log_loss: float | None = None
    test_log_loss: float | None = None
    train_auc: float | None = None
    test_auc: float | None = None


def score_sites(model: Any, data: SiteData) -> Scores:
    """The scores of a fitted ``model`` on what ``read_sites`` read at all sites. Every site calls this."""
    # Rows that every site holds count once.
    unseen = data.unseen[np.full(len(data.unseen), False)] if data.shared_test and data.sites.rank else data.unseen
    found: dict[str, float | None] = {"test": None}
    for part, rows in {
        "train": data.training,
        **({"test": unseen} if data.holdout or data.test is not None else {}),
    }.items():
        found.update(
            {f"{part}_{name}".removesuffix("_score"): value for name, value in _judge(model, rows, data.sites).items()}
        )
    return Scores(**found)


def own_score(model: Any, rows: Examples) -> float | None:
    """The estimator's score on ``rows``. None without rows."""
    return _judge(model, rows, Sites())["score"]


def _judge(model: Any, rows: Examples, sites: Sites) -> dict[str, float | None]:
    def pool(part: Any) -> np.ndarray:
        return sites.sum(torch.tensor(np.asarray(part, dtype=float))).numpy()

    outputs = len(np.atleast_2d(model.coef_))
    scores = model._scores(rows.X, rows.offsets).reshape(-1, outputs) if len(rows) else np.zeros((0, outputs))
    with np.errstate(all="ignore"):
        figures = model._judge(scores, rows, pool)
    return {name: float(value) if math.isfinite(value) else None for name, value in figures.items()}

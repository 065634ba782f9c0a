"""Scores over the rows of all sites, from a few totals of each."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import is_classifier

from torchdual.data.dataset import Examples
from torchdual.data.site_data import SiteData


class Scores(NamedTuple):
    """Accuracy for a classifier and R² for a regressor, with each row counted once. None where there is none."""

    train: float | None
    test: float | None
    """On the test file, or else the held-out rows."""


def score_sites(model: Any, data: SiteData) -> Scores:
    """The scores of a fitted ``model`` on what :func:`read_sites` read at all sites. Every site calls this."""
    # Rows that every site holds count once.
    unseen = data.unseen[np.full(len(data.unseen), False)] if data.shared_test and data.sites.rank else data.unseen
    tallies = data.sites.share([_tally(model, rows) for rows in (data.training, unseen)])
    return Scores(*(_score(sample, is_classifier(model)) for sample in zip(*tallies, strict=True)))


def own_score(model: Any, rows: Examples) -> float | None:
    """The accuracy or R² on ``rows``. None without rows."""
    return _score([_tally(model, rows)], is_classifier(model))


def _tally(model: Any, rows: Examples) -> list[float]:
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

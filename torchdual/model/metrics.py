"""Scores that can be pooled by a sum. Each is a site's tally, and what the summed tallies mean. Higher is better."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit, log_softmax

from torchdual.network import Sites
from torchdual.network.dialogue import Dialogue, total
from torchdual.objectives.linear.classification import best_class, ordered_pairs

BINS = 4096
"""Of the histograms behind the AUC of sites without masks. Scores in one bin count as tied."""


Case = tuple[np.ndarray, np.ndarray, np.ndarray]
"""``(rows, outputs)`` scores, targets or class numbers, and weights."""


class Metric(NamedTuple):
    tally: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    """From a case."""
    result: Callable[[np.ndarray], float]
    by_rank: bool = False
    """Whether only the order of the scores matters. The tally then gets them with mean 0 and deviation 1."""

    def pooled(self, cases: Callable[[], Iterable[Case]]) -> Dialogue[np.ndarray]:
        """The score of each case over all sites, in one sum or two."""
        own = cases()
        if self.by_rank:
            weight, first, second = (
                yield from total("score moments", [w @ u[:, -1:] ** [0, 1, 2] for u, _, w in own])
            ).T
            means = first / np.maximum(weight, 1e-300)
            spreads = np.sqrt(np.maximum(second / np.maximum(weight, 1e-300) - means**2, 1e-16 * means**2 + 1e-300))
            own = (((u - mean) / spread, y, w) for (u, y, w), mean, spread in zip(cases(), means, spreads, strict=True))
        tallies = yield from total("score tallies", [self.tally(*case) for case in own])
        return np.array([self.result(tally) for tally in tallies])


def ratio(totals: np.ndarray) -> float:
    return totals[0] / totals[1] if totals[1] else np.nan


def mean_of(of: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Metric:
    return Metric(lambda u, y, w: np.array([w @ of(u, y), w.sum()]), ratio)


def _log_likelihoods(scores: np.ndarray, y: np.ndarray) -> np.ndarray:
    if scores.shape[1] == 1:
        return log_expit(scores[:, 0] * (2 * y - 1))
    return log_softmax(scores, 1)[np.arange(len(y)), y]


def _histograms(scores: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    # The bins are finest near the mean, and reach a hundred deviations.
    bins = ((np.arcsinh(8 * scores[:, -1]) / 15 + 0.5) * BINS).clip(0, BINS - 1).astype(int)
    return np.bincount(y * BINS + bins, weights, 2 * BINS).astype(float)


def _area(histograms: np.ndarray) -> float:
    negative, positive = histograms.reshape(2, -1)
    pairs = negative.sum() * positive.sum()
    return positive @ (negative.cumsum() - negative / 2) / pairs if pairs else np.nan


def metric_for(name: str, sites: Sites) -> Metric:
    """The metric ``name`` as these ``sites`` can pool it.

    The AUC is exact in one process. Histograms would give rows away, one to a bin, so under masks only pairs of rows
    of the same site count: that is the mean of the sites' own AUCs, weighted by their pairs.
    """
    if name == "roc_auc" and sites.size > 1 and not sites.masked:
        return Metric(_histograms, _area, by_rank=True)
    return (FOR_CLASSES | FOR_NUMBERS)[name]


def _squares(scores: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The targets should be near zero on average, or their spread loses digits."""
    return np.concatenate([weights @ part for part in (np.ones_like(y), y, y**2, (scores - y) ** 2)])


def _r2(totals: np.ndarray) -> float:
    weight, first, second, errors = totals.reshape(4, -1)
    with np.errstate(all="ignore"):
        spread = second - first**2 / weight
        return (
            float(np.where(spread > 1e-14 * second, 1 - errors / spread, errors == 0).mean())
            if weight.all()
            else np.nan
        )


FOR_CLASSES = {
    "accuracy": mean_of(lambda u, y: best_class(u) == y),
    "neg_log_loss": mean_of(_log_likelihoods),
    "roc_auc": Metric(ordered_pairs, ratio),
}
FOR_NUMBERS = {
    "r2": Metric(_squares, _r2),
    "neg_mean_squared_error": mean_of(lambda u, y: -np.square(u - y).mean(1)),
    "neg_mean_absolute_error": mean_of(lambda u, y: -abs(u - y).mean(1)),
}

"""Counts, amounts and both at once: the Poisson, gamma and Tweedie families with a log link."""

import math

import numpy as np
import torch
from scipy.special import xlogy
from torch import Tensor

from torchdual.checks import one_of
from torchdual.model.at_optimum import AtOptimum
from torchdual.model.family import MEAN_DEVIANCE, Family, Figures
from torchdual.model.metrics import FOR_NUMBERS, Metric
from torchdual.network import Sites
from torchdual.network.dialogue import Dialogue, total
from torchdual.objectives.linear.families import HalfDeviance, Tweedie, require_in_range
from torchdual.objectives.personal.marginal import Laplace
from torchdual.rows.agreement import AgreedRows

POISSON, GAMMA = 1.0, 2.0
SCIKIT_LEARNS_DEVIANCES = {POISSON: ["neg_mean_poisson_deviance"], GAMMA: ["neg_mean_gamma_deviance"]}


class LogLinear(HalfDeviance, Family):
    """Targets whose variance is a ``power`` of their mean, from 1 for Poisson counts to 2 for gamma amounts.

    Poisson's dispersion is 1. That of the others is Pearson's estimate.
    """

    infinite_effect_cause = "no count above zero"

    def __init__(self, power: float) -> None:
        super().__init__(power)
        self.needs = Tweedie.needs_for(power)
        self.ratio = "mean ratio"
        if power == POISSON:
            self.ratio = "rate ratio"
            self.random_effects = Laplace
            self.may_overdisperse = True

    def mean(self, scores: np.ndarray) -> np.ndarray:
        return np.exp(scores)

    def link(self, means: np.ndarray) -> np.ndarray:
        return np.log(means)

    def check_targets(self, y: np.ndarray) -> None:
        require_in_range(y, self.power, "row {}".format)

    def doubts(self, y: np.ndarray, offsets: np.ndarray | None) -> list[str]:
        if offsets is None or not _look_like_exposures(offsets.ravel(), y):
            return []
        return [
            f"the offsets, from {offsets.min():g} to {offsets.max():g}, look like exposures without their logarithm: "
            "take it, or for a file give `exposure_column=` in place of `offset_column=`"
        ]

    def mean_loss(self, facts: AgreedRows, intercept: bool) -> Tweedie:
        return Tweedie(facts, self.power, intercept=intercept)

    def information(self, fit: AtOptimum) -> Tensor | None:
        if self.power == POISSON:
            return None
        return fit.hessian_for(((2 - self.power) * fit.scores).exp())

    def weights_and_events(self, fit: AtOptimum) -> tuple[Tensor, Tensor | None]:
        events = fit.targets[:, 0] if self.power == POISSON else None
        return fit.counted_weights, events

    def likelihood_totals(self, fit: AtOptimum) -> Tensor:
        y = fit.targets
        means = fit.scores.exp()
        residuals = (y - means).square() / means**self.power
        # The part of the log-likelihood that does not depend on the model.
        if self.power == POISSON:
            constants = torch.xlogy(y, y) - y - torch.lgamma(y + 1)
        else:
            constants = torch.xlogy(y > 0, y)
        return torch.cat([fit.twice_the_loss()[None], fit.weights[:, 0] @ torch.cat([residuals, constants], 1)])

    def figures(self, totals: list[float], n: float, p: int, log_weights: float) -> Figures:
        deviance, pearson, constant = totals
        if self.power == POISSON:
            return Figures(deviance, deviance - 2 * constant + 2 * p, 1.0, pearson)
        dispersion = pearson / (n - p) if n > p else math.nan
        if self.power != GAMMA or not dispersion > 0 or log_weights:
            return Figures(deviance, math.nan, dispersion, pearson)  # these totals do not give the density
        shape = 1 / dispersion
        log_likelihood = n * (shape * (math.log(shape) - 1) - math.lgamma(shape)) - shape * deviance / 2 - constant
        return Figures(deviance, 2 * (p - log_likelihood), dispersion, pearson)

    def null_scores(self, y: np.ndarray, weights: np.ndarray, offsets: np.ndarray) -> Dialogue[np.ndarray]:
        """The best intercept beside the offsets has a closed form."""
        seen = weights @ (y * np.exp((1 - self.power) * offsets))
        expected = weights @ np.exp((2 - self.power) * offsets)
        seen, expected = yield from total("targets", [seen, expected])
        return offsets + self.link(seen / expected)

    def fold_strata(self, y: np.ndarray, classes: np.ndarray | None) -> np.ndarray | None:
        return None if self.power == GAMMA else (y > 0).astype(int)

    def metric(self, scoring: str, sites: Sites) -> Metric:
        synonyms = SCIKIT_LEARNS_DEVIANCES.get(self.power, [])
        one_of("scoring", scoring, [MEAN_DEVIANCE, *synonyms, *FOR_NUMBERS])
        return super().metric(MEAN_DEVIANCE if scoring in synonyms else scoring, sites)


def _look_like_exposures(offsets: np.ndarray, y: np.ndarray) -> bool:
    """Return whether the targets follow the ``offsets`` plainly better than they follow their exponential."""
    # A few rows tell too little, and so do offsets that hardly differ.
    if len(offsets) != len(y) or len(y) < 10 or not y.any() or (offsets <= 0).any() or np.ptp(offsets) < 1:
        return False

    def deviance(logarithms: np.ndarray) -> float:
        logarithms = logarithms - logarithms.max()
        intercept = np.log(y.sum() / np.exp(logarithms).sum())
        return 2 * float(xlogy(y, y).sum() - y @ (logarithms + intercept))

    as_exposures = deviance(np.log(offsets))
    gain = deviance(offsets) - as_exposures
    return gain >= as_exposures * max(0.25, 20 / len(y))  # large, and far beyond chance

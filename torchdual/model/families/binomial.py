"""Logistic regression on proportions."""

import numpy as np
import torch
from scipy.special import entr, expit, logit
from torch import Tensor

from torchdual.model.at_optimum import AtOptimum
from torchdual.model.family import LARGEST_SCORE, Family, Figures
from torchdual.network.dialogue import Dialogue, total
from torchdual.objectives.linear.binomial import Binomial, CrossEntropy, require_proportions
from torchdual.objectives.personal.marginal import Laplace
from torchdual.rows.agreement import AgreedRows
from torchdual.rows.rows import Rows


class Proportions(CrossEntropy, Family):
    """Targets that are shares of successes, with the numbers of trials as their weights."""

    needs = Binomial.needs
    infinite_effect_cause = "one class only"
    random_effects = Laplace
    ratio = "odds ratio"
    may_overdisperse = True
    weights_are_trials = True

    def mean(self, scores: np.ndarray) -> np.ndarray:
        return expit(scores)

    def link(self, means: np.ndarray) -> np.ndarray:
        return logit(means)

    def check_targets(self, y: np.ndarray) -> None:
        require_proportions(y, "row {}".format)

    def mean_loss(self, facts: AgreedRows, intercept: bool) -> Binomial:
        return Binomial(facts, intercept=intercept)

    def weights_and_events(self, fit: AtOptimum) -> tuple[Tensor, Tensor | None]:
        trials = fit.counted_weights
        return trials, trials * fit.targets[:, 0]

    def likelihood_totals(self, fit: AtOptimum) -> Tensor:
        scores = fit.scores.clamp(-LARGEST_SCORE, LARGEST_SCORE)
        y = fit.targets
        trials = fit.weights
        pearson = trials * self.slope(scores, y).square() / self.curvature(scores, y)
        least_loss = trials * (torch.special.entr(y) + torch.special.entr(1 - y))
        log_binomials = (trials + 1).lgamma() - (trials * y + 1).lgamma() - (trials * (1 - y) + 1).lgamma()
        loss = fit.twice_the_loss()
        return torch.stack([loss - 2 * least_loss.sum(), pearson.sum(), loss - 2 * log_binomials.sum()])

    def figures(self, totals: list[float], n: float, p: int, log_weights: float) -> Figures:
        deviance, pearson, minus_twice_log_likelihood = totals
        return Figures(max(deviance, 0.0), minus_twice_log_likelihood + 2 * p, 1.0, pearson)

    def deviances(self, scores: np.ndarray, y: np.ndarray) -> np.ndarray:
        return super().deviances(scores, y) - 2 * _entropy(y)

    def explained(self, scores: np.ndarray, rows: Rows) -> Dialogue[float]:
        """The null model is one probability for all rows. Its deviance has a closed form, so one sum is enough."""
        by_row = [np.ones(len(rows)), rows.y, _entropy(rows.y), self.deviances(scores, rows.y)]
        trials, successes, least_loss, deviance = yield from total("deviances", np.array(by_row) @ rows.weights)
        null_deviance = 2 * (trials * _entropy(successes / trials) - least_loss)
        return 1 - deviance / null_deviance


def _entropy(shares: np.ndarray) -> np.ndarray:
    return entr(shares) + entr(1 - shares)

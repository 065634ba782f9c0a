"""The base of all families: a loss with its link, its check of targets, its likelihood and its scores."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdual.checks import one_of
from torchdual.model.at_optimum import AtOptimum
from torchdual.model.folding import Folding
from torchdual.model.metrics import FOR_NUMBERS, Metric, mean_of
from torchdual.network import Sites, alone
from torchdual.network.dialogue import Dialogue, total
from torchdual.objectives import LinearModel, Loss
from torchdual.objectives.linear.objective import numeric_moments
from torchdual.objectives.personal.marginal import Criterion
from torchdual.objectives.row_objective import RowObjective
from torchdual.rows.agreement import AgreedRows, Needs
from torchdual.rows.rows import Rows

MEAN_DEVIANCE = "neg_mean_deviance"
LARGEST_SCORE = 50.0
"""Pearson's statistic may hold the exponential of a score, which must stay in the range that masks can carry."""


class Figures(NamedTuple):
    """How well a model fits.

    Attributes:
        dispersion: what the family takes it to be.
        pearson: the sum of the squared residuals, each over its variance. It is NaN if the family has none.
    """

    deviance: float
    aic: float
    dispersion: float
    pearson: float


class Family(Loss):
    """All that a fit needs to know of one kind of model.

    A new family of one numeric target writes ``value``, and ``mean`` and ``link`` unless its score is its mean. Its
    ``value`` is a row's negative log-likelihood at a dispersion of 1. Make that zero at a perfect fit, so that twice
    its sum is the deviance. All else has a default, and autograd supplies the derivatives, as for any ``Loss``.

    Attributes:
        needs: what the objective asks of its rows.
        score_name: what the estimator's ``score`` is called.
        agents_are_strata: whether the model depends on which agent has a row, so that rows are never dealt at random.
        takes_personal_parameters: whether an agent may have an intercept or a model of its own.
        infinite_effect_cause: what a site has if its fixed effect is infinite.
        random_effects: the criterion by which a variance of site effects is estimated, if there is one.
        can_be_private: whether the differentially private method knows this loss.
        why_no_likelihood: the reason why there are no standard errors, if there are none.
        ratio: what the exponential of a coefficient is called, if it means anything.
        exact_t: whether the model-based statistics follow Student's distribution.
        may_overdisperse: whether the targets can show that they vary more than the family allows.
        weights_are_trials: whether a row is one observation whatever its weight.
    """

    needs = Needs(numeric_moments)
    score_name = "D²"

    agents_are_strata = False
    takes_personal_parameters = True
    infinite_effect_cause = "all its targets at one end of their range"
    random_effects: type[Criterion] | None = None
    can_be_private = False

    why_no_likelihood: str | None = None
    ratio: str | None = None
    exact_t = False
    may_overdisperse = False
    weights_are_trials = False

    # The link

    def mean(self, scores: np.ndarray) -> np.ndarray:
        """Return the expected targets of rows with these ``scores``."""
        return scores

    def link(self, means: np.ndarray) -> np.ndarray:
        """Return the scores of rows with these expected targets. It is the inverse of ``mean``."""
        return means

    # The rows

    def check_targets(self, y: np.ndarray) -> None:
        """Raise an ``InputError`` that names the first target which the family cannot have."""

    def doubts(self, y: np.ndarray, offsets: np.ndarray | None) -> list[str]:
        """Return warnings about this site's targets and offsets."""
        return []

    def row_weights(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the rows' weights in the loss, as far as this site can tell them by itself."""
        return weights

    def adapt(self, facts: AgreedRows) -> AgreedRows:
        """Return the rows as the loss takes them, now that the totals of all sites are known."""
        return facts

    def count_events(self, facts: AgreedRows) -> float | None:
        """Return the number of events at all sites, if the totals that are not yet adapted tell it."""
        return None

    # The objective

    def mean_loss(self, facts: AgreedRows, intercept: bool) -> RowObjective:
        """Return the mean loss over all sites' rows, without a penalty."""
        return LinearModel(facts, self, intercept=intercept)

    def coefficients(self, objective: RowObjective, models: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Return ``(…, dim)`` models as coefficients and intercepts, in scikit-learn's shapes."""
        weights, intercepts = (part.cpu().numpy().copy() for part in objective.unpack(models))
        if objective.outputs > 1:
            return weights, intercepts
        return weights[..., 0, :], intercepts[..., 0][()]

    # The likelihood. Each of these methods but the last returns this site's part of a sum.

    def information(self, fit: AtOptimum) -> Tensor | None:
        """Return the expected Hessian, if it differs from the observed one. Model-based errors then use it."""
        return None

    def squared_gradients(self, fit: AtOptimum, power: int) -> Tensor:
        """Return a sandwich's middle: the outer products of the rows' gradients, times a ``power`` of their weights."""
        slopes = fit.mean_loss.loss.slope(fit.scores, fit.targets)
        return fit.squared_gradients(slopes * fit.weights ** (power / 2))

    def weights_and_events(self, fit: AtOptimum) -> tuple[Tensor, Tensor | None]:
        """Return the weights of this site's rows, and each row's number of events if the family has events."""
        return fit.counted_weights, None

    def likelihood_totals(self, fit: AtOptimum) -> Tensor:
        """Return the sums that ``figures`` needs."""
        slopes = self.slope(fit.scores, fit.targets)
        residuals = (slopes.square() / self.curvature(fit.scores, fit.targets)).nan_to_num(0.0, 0.0)
        return torch.stack([fit.twice_the_loss(), (fit.weights * residuals).sum()])

    def figures(self, totals: list[float], n: float, p: int, log_weights: float) -> Figures:
        """Judge a fit of ``p`` coefficients to ``n`` observations. ``log_weights`` sums their log precisions."""
        deviance, pearson = totals
        return Figures(deviance, deviance + 2 * p, 1.0, pearson)

    # Scores

    def deviances(self, scores: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the deviance of each score."""
        return 2 * self.value(torch.tensor(scores, dtype=torch.float64), torch.tensor(y, dtype=torch.float64)).numpy()

    def null_scores(self, y: np.ndarray, weights: np.ndarray, offsets: np.ndarray) -> Dialogue[np.ndarray]:
        """Find the rows' scores under the model without features, against which ``explained`` measures."""
        targets, weight = yield from total("targets", [weights @ y, weights.sum()])
        return self.link(np.full(len(y), targets / weight))

    def explained(self, scores: np.ndarray, rows: Rows) -> Dialogue[float]:
        """Find the share of the deviance at all sites that these ``(rows,)`` scores explain."""
        offsets = np.zeros(len(rows)) if rows.offsets is None else np.ravel(rows.offsets)
        null_scores = yield from self.null_scores(rows.y, rows.weights, offsets)
        parts = [rows.weights @ self.deviances(some, rows.y) for some in (scores, null_scores)]
        deviance, null_deviance = yield from total("deviances", parts)
        return 1 - deviance / null_deviance

    def pooled_scores(self, scores: np.ndarray, rows: Rows) -> Dialogue[dict[str, float]]:
        """Find the ``"score"`` over all sites, and any further figures, from this site's ``(rows, outputs)`` scores."""
        return {"score": (yield from self.explained(scores[:, 0], rows))}

    def local_score(self, scores: np.ndarray, rows: Rows) -> float:
        """Return the ``"score"`` of these rows alone."""
        with alone():
            return Sites().settle(self.pooled_scores(scores, rows))[0]["score"]

    # Cross-validation

    def fold_strata(self, y: np.ndarray, classes: np.ndarray | None) -> np.ndarray | None:
        """Return each row's kind, counted from 0, if every fold is to get its share of each kind."""
        return None

    def metric(self, scoring: str, sites: Sites) -> Metric:
        """Return the metric that is called ``scoring``, or refuse the name."""
        if one_of("scoring", scoring, [MEAN_DEVIANCE, *FOR_NUMBERS]) == MEAN_DEVIANCE:
            return mean_of(lambda scores, y: -self.deviances(scores, y).mean(1))
        of_means = FOR_NUMBERS[scoring]
        return of_means._replace(tally=lambda scores, y, weights: of_means.tally(self.mean(scores), y, weights))

    def folding(self, mean_loss: RowObjective, facts: AgreedRows, weights: np.ndarray, scoring: str) -> Folding:
        """Return what fits ``mean_loss`` to a fold's rows, and scores it on the others."""
        return Folding(mean_loss, facts, weights)

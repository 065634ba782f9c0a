"""What each family adds to the sum behind ``summary``. A row of weight 2 counts as two rows throughout."""

import math
from typing import Any

import torch
from torch import Tensor


class Likelihood:
    """For a loss that is the negative log-likelihood itself, as the logistic one is.

    Attributes:
        exact_t: whether the model-based statistics follow Student's distribution.
        ratio: what the exponential of a coefficient is called, if it means anything.
    """

    exact_t = False
    ratio: str | None = "odds ratio"

    def matrices(self, objective: Any, x: Tensor) -> dict[str, Tensor]:
        """This site's parts of the ``hessian``, the ``robust`` middle term, and the ``information`` if it differs."""
        slopes = objective.loss.slope(objective.scores(x), objective.targets)
        robust = objective.rows.grams(slopes * _weights(objective).sqrt(), True)[0]
        return {"hessian": objective.total_weight * objective.total_hessian(x), "robust": robust}

    def totals(self, objective: Any, x: Tensor) -> Tensor:
        """This site's parts of what ``fit`` needs. The deviance is first."""
        return 2 * objective.total_weight * objective.value(x).sum()[None]

    def fit(self, totals: list[float], n: float, p: int) -> tuple[float, float, float]:
        """The deviance, the AIC and the dispersion of ``p`` coefficients on ``n`` rows."""
        return totals[0], totals[0] + 2 * p, 1.0


def _weights(objective: Any) -> Tensor:
    return objective.row_weights * objective.total_weight


class Gaussian(Likelihood):
    exact_t, ratio = True, None

    def fit(self, totals: list[float], n: float, p: int) -> tuple[float, float, float]:
        (squares,) = totals
        aic = n * (math.log(2 * math.pi * squares / n) + 1) + 2 * p if squares > 0 else -math.inf
        return squares, aic, squares / (n - p) if n > p else math.nan


class LogLinear(Likelihood):
    """The Tweedie families. Except for Poisson's, the dispersion is Pearson's estimate."""

    def __init__(self, power: float) -> None:
        self.power, self.ratio = power, "rate ratio" if power == 1 else "mean ratio"

    def matrices(self, objective: Any, x: Tensor) -> dict[str, Tensor]:
        expected = ((2 - self.power) * objective.scores(x)).exp() * _weights(objective)
        information = {"information": objective.rows.grams(expected.sqrt(), True)[0]} if self.power > 1 else {}
        return {**super().matrices(objective, x), **information}

    def totals(self, objective: Any, x: Tensor) -> Tensor:
        y, mean = objective.targets, objective.scores(x).exp()
        saturated = torch.xlogy(y, y) - y - torch.lgamma(y + 1) if self.power == 1 else torch.xlogy(y > 0, y)
        by_row = torch.cat([(y - mean).square() / mean**self.power, saturated], 1)
        return torch.cat([super().totals(objective, x), _weights(objective)[:, 0] @ by_row])

    def fit(self, totals: list[float], n: float, p: int) -> tuple[float, float, float]:
        deviance, pearson, saturated = totals
        if self.power == 1:
            return deviance, deviance - 2 * saturated + 2 * p, 1.0
        dispersion = pearson / (n - p) if n > p else math.nan
        if self.power < 2 or not dispersion > 0:
            return deviance, math.nan, dispersion  # the density has no closed form
        shape = 1 / dispersion
        likelihood = n * (shape * (math.log(shape) - 1) - math.lgamma(shape)) - shape * deviance / 2 - saturated
        return deviance, 2 * (p - likelihood), dispersion


class PartialLikelihood(Likelihood):
    ratio = "hazard ratio"

    def matrices(self, objective: Any, x: Tensor) -> dict[str, Tensor]:
        parts = [
            stratum.residuals(hazards) / stratum.weights.sqrt()[:, None] for stratum, hazards in objective.hazards(x)
        ]
        n, residuals = objective.total_weight, torch.cat(parts)
        return {"hessian": n * objective.total_hessian(x), "robust": n * residuals.T @ residuals}

"""Least squares."""

import math

import numpy as np
from torch import Tensor

from torchdual.model.at_optimum import AtOptimum
from torchdual.model.family import Family, Figures
from torchdual.network.dialogue import Dialogue
from torchdual.objectives import LeastSquares
from torchdual.objectives.linear.losses import Squared
from torchdual.objectives.personal.marginal import Restricted
from torchdual.rows.agreement import AgreedRows


class Gaussian(Squared, Family):
    """Half the squared error, of one target or of several.

    Args:
        score_name: ``"R²"`` measures a model against the targets' mean, and ``"D²"`` against a constant beside
            the offset.
    """

    needs = LeastSquares.needs
    random_effects = Restricted
    can_be_private = True
    exact_t = True

    def __init__(self, score_name: str = "R²") -> None:
        self.score_name = score_name

    def mean_loss(self, facts: AgreedRows, intercept: bool) -> LeastSquares:
        return LeastSquares(facts, intercept=intercept)

    def likelihood_totals(self, fit: AtOptimum) -> Tensor:
        return fit.twice_the_loss()[None]

    def figures(self, totals: list[float], n: float, p: int, log_weights: float) -> Figures:
        (squares,) = totals
        aic = -math.inf
        if squares > 0:
            aic = n * (math.log(2 * math.pi * squares / n) + 1) - log_weights + 2 * p
        dispersion = squares / (n - p) if n > p else math.nan
        return Figures(squares, aic, dispersion, squares)

    def null_scores(self, y: np.ndarray, weights: np.ndarray, offsets: np.ndarray) -> Dialogue[np.ndarray]:
        if self.score_name == "R²":
            offsets = np.zeros(len(y))
        return offsets + (yield from super().null_scores(y - offsets, weights, offsets))

"""What a search hands on."""

from dataclasses import dataclass

import numpy as np

from torchdual.fitting.problem import Problem
from torchdual.fitting.selection.variance_steps import Estimate
from torchdual.model.penalty import Penalty, PenaltyGrid
from torchdual.training.search import Search


@dataclass(frozen=True)
class Choice:
    """The outcome of cross-validation.

    Attributes:
        grid: the penalties that were tried.
        scores: ``(folds, L1 ratios, penalties)``, each pooled over all sites.
        fold_models: ``(folds, L1 ratios, penalties, dim)``, the shared models.
        best_score: the mean score of the chosen ``penalty``.
    """

    penalty: Penalty
    grid: PenaltyGrid
    scores: np.ndarray
    fold_models: np.ndarray
    best_score: float


@dataclass(frozen=True)
class Selection:
    """The problem that is left to solve, and what the search that has led to it found on the way.

    Attributes:
        search: None if there was nothing to choose.
        starts_alike: whether all agents at all sites start the problem from one model.
        variance: the estimate, with random site effects.
    """

    problem: Problem
    search: Search | None = None
    starts_alike: bool = True
    choice: Choice | None = None
    variance: Estimate | None = None

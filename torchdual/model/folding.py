"""How a mean loss is fitted to some of its rows and scored on others, for cross-validation."""

from collections.abc import Iterable, Iterator
from typing import Any, cast

import numpy as np
from torch import Tensor

from torchdual.network import Sites
from torchdual.objectives.linear.objective import LinearObjective
from torchdual.objectives.row_objective import RowObjective
from torchdual.rows.agreement import AgreedRows


class Folding:
    """Folds of a loss that is a sum over rows, which differ from the whole only in the rows' weights.

    All arrays here hold this site's rows agent by agent, as the objective does. ``training`` and ``scored`` say how
    often each row is in a fold's two parts.

    Args:
        mean_loss: the objective of all rows, without a penalty.
        weights: the rows' weights in a score, which leave out any class weights.
    """

    def __init__(self, mean_loss: RowObjective, facts: AgreedRows, weights: np.ndarray) -> None:
        self.mean_loss = cast(LinearObjective, mean_loss)  # a family with another loss has its own subclass
        self.facts = facts
        self.weights = weights

    def by_slot(self, per_row: np.ndarray) -> Tensor:
        """Return one number for each row as the ``(slots, 1)`` tensor that the objective takes."""
        return self.mean_loss.rows.blocks.pad(per_row[:, None].astype(float)).to(self.mean_loss.row_weights)

    def totals(self, training: np.ndarray) -> Tensor:
        """Return this site's parts of what ``training_loss`` needs. The first is the rows' share of all weight."""
        return (self.mean_loss.row_weights * self.by_slot(training)).sum()[None]

    def training_loss(self, training: np.ndarray, totals: list[float], sites: Sites) -> RowObjective:
        """Return the mean loss of the ``training`` rows."""
        return self.mean_loss.reweighted(self.by_slot(training) / totals[0], sites)

    def cases(self, training: np.ndarray, scored: np.ndarray, models: Iterable[Tensor]) -> Iterator[Any]:
        """Yield what a metric tallies for each of ``models``, which are ``(dim,)`` or ``(n_agents, dim)``."""
        chosen = np.flatnonzero(scored)
        slots = self.mean_loss.rows.blocks.slots[chosen]
        weights = self.weights[chosen] * scored[chosen]
        if self.facts.classes is None:
            targets = self.mean_loss.targets[slots].cpu().numpy()
        else:
            targets = self.facts.labels[chosen]
        for model in models:
            yield self.mean_loss.scores(model).cpu().numpy()[slots], targets, weights

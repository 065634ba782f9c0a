"""How far a point lies above the pooled optimum, without knowing the optimum. ``docs/monitoring.md`` derives it."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchdual.objectives.quadratic import DenseQuadratic, Quadratic

Pool = Callable[[Tensor], Tensor]
"""Sums a site's flat part over all sites."""


class GapBound:
    """Bounds ``F(point) − F*`` from the pooled quadratic model. ``Objective.gap_bound`` chooses the subclass.

    All that it asks of agents is a site's part of a sum, so that it can travel with other sums. This base serves any
    smooth function, by an estimate: four times Newton's, trusted only if taking the step shows the model to be right.

    Args:
        gradient: this site's part of the pooled gradient at a point.

    Attributes:
        nonnegative: whether the objective is known never to be below zero.
        ridge: the pooled weight of a ridge penalty that can absorb an error in the step, or 0.
        may_lack_optimum: whether ``lacks_optimum`` is worth its sums.
    """

    nonnegative = False
    ridge = 0.0
    may_lack_optimum = False

    def __init__(self, gradient: Callable[[Tensor], Tensor]) -> None:
        self.gradient = gradient

    def row_bound(self) -> float:
        """This site's part of a bound on the squared length of any row, which tells how far a step can move a score."""
        return 0.0

    def at_once(self, model: DenseQuadratic, row_bound: float) -> float:
        """A bound that takes no further sum, or infinity."""
        return math.inf

    def unpenalized_hessian(self, point: Tensor) -> Tensor | None:
        """This site's part of the Hessian among the parameters that the ``ridge`` leaves out, if that is cheap."""
        return None

    def terms(self, point: Tensor, step: Tensor) -> Tensor:
        """This site's part of what ``from_terms`` needs."""
        return self.gradient(point + step)

    def from_terms(self, model: Quadratic, terms: Tensor) -> float:
        """The bound, given the summed ``terms`` of the model's point and step. Infinity if they show nothing."""
        moved, step = model.point + model.step, model.step
        free, after = (moved != 0) | (model.l1 == 0), terms + model.l1 * moved.sign()
        if (after.abs() > model.l1 + model.noise(step))[~free].any():
            return math.inf
        # Whatever the solve left of the gradient lies in flat directions, where it may be worth any amount.
        left = (model.gradient + model.l1 * moved.sign() + model.multiply(step))[free]
        unsolved = torch.where(left == 0, 0.0, left.square() / model.diagonal[free].clamp_min(0)).sum()
        descent, remaining = model.descent(step), float(after @ model.solve(after, free))
        if not remaining <= max(descent / 4, 8 * model.eps * abs(model.value)):
            return math.inf
        return 2 * abs(descent) + float(unsolved) / (16 * model.eps)

    def excess(self, model: DenseQuadratic, row_bound: float, models: Tensor) -> Tensor | None:
        """``(n_agents,)``: bounds on ``F(xᵢ) − F(point)`` that take no rows. None if there are none."""
        return None

    def shows_optimum(self, model: DenseQuadratic) -> bool:
        """Whether a finite ``at_once`` also proves that an optimum exists, which spares ``lacks_optimum``."""
        return False

    def lacks_optimum(self, model: Quadratic, pool: Pool) -> bool:
        """Whether a point that is close to the infimum is on its way to infinity."""
        return False

"""Newton's steps in the shared model and the variance of random site effects, as the root of the tree takes them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchdual.network.wire import Message
from torchdual.objectives.personal.marginal import Criterion, Expansion, whitening

ENOUGH = 1e-10
"""The squared length of a Newton step, in standard errors, at which the search ends. That step is still taken."""
LONGEST_STEP = 2.0
"""In the logarithm of the variance."""


class Estimate(NamedTuple):
    """What comes down the tree after each sum: where to look next, and the figures of the best point so far.

    Attributes:
        variance: of the site effects, over the dispersion.
        criterion: minus twice the log-likelihood. It is NaN if it was not finite at the first point.
        point: the shared model, in the working coordinates.
        errors: the standard errors of the shared model, in the user's coordinates.
        collinear: 1 for each column that nearly repeats others.
    """

    is_found: bool
    variance: float
    dispersion: float
    criterion: float
    point: Tensor
    errors: Tensor
    collinear: Tensor

    @classmethod
    def guess(cls, point: Tensor, variance: float) -> "Estimate":
        """Return the estimate before the first sum."""
        return cls(False, variance, 1.0, 0.0, point, torch.full_like(point, math.nan), torch.zeros_like(point))

    @classmethod
    def unpack(cls, packed: Tensor) -> "Estimate":
        numbers, vectors = packed.tensor_split([4])
        is_found, *figures = numbers.tolist()
        return cls(bool(is_found), *figures, *vectors.view(3, -1))

    def pack(self) -> Tensor:
        return torch.cat([self.point.new_tensor(self[:4]), *self[4:]])

    @property
    def site_sd(self) -> float:
        return math.sqrt(self.variance * self.dispersion)


@dataclass
class RootSteps:
    """What the root remembers. It steps in ``t = log(variance + floor)``, in which the criterion is nearly convex.

    Attributes:
        to_user: the Jacobian from the working coordinates to the user's.
        step: from ``best``, in the shared model and then in ``t``.
        floor: the variance with which a typical agent's rows measure its intercept.
    """

    criterion: Criterion
    to_user: Tensor
    left_out: Sequence[int]
    step: Tensor
    best: Estimate | None = None
    floor: float = 0.0

    def decide(self, totals: Message, at: Estimate) -> Estimate:
        """Take in the ``totals`` at one point and variance, and return the next."""
        near = self.criterion.expand(totals, at.point)
        if self.best is None:
            if not (math.isfinite(near.value) and near.hessian.isfinite().all() and totals["curvature"] > 0):
                return at._replace(criterion=math.nan)
            self.floor = self.criterion.objective.total_agents / float(totals["curvature"])
        if self.best is None or 2 * near.value <= self.best.criterion + 1e-12 * abs(self.best.criterion):
            self.best = self._accept(near, at)
        else:
            self.step = self.step / 4
        variance = (self.best.variance + self.floor) * math.exp(self.step[-1]) - self.floor
        if variance <= 1e-12 * self.floor:
            variance = 0.0
        return self.best._replace(point=self.best.point + self.step[:-1], variance=variance)

    def _accept(self, near: Expansion, at: Estimate) -> Estimate:
        """Set ``step`` to Newton's, with the shared model eliminated first so that the variance can stop at zero."""
        basis, collinear = whitening(near.hessian[:-1, :-1])
        scale = at.variance + self.floor
        model_slopes = near.gradient[:-1] @ basis
        mixed = scale * near.hessian[-1, :-1] @ basis
        slope = float(scale * near.gradient[-1] - mixed @ model_slopes)
        curvature = float(scale**2 * near.hessian[-1, -1] + scale * near.gradient[-1] - mixed @ mixed)
        move = -slope / max(curvature, abs(slope) / LONGEST_STEP, 1e-300)
        move = max(move, math.log(self.floor / scale))  # which ends at a variance of zero
        self.step = torch.cat([-basis @ (model_slopes + move * mixed), at.point.new_tensor([move])])

        spread = self.to_user @ basis
        variances = spread.square().sum(1)
        if at.variance and curvature > 0:
            variances = variances + (spread @ mixed).square() / curvature
        errors = (near.dispersion * variances).sqrt()
        errors[list(self.left_out)] = math.nan
        collinear[list(self.left_out)] = False
        is_found = float(model_slopes @ model_slopes) / near.dispersion + abs(slope * move) <= ENOUGH
        return Estimate(is_found, at.variance, near.dispersion, 2 * near.value, at.point, errors, collinear.to(errors))

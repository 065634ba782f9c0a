"""Rough curvature, corrected at the root by how the pooled gradient has changed."""

import torch
from torch import Tensor

from torchdual.linalg import dot
from torchdual.objectives.quadratic import Quadratic, steepest_slopes
from torchdual.optim.curvature.forms import Form
from torchdual.optim.local.oracles import Secant, two_loops
from torchdual.optim.tree.state import RootState

MOST_PAIRS, MOST_ENTRIES = 200, 2**22
"""The most steps in the memory of L-BFGS, and the most numbers in them."""


def remember(root: RootState, move: Tensor, change: Tensor) -> None:
    """Add a move and the change in the gradient over it to the memory of L-BFGS."""
    if move @ change > 0:
        kept = max(5, min(MOST_PAIRS, MOST_ENTRIES // (2 * len(move))))
        root.past_moves = [*root.past_moves[1 - kept :], move]
        root.past_changes = [*root.past_changes[1 - kept :], change]


class SecantQuadratic(Quadratic):
    """L-BFGS with the summed ``curvature`` as its first guess. With an L1 term, a step stays within one orthant.

    Reference:
        Andrew and Gao, *Scalable Training of L1-Regularized Log-Linear Models*.
    """

    def __init__(
        self,
        point: Tensor,
        value: float,
        gradient: Tensor,
        form: Form,
        curvature: Tensor,
        root: RootState,
        l1: Tensor | None,
    ) -> None:
        super().__init__(point, value, gradient, form.diagonal(curvature)[0], l1)
        self.form, self.factors = form, form.factor(curvature)
        self.memory = list(zip(root.past_moves, root.past_changes, strict=True))

    def solve(self, target: Tensor, free: Tensor | None = None) -> Tensor:
        def restricted(vector: Tensor) -> Tensor:
            return vector[None] if free is None else vector[None] * free

        pairs = []
        for move, change in self.memory:
            move, change = restricted(move), restricted(change)
            # The whole of each pair curves upward, but its free part need not.
            if (product := dot(move, change)) > (0 if free is None else 1e-8 * dot(move.abs(), change.abs())):
                pairs.append(Secant(move, change, 1 / product))
        scale = 1 / (pairs[-1].weight * self.form.squared_norm(self.factors, pairs[-1].change)) if pairs else 1.0
        return two_loops(
            restricted(target), pairs, lambda v: restricted(self.form.solve(self.factors, v)[0]).mul_(scale)
        )[0]

    def _find_step(self) -> Tensor:
        if not self.has_l1:
            return self.solve(-self.gradient)
        point, slopes = self.point, steepest_slopes(self.point, self.gradient, self.l1)
        signs = torch.where(point == 0, -slopes.sign(), point.sign()) * (self.l1 > 0)
        free = (signs != 0) | (self.l1 == 0)
        step = self.solve(-slopes, free)
        if (wrong := (point == 0) & (step * signs < 0)).any():
            step = self.solve(-slopes, free & ~wrong)
        # Stopping weights at zero can turn a long step uphill, and cannot do so to a short one.
        for _ in range(60):
            stopped = torch.where((point + step) * signs < 0, -point, step)
            if slopes @ stopped <= slopes @ step / 10:
                break
            step = step / 2
        return stopped

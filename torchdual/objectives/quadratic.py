"""The pooled objective's quadratic model at one point, from which steps and bounds are found."""

import math

import torch
from torch import Tensor

from torchdual.linalg import cholesky, solve_cholesky

LIFT = 1e-10
"""What a solve first adds to the diagonal, relatively. It keeps rounding errors out of directions that are flat."""


def rounding_error(value: float, origin_value: float, eps: float) -> float:
    """The error in ``value``. Residuals carry that of the targets, whose size the value at zero shows."""
    return 8 * eps * math.sqrt(abs(value)) * math.sqrt(max(abs(value), abs(origin_value)))


def steepest_slopes(point: Tensor, gradient: Tensor, l1: Tensor) -> Tensor:
    """The shortest subgradient of a function with an L1 term, given the ``gradient`` of the rest."""
    return torch.where(point == 0, gradient - gradient.clamp(-l1, l1), gradient + l1 * point.sign())


class Quadratic:
    """``F(point + Δ) ≈ value + ⟨gradient, Δ⟩ + ΔᵀHΔ/2``, and the change in an L1 term. All sums are over all agents.

    Args:
        l1: ``(dim,)``, the pooled weights of the L1 term, or None.
    """

    def __init__(self, point: Tensor, value: float, gradient: Tensor, diagonal: Tensor, l1: Tensor | None) -> None:
        self.point, self.value, self.gradient, self.diagonal = point, value, gradient, diagonal
        self.l1 = torch.zeros_like(point) if l1 is None else l1
        self.has_l1, self.eps = l1 is not None, torch.finfo(point.dtype).eps
        self._step: Tensor | None = None

    def multiply(self, vector: Tensor) -> Tensor:
        """``H`` times ``vector``."""
        raise NotImplementedError

    def solve(self, target: Tensor, free: Tensor | None = None) -> Tensor:
        """``v`` with ``Hv = target`` in the ``free`` coordinates, by default all, and zero in the others."""
        raise NotImplementedError

    @property
    def step(self) -> Tensor:
        """The Newton step."""
        # Finding it may wait for other threads' sums, and on Python 3.11 all share the lock of a cached_property.
        if self._step is None:
            self._step = self._find_step()
        return self._step

    @step.setter
    def step(self, step: Tensor) -> None:
        self._step = step

    def _find_step(self) -> Tensor:
        """Here the zeros of an L1 model stay where they are."""
        free = (self.point != 0) | (self.l1 == 0) if self.has_l1 else None
        return self.solve(-self.gradient - self.l1 * self.point.sign(), free)

    def descent(self, step: Tensor) -> float:
        """What ``step`` gains to first order. For the Newton step that is twice the gain that the model expects."""
        slope = self.gradient @ step
        if self.has_l1:
            slope = slope + self.l1 @ ((self.point + step).abs() - self.point.abs())
        return -float(slope)

    def noise(self, step: Tensor) -> Tensor:
        """``(dim,)``: how large rounding alone can make the model's gradient after ``step``."""
        root = self.diagonal.abs().sqrt()
        return 100 * self.eps * (root * (math.sqrt(abs(self.value)) + root @ step.abs()) + self.l1)


class DenseQuadratic(Quadratic):
    """A model with the whole ``matrix``. Its step is exact, an L1 term included."""

    def __init__(self, point: Tensor, value: float, gradient: Tensor, matrix: Tensor, l1: Tensor | None) -> None:
        super().__init__(point, value, gradient, matrix.diagonal(), l1)
        self.matrix = matrix
        self._factors: dict[float, Tensor] = {}

    def multiply(self, vector: Tensor) -> Tensor:
        return self.matrix @ vector

    def solve(self, target: Tensor, free: Tensor | None = None) -> Tensor:
        solution, residual = torch.zeros_like(target), target
        whole = free is None or bool(free.all())
        chosen: slice | Tensor = slice(None) if whole or free is None else free.nonzero()[:, 0]
        matrix, factors = self.matrix[chosen][:, chosen], self._factors if whole else {}
        for lift in (LIFT, LIFT, LIFT, 0.0, 0.0, 0.0) if len(matrix) else ():  # refinement undoes the lift
            if lift not in factors:
                factors[lift] = cholesky(matrix[None], lift)
            solution[chosen] += solve_cholesky(factors[lift], residual[chosen][None])[0]
            residual = target - self.matrix @ solution
            if not (4 * residual.abs() > self.noise(solution))[chosen].any():
                break
        return solution

    def _find_step(self) -> Tensor:
        """With an L1 term, by an active set: Newton steps within an orthant, each cut where a weight reaches zero."""
        if not self.has_l1:
            return self.solve(-self.gradient)
        x, settled = self.point, False
        for _ in range(100 + 10 * len(x)):
            slope = self.gradient + self.matrix @ (x - self.point)
            excess = torch.where(x == 0, slope.abs() - self.l1 - self.noise(x - self.point) / 4, 0.0) * (self.l1 > 0)
            if settled and not (excess > 0).any():
                break
            x, settled = self._descend(x, slope, excess)
        return x - self.point

    def _descend(self, x: Tensor, slope: Tensor, excess: Tensor) -> tuple[Tensor, bool]:
        """A lower point, and whether it is the least among those with its signs."""
        penalized, entering = self.l1 > 0, excess > 0
        signs = torch.where(x == 0, -slope.sign(), x.sign()) * penalized
        pull = slope + self.l1 * signs
        while True:
            move = self.solve(-pull, (x != 0) | ~penalized | entering)
            if not (wrong := entering & (move * signs <= 0)).any():
                break
            entering = entering & ~wrong
        crossing = (x + move) * signs < 0
        if not crossing.any():
            return x + move, True
        # The model falls as far as the first zero. Longer steps that stop each weight at its own are often better.
        reach = torch.where(crossing, -x / move, math.inf)
        ordered = reach[crossing].sort().values
        lengths = torch.cat([ordered[:: 1 + len(ordered) // 16], x.new_ones(1)])[:, None]
        moves = torch.where(lengths >= reach, -x, lengths * move)
        return x + moves[((moves @ self.matrix / 2 + pull) * moves).sum(1).argmin()], False

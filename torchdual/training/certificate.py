"""Bound the worst agent's gap without knowing the optimum.

The bound has two parts: how far the agents' mean lies above the optimum, and how far any agent's own model lies above
the mean. ``docs/stopping.md`` derives both.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdual.objectives.linear import LinearObjective
from torchdual.optim import DecentralizedOptimizer
from torchdual.training.newton import SLACK, PooledQuadratic

EXACT_FIT = 1e4
"""A fit is exact when its residuals are within this many rounding errors of the targets."""


@dataclass
class Pooled:
    """The agents' agreed point, with the pooled objective's value there and this site's part of its gradient."""

    point: Tensor
    value: float
    own_gradient: Tensor


class Certificate:
    """The bound at one moment of a run.

    Args:
        origin_value: the pooled objective at zero, which sets the size of rounding errors.
        tol: what is to be shown. Work that cannot show it is skipped.
    """

    def __init__(self, optimizer: DecentralizedOptimizer, pooled: Pooled, origin_value: float, tol: float) -> None:
        self.optimizer, self.objective, self.network = optimizer, optimizer.objective, optimizer.network
        self.pooled, self.origin_value, self.tol = pooled, origin_value, tol
        self.eps = torch.finfo(pooled.point.dtype).eps
        self.rounding = 8 * self.eps * math.sqrt(abs(pooled.value) * max(abs(pooled.value), abs(origin_value)))
        self.quadratic: PooledQuadratic | None = None
        self.step = torch.zeros_like(pooled.point)
        """The pooled Newton step, once the bound has found it."""

    def relative_gap(self) -> float:
        """An upper bound on ``maxᵢ (F(xᵢ) − F*)/|F*|``, or infinity if there is none yet."""
        value = self.pooled.value
        exact_fit = (EXACT_FIT * self.eps) ** 2 * abs(self.origin_value) if self.eps < 1e-10 else 0.0
        if 0 <= value <= exact_fit and self._is_nonnegative():
            # The optimum is zero to working precision, and a gap relative to it means nothing.
            return 0.0 if value + self._worst_by_evaluation() <= exact_fit else math.inf
        below = self._mean_above_optimum()
        least_magnitude = max(value - below, -value, 0.0)
        if not least_magnitude > 0:
            return math.inf
        gap = max(0.0, below + self._worst_above_mean()) / least_magnitude
        return gap if self.eps < 1e-10 else gap + self.rounding / least_magnitude

    def _is_nonnegative(self) -> bool:
        if isinstance(self.objective, LinearObjective):
            return True
        return self._mean_above_optimum() <= 8 * (EXACT_FIT * self.eps) ** 2 * abs(self.origin_value)

    def _mean_above_optimum(self) -> float:
        if not self.objective.smooth:
            return self._by_conjugates()
        self.quadratic = PooledQuadratic(self.optimizer, self.pooled.point, self.pooled.own_gradient)
        self.step = step = self._newton_step(self.pooled.point, self.quadratic.gradient)
        if isinstance(self.objective, LinearObjective):
            gap = self._by_row_duality(self.objective, step)
        else:
            gap = self._by_decrement(step)
        return math.inf if math.isnan(gap) else gap

    def _l1_weights(self) -> Tensor:
        weights = self.objective.l1_weights
        return torch.zeros_like(self.pooled.point) if weights is None else weights * self.objective.total_agents

    def _newton_step(self, point: Tensor, gradient: Tensor) -> Tensor:
        """The pooled Newton step, which leaves the zeros of an L1 model where they are."""
        assert self.quadratic is not None
        l1 = self._l1_weights()
        free, target = (point != 0) | (l1 == 0), -gradient - l1 * point.sign()
        if self.quadratic.matrix is not None or not isinstance(self.objective, LinearObjective):
            return self.quadratic.solve(target, free)
        # The penalty absorbs a residual r at the price ‖r‖²/(2·l2). Unpenalised coordinates can absorb none.
        step = self.quadratic.solve(target, free, self.objective.l2 * self.tol * self.pooled.value / 10)
        return step + self.quadratic.solve(target - self.quadratic.multiply(step), self.objective.penalized == 0)

    def _by_row_duality(self, objective: LinearObjective, step: Tensor) -> float:
        """The duality gap at the rows' multipliers that a Newton step predicts. It is a proof, not an estimate."""
        assert self.quadratic is not None
        point, everyone = self.pooled.point, (objective.n_agents, -1)
        scores = objective.scores(point.expand(everyone))
        slopes = objective.loss.slope(scores, objective.targets)
        change = objective.loss.curvature_operator(scores, objective.targets)(objective.scores(step.expand(everyone)))
        weights = objective.row_weights
        site = torch.cat(
            [
                objective.pull_back(slopes + change).sum(0),
                objective.rows.pull_back(weights.expand_as(scores), squared=True).sum(0).flatten(),
                (weights * (slopes.square() + change.square())).sum()[None],
            ]
        )
        pull, squares, size = self.network.sum(site[None]).split([len(point), len(point), 1])

        # Forgive as much of the pull as rounding can explain, toward the value that optimality asks of it.
        l1, l2, root = self._l1_weights(), objective.l2 * objective.penalized, self.quadratic.diagonal.sqrt()
        noise = 100 * self.eps * ((squares * size).sqrt() + root * (root @ step.abs()))
        pull = pull - (pull + l2 * point + l1 * point.sign()).clamp(-noise, noise)
        if (pull[(l1 == 0) & (l2 == 0)] != 0).any():
            return math.inf
        if objective.l1 and not objective.l2:  # the multipliers must shrink until the L1 term can balance them
            shrink = min(1.0, objective.l1 / max(float(pull.abs().max()), 1e-300))
            pull, change = shrink * pull, shrink * change - (1 - shrink) * slopes
        balanced = (-pull).clamp(-l1, l1)
        penalty_gap = (l1 * point.abs() - balanced * point).sum()
        if objective.l2:
            penalty_gap += (l2 * point + pull + balanced).square().sum() / (2 * objective.l2)
        by_row = objective.loss.duality_gap(scores, objective.targets, change).sum(1, keepdim=True)
        return float(penalty_gap + self.network.sum(torch.where(weights > 0, weights * by_row, 0.0)))

    def _by_decrement(self, step: Tensor) -> float:
        """Four times Newton's estimate, trusted only if taking the step shows the quadratic model to be right."""
        assert self.quadratic is not None
        point, l1 = self.pooled.point, self._l1_weights()
        slope = self.quadratic.gradient + l1 * point.sign()
        decrement = float(-slope @ step)
        after = self._pooled_gradient(point + step) + l1 * point.sign()
        free = (point != 0) | (l1 == 0)
        if (after[~free].abs() > l1[~free]).any():
            return math.inf
        # Whatever the solve left of the gradient lies in flat directions, where it may be worth any amount.
        left = (slope + self.quadratic.multiply(step))[free]
        unsolved = torch.where(left == 0, 0.0, left.square() / self.quadratic.diagonal[free].clamp_min(0)).sum()
        remaining = float(after @ self.quadratic.solve(after, free))
        if not remaining <= max(decrement / 4, self.rounding):
            return math.inf
        return 2 * abs(decrement) + float(unsolved) / (16 * self.eps)

    def _by_conjugates(self) -> float:
        """Weak duality over the network: ``F* ≥ −Σ fᵢ*(zᵢ)`` whenever the ``zᵢ`` sum to zero."""
        duals = self.optimizer.duals
        conjugates = None if duals is None else self.objective.conjugate(duals)
        if conjugates is None:
            return math.inf
        return self.pooled.value + float(self.network.sum(conjugates[:, None])) + self.rounding

    def _worst_above_mean(self) -> float:
        """``maxᵢ F(xᵢ) − F(mean)``: by the pooled Hessian where it is known to bound the loss, else by evaluation."""
        objective, point, models = self.objective, self.pooled.point, self.objective.models
        if self.quadratic is None or self.quadratic.matrix is None or not isinstance(objective, LinearObjective):
            return self._worst_by_evaluation()
        if math.isinf(rate := objective.loss.log_curvature_rate):
            return self._worst_by_evaluation()
        offsets, growth = models - point, models.new_zeros(len(models))
        if rate:
            bounds = self.network.max(objective.rows.column_bounds()[None])
            growth = rate * (offsets.abs().view(len(models), objective.outputs, -1) @ bounds).amax(1)
        excess = offsets @ self.quadratic.gradient + (models.abs() - point.abs()) @ self._l1_weights()
        excess += growth.exp() / (2 * (1 - SLACK)) * ((offsets @ self.quadratic.matrix) * offsets).sum(1)
        worst = float(self.network.max(torch.where(growth <= 0.5, excess, math.inf)[:, None]))
        return worst if worst < math.inf else self._worst_by_evaluation()

    def _worst_by_evaluation(self) -> float:
        values = self.network.sum(self.objective.totals_at(self.network.gather(self.objective.models))[None])
        worst = float(values.max()) - self.pooled.value + self.rounding
        return math.inf if math.isnan(worst) else worst

    def _pooled_gradient(self, point: Tensor) -> Tensor:
        return self.network.sum(self.objective.gradient(point.expand(self.objective.n_agents, -1)))

    def refined(self) -> Tensor:
        """The agreed point after two Newton steps with the Hessian that the bound has already pooled, if they help."""
        point = self.pooled.point
        if self.quadratic is None or self.quadratic.matrix is None:
            return point
        moved = point + self.step
        moved = moved + self._newton_step(moved, self._pooled_gradient(moved))
        moved = torch.where((self._l1_weights() > 0) & (moved * point <= 0), 0.0, moved)
        value = float(self.network.sum(self.objective(moved)[:, None]))
        return moved if value <= self.pooled.value + min(self.rounding, self.tol * abs(value) / 10) else point

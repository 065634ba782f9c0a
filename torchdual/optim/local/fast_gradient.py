"""Nesterov's fast gradient method, and the two rules for its step size and momentum.

``ConstantSteps`` is the paper's rule, which needs ``μ`` and ``L``. ``Backtracking`` needs no constants, and is what
the default oracle uses.
"""

import math
from collections.abc import Callable, Iterator
from typing import Protocol

import torch
from torch import Tensor

from torchdual.linalg import dot
from torchdual.optim.local.line_search import judge_step
from torchdual.optim.local.problem import LocalProblem

Factor = float | Tensor
"""One number for all agents, or ``(n_agents, 1)`` with one for each."""


class StepRule(Protocol):
    """What the fast gradient method leaves open."""

    def descent(self, ahead: Tensor) -> tuple[Factor, Tensor]:
        """Return the step size, and the gradient at ``ahead``, which may be preconditioned."""

    def momentum(self, x: Tensor, following: Tensor) -> Factor:
        """Return ``β`` for the move from ``x`` to ``following``."""

    def accept(self, following: Tensor, beyond: Tensor) -> tuple[Tensor, Tensor]:
        """Return the two points to go on from: those proposed, except where the step is taken back."""


def fast_gradient(start: Tensor, rule: StepRule) -> Iterator[Tensor]:
    """Yield the endless iterates ``x₁, x₂, …`` of the fast gradient method."""
    x = ahead = start
    while True:
        # x⁺ = x̃ − η ∇f(x̃)
        step_size, gradient = rule.descent(ahead)
        following = _descend(ahead, step_size, gradient)

        # x̃ = x⁺ + β (x⁺ − x)
        beta = rule.momentum(x, following)
        beyond = _extrapolate(following, x, beta)

        x, ahead = rule.accept(following, beyond)
        yield x


# On small models the number of tensor operations sets the time, so each kind of factor gets its own fused one.


def _descend(point: Tensor, step_size: Factor, gradient: Tensor) -> Tensor:
    """Return ``point − step_size · gradient``."""
    if isinstance(step_size, Tensor):
        return torch.addcmul(point, step_size, gradient, value=-1)
    return torch.sub(point, gradient, alpha=step_size)


def _extrapolate(point: Tensor, previous: Tensor, beta: Factor) -> Tensor:
    """Return ``point + beta · (point − previous)``."""
    if isinstance(beta, Tensor):
        return torch.addcmul(point, beta, point - previous)
    return torch.lerp(point, previous, -beta)


def first_alpha(q: float) -> float:
    """Return the root in ``(0, 1]`` of ``α² − q = 1 − α``."""
    return (math.sqrt(5 + 4 * q) - 1) / 2


def next_alpha(alpha: float, q: float) -> tuple[float, float]:
    """Return ``α⁺`` from ``α⁺² = (1 − α⁺) α² + q α⁺``, and the momentum ``β = α (1 − α)/(α² + α⁺)``."""
    b = alpha**2 - q
    following = (math.sqrt(b**2 + 4 * alpha**2) - b) / 2
    beta = alpha * (1 - alpha) / (alpha**2 + following)
    return following, beta


class ConstantSteps:
    """Nesterov's constant step scheme: the step size is ``1/L``, and the momentum follows from ``q = μ/L``."""

    def __init__(self, gradient: Callable[[Tensor], Tensor], smoothness: float, strong_convexity: float) -> None:
        self.gradient = gradient
        self.step_size = 1 / smoothness
        self.q = strong_convexity / smoothness
        self.alpha = first_alpha(self.q)

    def descent(self, ahead: Tensor) -> tuple[float, Tensor]:
        return self.step_size, self.gradient(ahead)

    def momentum(self, x: Tensor, following: Tensor) -> float:
        self.alpha, beta = next_alpha(self.alpha, self.q)
        return beta

    def accept(self, following: Tensor, beyond: Tensor) -> tuple[Tensor, Tensor]:
        return following, beyond


class Backtracking:
    """Each agent finds its step size by backtracking, and restarts its momentum when that points uphill.

    Attributes:
        trial: the last accepted point ``x̃`` of each agent, with its gradient.
        working: ``(n_agents, 1)``, true for the agents that have not yet solved their problem.
        age: ``(n_agents, 1)``, the steps since each agent last restarted its momentum.

    Reference:
        O'Donoghue and Candès, *Adaptive Restart for Accelerated Gradient Schemes*.
    """

    def __init__(self, problem: LocalProblem) -> None:
        self.problem = problem
        self.trial = problem.start
        self.step_size = torch.ones_like(self.trial.x[:, :1])
        self.age = torch.zeros_like(self.step_size)
        self.working = torch.ones_like(self.step_size, dtype=torch.bool)
        self.attempts = 0

    def descent(self, ahead: Tensor) -> tuple[Tensor, Tensor]:
        # ``accept`` has evaluated the gradient at ``ahead`` already, to judge the step that led there.
        return self.step_size, self.problem.precondition(self.trial.gradient)

    def momentum(self, x: Tensor, following: Tensor) -> Tensor:
        goes_downhill = dot(self.trial.gradient, following - x) < 0
        self.age = self.age * goes_downhill
        return self.age / (self.age + 3)

    def accept(self, following: Tensor, beyond: Tensor) -> tuple[Tensor, Tensor]:
        problem = self.problem
        self.attempts += 1
        candidate = problem.at(beyond, self.working)
        way_back = self.trial.x - beyond
        slope_before = dot(self.trial.gradient, way_back)
        slope_after = dot(candidate.gradient, way_back)
        is_acceptable, shorter = judge_step(problem, slope_before, slope_after)
        moved = self.working & is_acceptable

        # Where the slope has hardly changed, the function is flatter than the step assumed.
        after_success = torch.where(slope_after > 0.7 * slope_before, 1.5, 1.0)
        # A failure may be the fault of the momentum, so the same step is first tried without it.
        after_failure = torch.where(self.age > 0, 1.0, shorter)
        self.step_size = self.step_size * torch.where(moved, after_success, after_failure)

        self.trial = candidate.where(moved, self.trial)
        must_restart = problem.adapt(self.trial, moved, self.working, self.attempts)
        self.age = (self.age + 1) * (moved & ~must_restart)
        self.working = self.working & problem.unsolved(self.trial)
        return torch.where(moved, following, self.trial.x), self.trial.x

"""The two oracles that ``DualFGM`` and ``ADMM`` know by name.

Both begin with the step that the preconditioner suggests, which is usually good enough to end the solve.
"""

from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from torchdual.linalg import dot
from torchdual.objectives.base import Operator
from torchdual.optim.local.fast_gradient import Backtracking, fast_gradient
from torchdual.optim.local.line_search import judge_step
from torchdual.optim.local.problem import LocalProblem, Oracle, Trial

LBFGS_MEMORY = 5
"""The number of past steps that the L-BFGS oracle remembers."""


class FGM(Oracle):
    """Nesterov's fast gradient method with backtracking, in the norm of the preconditioner."""

    def solve(self, problem: LocalProblem) -> Trial:
        rule = Backtracking(problem)
        for _ in islice(fast_gradient(problem.start.x, rule), problem.most_gradients):
            if not rule.working.any():
                break
        return rule.trial


class Secant(NamedTuple):
    """One entry in the memory of L-BFGS, with a row for each agent."""

    step: Tensor
    change: Tensor
    """How the gradient changed over the step."""
    weight: Tensor
    """``1/⟨step, change⟩``, or zero for an agent that must ignore this entry."""


class LBFGS(Oracle):
    """L-BFGS, with the preconditioner as its first guess at the inverse Hessian."""

    def solve(self, problem: LocalProblem) -> Trial:
        best = problem.start
        direction = problem.precondition(best.gradient)
        step_size = torch.ones_like(direction[:, :1])
        working = torch.ones_like(step_size, dtype=torch.bool)
        memory: list[Secant] = []
        for attempt in range(1, problem.most_gradients + 1):
            before = best
            candidate = problem.at(torch.addcmul(before.x, step_size, direction, value=-1), working)
            slope_before = dot(before.gradient, direction)
            slope_after = dot(candidate.gradient, direction)
            is_acceptable, shorter = judge_step(problem, slope_before, slope_after)
            moved = working & is_acceptable
            best = candidate.where(moved, before)
            must_restart = problem.adapt(best, moved, working, attempt)
            if attempt == problem.most_gradients:
                break
            working = working & problem.unsolved(best)
            if not working.any():
                break

            step_size = torch.where(moved, 1.0, step_size * shorter)
            memory = [*memory, _secant(before, best)][-LBFGS_MEMORY:]
            memory = [Secant(step, change, weight * ~must_restart) for step, change, weight in memory]
            direction = torch.where(moved, two_loops(best.gradient, memory, problem.precondition), direction)
        return best


def _secant(before: Trial, after: Trial) -> Secant:
    step = after.x - before.x
    change = after.gradient - before.gradient
    curvature = dot(step, change)
    return Secant(step, change, torch.where(curvature > 0, 1 / curvature, 0.0))


def two_loops(gradient: Tensor, memory: list[Secant], precondition: Operator) -> Tensor:
    """Multiply each row of ``gradient`` by L-BFGS's estimate of the inverse Hessian, by the two-loop recursion."""
    shares = []
    for step, change, weight in reversed(memory):
        share = weight * dot(step, gradient)
        gradient = torch.addcmul(gradient, share, change, value=-1)
        shares.append(share)
    direction = precondition(gradient)
    for (step, change, weight), share in zip(memory, reversed(shares), strict=True):
        direction.addcmul_(share - weight * dot(change, direction), step)
    return direction


ORACLES: dict[str, type[Oracle]] = {"fgm": FGM, "lbfgs": LBFGS}

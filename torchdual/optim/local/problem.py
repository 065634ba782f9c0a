"""The problem that each agent solves by itself in a step, and the interface of the oracles that solve it."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdual.errors import InputError
from torchdual.linalg import dot
from torchdual.optim.curvature.forms import Form


@dataclass
class Trial:
    """One point for each agent, evaluated. Every field is ``(n_agents, dim)``.

    Attributes:
        x: the points.
        gradient: the gradient of each agent's whole local problem, which is zero at its solution.
        loss_gradient: ``∇fᵢ`` alone.
        weighted: the gradient of the proximal term, up to its weight and a constant.
    """

    x: Tensor
    gradient: Tensor
    loss_gradient: Tensor
    weighted: Tensor

    def where(self, agents: Tensor, other: "Trial") -> "Trial":
        """This trial for the ``(n_agents, 1)`` true ``agents``, and ``other`` for the rest."""
        if agents.all():
            return self
        return Trial(
            x=torch.where(agents, self.x, other.x),
            gradient=torch.where(agents, self.gradient, other.gradient),
            loss_gradient=torch.where(agents, self.loss_gradient, other.loss_gradient),
            weighted=torch.where(agents, self.weighted, other.weighted),
        )


class LocalProblem:
    """The problems ``min fᵢ(x) − ⟨zᵢ, x⟩ + (s/2)‖x − aᵢ‖²`` of all agents of a site, in a norm that follows curvature.

    Each is smooth and strongly convex. Make every decision for each agent separately, row by row, or the result would
    depend on which agents share a process.

    Attributes:
        start: the point to begin from, already evaluated.
        most_gradients: the calls of ``at`` that are worth making.
        rounding: ``(n_agents, 1)``, the ``size`` below which a gradient is only rounding error.
    """

    start: Trial

    def __init__(
        self,
        gradient: Callable[[Tensor, Tensor | int], Tensor],
        weigh: Callable[[Tensor], Tensor],
        stiffness: float,
        linear: Tensor,
        form: Form,
        factors: Tensor,
        most_gradients: int,
    ) -> None:
        """Describe the problem by its gradient, ``∇fᵢ(x) + stiffness · weigh(x) − linear``. Then call ``begin``.

        Args:
            gradient: returns ``∇fᵢ`` at its first argument, and counts a call by the agents in its second.
            weigh: multiplies by the matrix of the proximal term's norm.
            stiffness: the weight ``s`` of the proximal term.
            linear: the multipliers, plus any part of the proximal term's gradient that does not depend on ``x``.
            form: the form of curvature that can solve with ``factors``.
            factors: the factored preconditioner of each agent.
            most_gradients: the calls of ``at`` that are worth making.
        """
        self._gradient = gradient
        self._weigh = weigh
        self._stiffness = stiffness
        self._linear = linear
        self._form = form
        self._factors = factors
        self.most_gradients = most_gradients

    def begin(self, x: Tensor, loss_gradient: Tensor, weighted: Tensor, forcing: float) -> "LocalProblem":
        """Start at a point that is already evaluated. A solve must shrink its gradient by the factor ``forcing``."""
        self.start = self._complete(x, loss_gradient, weighted)
        eps = torch.finfo(x.dtype).eps
        self.rounding = (16 * eps) ** 2 * dot(x.abs(), self._linear.abs() + loss_gradient.abs())
        self._goal = torch.maximum(forcing**2 * self.size(self.start.gradient), self.rounding)
        return self

    def _complete(self, x: Tensor, loss_gradient: Tensor, weighted: Tensor) -> Trial:
        """Add the proximal and linear terms to the gradient of the loss."""
        gradient = torch.add(loss_gradient, weighted, alpha=self._stiffness).sub_(self._linear)
        return Trial(x, gradient, loss_gradient, weighted)

    def at(self, x: Tensor, agents: Tensor | None = None) -> Trial:
        """Evaluate ``x``. It counts as a gradient call of the ``(n_agents, 1)`` true ``agents``, by default of all."""
        calls = 1 if agents is None else agents[:, 0]
        return self._complete(x, self._gradient(x, calls), self._weigh(x))

    def precondition(self, gradient: Tensor) -> Tensor:
        """Roughly the inverse Hessian times ``gradient``, so that ``x − precondition(gradient)`` is a Newton step."""
        return self._form.solve(self._factors, gradient)

    def size(self, gradient: Tensor) -> Tensor:
        """``(n_agents, 1)``: ``⟨gradient, precondition(gradient)⟩``."""
        return self._form.squared_norm(self._factors, gradient)

    def unsolved(self, trial: Trial) -> Tensor:
        """``(n_agents, 1)``: the agents for which ``trial`` is not yet close enough."""
        return self.size(trial.gradient) > self._goal

    def adapt(self, trial: Trial, moved: Tensor, working: Tensor, attempt: int) -> Tensor:
        """Update the preconditioner of the agents that have ``moved`` to ``trial``.

        Returns the agents whose preconditioner has changed, who should drop their momentum or their L-BFGS memory.
        """
        return torch.zeros_like(moved)


class Oracle:
    """Solves the agents' local problems. Pass an instance as ``oracle=`` to ``DualFGM`` or ``ADMM``.

    Examples:
        >>> import torchdual as td
        >>> class TwoHalfSteps(td.Oracle):
        ...     def solve(self, problem):
        ...         trial = problem.start
        ...         for _ in range(2):
        ...             trial = problem.at(trial.x - problem.precondition(trial.gradient) / 2)
        ...         return trial
        >>> objective = td.Logistic([([[0.0], [2.0]], [0, 1]), ([[1.0], [3.0]], [0, 1])], l2=0.1)
        >>> td.fit(td.DualFGM(objective, "ring", oracle=TwoHalfSteps())).converged
        True
    """

    def solve(self, problem: LocalProblem) -> Trial:
        """A trial from ``problem.at``, or ``problem.start``, for which few agents are ``problem.unsolved``."""
        raise NotImplementedError(f"{type(self).__name__} must define solve(self, problem)")


def solve_with(oracle: Oracle, problem: LocalProblem) -> Trial:
    """Call the oracle, and check what it returns, since it may be a user's."""
    trial = oracle.solve(problem)
    if not isinstance(trial, Trial):
        raise InputError(
            f"{type(oracle).__name__}.solve must return a trial, not a {type(trial).__name__}: return problem.at(x)"
        )
    return trial

"""What an agent shows the network when it has parameters of its own: the minimum over them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchdual.linalg import cholesky, dot, solve_cholesky
from torchdual.objectives.base import Objective, Operator
from torchdual.objectives.gaps import GapBound
from torchdual.objectives.linear.objective import LinearObjective
from torchdual.objectives.personal.duality import OwnDuality

PRECISION = 1e-12
"""The part of its value that a site's own solve may leave to gain. The proof of the gap counts what is left."""
MOST_EVALUATIONS = 200
REMEMBERED = 3
"""The solutions that are kept. A proof looks back at the last point that was accepted, and needs the same solution."""

Derivatives = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]
"""From ``(n_agents, k)`` own parameters to the losses, and their gradients and Hessians in those parameters."""


@dataclass
class Solution:
    """The agents' own parameters ``own`` at the shared ones ``x``. All tensors have one row for each agent.

    Attributes:
        values: the losses and the own parameters' penalty.
        step: the Newton step from ``own`` that was too short to take.
        factor: the Cholesky factor of the Hessian in the own parameters, penalty included.
        cross: ``(n_agents, k, dim)``, the rows of the loss's Hessian that belong to the own parameters.
    """

    x: Tensor
    own: Tensor
    values: Tensor
    step: Tensor
    factor: Tensor
    cross: Tensor

    def added(self, x: Tensor, own: Tensor) -> Tensor:
        """``x`` with ``own`` added to its last columns."""
        return x + torch.nn.functional.pad(own, (x.shape[-1] - own.shape[1], 0))

    @property
    def models(self) -> Tensor:
        """Each agent's whole model."""
        return self.added(self.x, self.own)

    def response(self, move: Tensor) -> Tensor:
        """How the own parameters follow a ``move`` of the shared ones, to first order."""
        return -solve_cholesky(self.factor, (self.cross @ move[..., None])[..., 0])

    def pulled(self, own: Tensor) -> Tensor:
        """How the loss's gradient changes when the own parameters move by ``own``."""
        return (own[:, None] @ self.cross)[:, 0]

    def eliminated(self, slopes: Tensor) -> Tensor:
        """``slopes`` in the whole model as slopes in the shared parameters, which the own ones follow."""
        return slopes - self.pulled(solve_cholesky(self.factor, slopes[:, -self.own.shape[1] :]))


class OwnParameters(Objective):
    """``fᵢ(w) = min over v of lossᵢ(w + v) + (strength/2) ‖v‖²``, plus the penalty of ``shared`` on ``w``.

    It is convex like the loss, and its Hessian is a Schur complement, so sums are as long as those of ``shared``.
    A subclass says which parameters ``v`` adds to. They are the last ``n_own``.

    Args:
        shared: the model that all agents would share without parameters of their own.
        strength: in the units of the mean loss.
        factors: ``(slots, 1)``, on the rows' weights.

    Attributes:
        losses: ``shared`` with those weights, and without its penalty.
        felt: ``(n_agents, dim)``: 0 for a shared parameter whose every change the agent's own would undo, else 1.
        tilt: ``(n_agents, dim)``: the slopes of a further linear term, which is zero at ``anchor``.
    """

    by_autograd, known_convex = False, True
    n_own: int

    def __init__(self, shared: LinearObjective, strength: float, factors: Tensor | None = None) -> None:
        super().__init__(shared.n_agents, shared.sites, agents_per_site=shared.agents_per_site)
        self.shared, self.strength = shared, strength
        self.factors = shared.row_weights.new_ones(()) if factors is None else factors
        self.losses = shared.reweighted(self.factors, shared.sites)
        self.losses.l1 = self.losses.l2 = 0.0
        self.start_from(shared.models)
        self.l1, self.l2, self.penalized = shared.l1, shared.l2, shared.penalized
        self.l1_weights, self.l2_weights = shared.l1_weights, shared.l2_weights
        self.quadratic, self.flattens, self.outputs = shared.quadratic, shared.flattens, shared.outputs
        self.total_rows, self.total_weight = shared.total_rows, shared.total_weight
        self.empty_agents, self.pooled_floats = shared.empty_agents, shared.pooled_floats
        self.felt, self.tilt = torch.ones_like(self.models), torch.zeros_like(self.models)
        self.anchor = torch.zeros_like(self.l2_weights)
        self._solutions: list[tuple[float, Solution]] = []

    def _derivatives(self, x: Tensor) -> Derivatives:
        raise NotImplementedError

    def _cross(self, x: Tensor, own: Tensor, hessians: Tensor) -> Tensor:
        """``Solution.cross``, given the ``hessians`` in the own parameters."""
        raise NotImplementedError

    def solve(self, x: Tensor) -> Solution:
        """The best own parameters, by Newton's method with a line search for each agent. Nothing is sent."""
        x = x.detach().expand(self.n_agents, -1)
        for strength, known in reversed(self._solutions):
            if strength == self.strength and torch.equal(known.x, x):
                return known
        derivatives, own = self._derivatives(x), self._guess(x)
        ridge = self.strength * torch.eye(self.n_own).to(x)

        def measure(own: Tensor) -> list[Tensor]:
            values, gradients, hessians = derivatives(own)
            return [own, values + self.strength * dot(own, own)[:, 0] / 2, gradients + self.strength * own, hessians]

        here, lengths = measure(own), torch.ones_like(x[:, 0])
        if not here[1].isfinite().all():
            here = measure(torch.zeros_like(own))
        for left in reversed(range(MOST_EVALUATIONS)):
            own, values, gradients, hessians = here
            factor = cholesky(hessians + ridge)
            step = -solve_cholesky(factor, gradients)
            descent = -dot(gradients, step)[:, 0]
            # An agent is done once rounding has turned down even its shortest steps.
            if not (left and descent[lengths > 1e-6].sum() > PRECISION * values.sum()):
                break
            # No loss is below zero, so a step that promises more than twice the value is too long.
            length = lengths * (2 * values / descent).nan_to_num(1.0).clamp(0, 1)
            there = measure(own + length[:, None] * step)
            is_lower = there[1] <= values + PRECISION * values / 10
            lengths = torch.where(is_lower, 1.0, lengths / 4)
            here = there if is_lower.all() else [_choose(is_lower, *pair) for pair in zip(there, here, strict=True)]
            if self.quadratic and left < MOST_EVALUATIONS - 2:  # what two steps have left is rounding
                lengths.zero_()
        solution = Solution(x.clone(), own, values, step, factor, self._cross(x, own, hessians))
        if values.isfinite().all():
            self._solutions = [*self._solutions[1 - REMEMBERED :], (self.strength, solution)]
        return solution

    def _guess(self, x: Tensor) -> Tensor:
        if not self._solutions:
            return x.new_zeros(self.n_agents, self.n_own)
        near = min((known for _, known in reversed(self._solutions)), key=lambda known: float(known.x.dist(x)))
        return near.own + near.step + near.response(x - near.x)

    def own_models(self, point: Tensor) -> Tensor:
        """``(n_agents, dim)``: each agent's whole model when ``point`` is the shared one."""
        solution = self.solve(point)
        return solution.added(solution.x, solution.own + solution.step)

    def value(self, x: Tensor) -> Tensor:
        return self.solve(x).values + x.square() @ self.l2_weights / 2 + dot(self.tilt, x - self.anchor)[:, 0]

    def gradient(self, x: Tensor) -> Tensor:
        solution = self.solve(x)
        slopes = self.losses.gradient(solution.models) + solution.pulled(solution.step)
        return slopes * self.felt + self.l2_weights * x + self.tilt

    def hessian_operator(self, x: Tensor) -> Operator:
        solution = self.solve(x)
        multiply = self.losses.hessian_operator(solution.models)
        return lambda v: solution.eliminated(multiply(v * self.felt)) * self.felt + self.l2_weights * v

    def gap_bound(self) -> GapBound:
        return OwnDuality(self)

    def scales(self) -> Tensor:
        return self.shared.scales()

    def sizes(self) -> Tensor:
        return self.shared.sizes()

    def unpack(self, models: Tensor) -> tuple[Tensor, Tensor]:
        return self.shared.unpack(models)

    def validate(self, model: Tensor, X: Any, y: Any) -> dict[str, float]:
        return self.shared.validate(model, X, y)

    def settings(self) -> dict[str, Any]:
        return {**self.shared.settings(), "own parameters": type(self).__name__, "their penalty": self.strength}

    def identity(self) -> dict[str, Any]:
        return self.shared.identity()


def _choose(first: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """For each agent its part of ``a`` if ``first`` is true, and else of ``b``."""
    return torch.where(first.view(-1, *[1] * (a.ndim - 1)), a, b)

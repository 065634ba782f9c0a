"""What an agent shows the network when it has parameters of its own: the minimum over them."""

import copy
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from torchdual.linalg import cholesky, dot, solve_cholesky
from torchdual.objectives.base import Objective, Operator
from torchdual.objectives.gaps import GapBound
from torchdual.objectives.linear.objective import LinearObjective
from torchdual.objectives.personal.duality import PersonalDuality

PRECISION = 1e-12
"""The part of its value that a site's own solve may leave to gain. The proof of the gap counts what is left."""
MOST_EVALUATIONS = 200
REMEMBERED = 3
"""The solutions that are kept. A proof looks back at the last point that was accepted, and needs the same solution."""

Derivatives = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]
"""From ``(n_agents, k)`` personal parameters to the losses, and their gradients and Hessians in those parameters."""


class Tangent(NamedTuple):
    """A linear term of the objective, which is zero at ``anchor``. ``slopes`` has a row for each agent."""

    slopes: Tensor
    anchor: Tensor


@dataclass
class Solution:
    """The agents' ``personal`` parameters at the shared ones ``x``. All tensors have one row for each agent.

    Attributes:
        values: the losses and the personal parameters' penalty.
        step: the Newton step from ``personal`` that was too short to take.
        factor: the Cholesky factor of the Hessian in the personal parameters, penalty included.
        cross: ``(n_agents, k, dim)``, the rows of the loss's Hessian that belong to the personal parameters.
    """

    x: Tensor
    personal: Tensor
    values: Tensor
    step: Tensor
    factor: Tensor
    cross: Tensor

    @property
    def models(self) -> Tensor:
        """Each agent's whole model."""
        return with_deviations(self.x, self.personal)

    def response(self, move: Tensor) -> Tensor:
        """How the personal parameters follow a ``move`` of the shared ones, to first order."""
        return -solve_cholesky(self.factor, (self.cross @ move[..., None])[..., 0])

    def followed(self, move: Tensor, further: Tensor | float) -> Tensor:
        """How the whole models change with a shared ``move`` that the agents follow, and a ``further`` personal one."""
        return with_deviations(move, self.response(move) + further)

    def pulled(self, personal: Tensor) -> Tensor:
        """How the loss's gradient changes when the personal parameters move by ``personal``."""
        return (personal[:, None] @ self.cross)[:, 0]

    def eliminated(self, slopes: Tensor) -> Tensor:
        """``slopes`` in the whole model as slopes in the shared parameters, which the personal ones follow."""
        return slopes - self.pulled(solve_cholesky(self.factor, slopes[:, -self.personal.shape[1] :]))


class PersonalParameters(Objective):
    """``fᵢ(w) = min over v of lossᵢ(w + v) + (strength/2) ‖v‖²``, plus the penalty of ``shared`` on ``w``.

    It is convex like the loss, and its Hessian is a Schur complement, so sums are as long as those of ``shared``.
    A subclass says which parameters ``v`` adds to. They are the last ``n_personal``.

    Args:
        shared: the model that all agents would share without parameters of their own.
        strength: in the units of the mean loss.
        factors: ``(slots, 1)``, on the rows' weights.
        tangent: a further linear term.

    Attributes:
        losses: ``shared`` with those weights, and without its penalty.
        felt: ``(n_agents, dim)``: 0 for a shared parameter whose every change the agent's own would undo, else 1.
        stored_name: what checkpoints call the subclass.
    """

    by_autograd = False
    n_personal: int
    stored_name: ClassVar[str]

    def __init__(
        self, shared: LinearObjective, strength: float, factors: Tensor | None = None, tangent: Tangent | None = None
    ) -> None:
        super().__init__(shared.n_agents, shared.sites, agents_per_site=shared.agents_per_site)
        self.shared = shared
        self.strength = strength
        factors = shared.row_weights.new_ones(()) if factors is None else factors
        self.losses = shared.reweighted(factors, shared.sites).with_penalty(l2=0.0, l1=0.0)
        self.start_from(shared.models)
        self.felt = torch.ones_like(self.models)
        self.tangent = tangent or Tangent(torch.zeros_like(self.models), torch.zeros_like(self.l2_weights))
        self._solutions: deque[tuple[float, Solution]] = deque(maxlen=REMEMBERED)

        self.l1 = shared.l1
        self.l2 = shared.l2
        self.l1_weights = shared.l1_weights
        self.l2_weights = shared.l2_weights
        self.penalized = shared.penalized
        self.known_convex = shared.known_convex
        self.quadratic = shared.quadratic
        self.flattens = shared.flattens
        self.outputs = shared.outputs
        self.total_rows = shared.total_rows
        self.total_weight = shared.total_weight
        self.empty_agents = shared.empty_agents
        self.pooled_floats = shared.pooled_floats

    def with_strength(self, strength: float) -> Self:
        """Return this objective at another ``strength`` above zero. The two share their models and solutions."""
        twin = copy.copy(self)
        twin.strength = strength
        return twin

    def continue_from(self, previous: Self) -> None:
        """Start where a fit of the same rows at other penalties has ended, and take over what it has computed."""
        self.models.detach().copy_(previous.models.detach())
        self.losses = previous.losses
        self._solutions = previous._solutions

    def _derivatives(self, x: Tensor) -> Derivatives:
        raise NotImplementedError

    def _cross(self, x: Tensor, personal: Tensor, hessians: Tensor) -> Tensor:
        """``Solution.cross``, given the ``hessians`` in the personal parameters."""
        raise NotImplementedError

    def solve(self, x: Tensor) -> Solution:
        """The best personal parameters, by Newton's method with a line search for each agent. Nothing is sent."""
        x = x.detach().expand(self.n_agents, -1)
        for strength, known in reversed(self._solutions):
            if strength == self.strength and torch.equal(known.x, x):
                return known
        derivatives, personal = self._derivatives(x), self._guess(x)
        ridge = self.strength * torch.eye(self.n_personal).to(x)

        def measure(personal: Tensor) -> list[Tensor]:
            values, gradients, hessians = derivatives(personal)
            return [
                personal,
                values + self.strength * dot(personal, personal)[:, 0] / 2,
                gradients + self.strength * personal,
                hessians,
            ]

        here, lengths = measure(personal), torch.ones_like(x[:, 0])
        if not here[1].isfinite().all():
            here = measure(torch.zeros_like(personal))
        for left in reversed(range(MOST_EVALUATIONS)):
            personal, values, gradients, hessians = here
            factor = cholesky(hessians + ridge)
            step = -solve_cholesky(factor, gradients)
            descent = -dot(gradients, step)[:, 0]
            # An agent is done once rounding has turned down even its shortest steps.
            if not (left and descent[lengths > 1e-6].sum() > PRECISION * values.abs().sum()):
                break
            length = lengths
            if self.losses.loss.nonnegative:  # then a step that promises more than twice the value is too long
                length = lengths * (2 * values / descent).nan_to_num(1.0).clamp(0, 1)
            there = measure(personal + length[:, None] * step)
            is_lower = there[1] <= values + PRECISION * values.abs() / 10
            lengths = torch.where(is_lower, 1.0, lengths / 4)
            here = there if is_lower.all() else [_choose(is_lower, *pair) for pair in zip(there, here, strict=True)]
            if self.quadratic and left < MOST_EVALUATIONS - 2:  # what two steps have left is rounding
                lengths.zero_()
        solution = Solution(x.clone(), personal, values, step, factor, self._cross(x, personal, hessians))
        if values.isfinite().all():
            self._solutions.append((self.strength, solution))
        return solution

    def _guess(self, x: Tensor) -> Tensor:
        if not self._solutions:
            return x.new_zeros(self.n_agents, self.n_personal)
        near = min((known for _, known in reversed(self._solutions)), key=lambda known: float(known.x.dist(x)))
        return near.personal + near.step + near.response(x - near.x)

    def deviations(self, point: Tensor) -> Tensor:
        """``(n_agents, n_personal)``: each agent's best personal parameters when ``point`` is the shared model."""
        solution = self.solve(point)
        return solution.personal + solution.step

    def agent_models(self, point: Tensor) -> Tensor:
        """``(n_agents, dim)``: each agent's whole model when ``point`` is the shared one."""
        return with_deviations(point.detach(), self.deviations(point))

    def value(self, x: Tensor) -> Tensor:
        linear_term = dot(self.tangent.slopes, x - self.tangent.anchor)[:, 0]
        return self.solve(x).values + x.square() @ self.l2_weights / 2 + linear_term

    def gradient(self, x: Tensor) -> Tensor:
        solution = self.solve(x)
        slopes = self.losses.gradient(solution.models) + solution.pulled(solution.step)
        return slopes * self.felt + self.l2_weights * x + self.tangent.slopes

    def hessian_operator(self, x: Tensor) -> Operator:
        solution = self.solve(x)
        multiply = self.losses.hessian_operator(solution.models)
        return lambda v: solution.eliminated(multiply(v * self.felt)) * self.felt + self.l2_weights * v

    def gap_bound(self) -> GapBound:
        return PersonalDuality(self)

    def scales(self) -> Tensor:
        return self.shared.scales()

    def sizes(self) -> Tensor:
        return self.shared.sizes()

    def unpack(self, models: Tensor) -> tuple[Tensor, Tensor]:
        return self.shared.unpack(models)

    def validate(self, model: Tensor, X: Any, y: Any) -> dict[str, float]:
        return self.shared.validate(model, X, y)

    def settings(self) -> dict[str, Any]:
        return {**self.shared.settings(), "own parameters": self.stored_name, "their penalty": self.strength}

    def identity(self) -> dict[str, Any]:
        return self.shared.identity()


def with_deviations(shared: Tensor, deviations: Tensor) -> Tensor:
    """Return ``(n_agents, dim)`` models: ``shared``, with each agent's ``deviations`` added to its last entries."""
    return shared + torch.nn.functional.pad(deviations, (shared.shape[-1] - deviations.shape[1], 0))


def _choose(first: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """For each agent its part of ``a`` if ``first`` is true, and else of ``b``."""
    return torch.where(first.view(-1, *[1] * (a.ndim - 1)), a, b)

"""The dual method on a tree, as its agents run it. ``root.py`` has what the root makes of their sums."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchdual.network.wire import Message, unflatten
from torchdual.objectives.base import Operator
from torchdual.optim.curvature.forms import Curvature, Triangular, least_weights, never_flat
from torchdual.optim.local.problem import LocalProblem, Oracle, solve_with
from torchdual.optim.method import Method, Problem, Start
from torchdual.optim.state import UNSET, Findings
from torchdual.optim.tree.root import LINE_SEARCH, Answer, Root, is_quick
from torchdual.optim.tree.state import Decision, TreeState
from torchdual.optim.warm_start import is_worse_than_zero

PROXIMAL_WEIGHT = 0.1
"""``σ``. It gives a minimizer to an agent that has none of its own, such as one with a single class."""
AIM = 0.5
"""How far a local solve moves the gradient toward the multiplier. Newton's step, at 0, is short, and at 1 too long."""
FORCING, MOST_GRADIENTS = 0.1, 3
"""The part of its residual that a local solve may leave, and the most gradients that it may take."""


class Local(NamedTuple):
    """What a site's agents have found in one step, one row each, or one row for their sum where that is enough."""

    values: Tensor
    gradients: Tensor
    """Both are at the centre."""
    hessians: Tensor
    """``Hᵢ`` at the local solutions, or ``UNSET`` where only their sum at the centre is needed."""
    total_hessian: Tensor = UNSET
    """That sum as one row, if the same pass over the rows has given it."""


@dataclass(frozen=True)
class TreeMethod(Method[TreeState]):
    """One step is one sum. With the centre ``c``, the gradients ``gᵢ`` there, and the Hessians ``Hᵢ`` at ``xᵢ``::

        xᵢ = argmin fᵢ(x) − ⟨aᵢ, x⟩ + (σ/2) ‖x − c‖²   in the norm of Hᵢ, with aᵢ halfway from gᵢ to zᵢ
        x̄  = c − (Σ Hᵢ)⁻¹ Σ gᵢ                         up the tree, and down again
        zᵢ = gᵢ + Hᵢ (x̄ − c)                           so that Σ zᵢ = 0
        c⁺ = x̄ + β (x̄ − c)

    The sum also carries the values at ``c``, for the safeguard, and whatever the stopping rule needs.

    Attributes:
        oracle: what solves the local problems. Without one ``xᵢ = c``, and this is Newton's method, or L-BFGS.
    """

    curvature: Curvature
    oracle: Oracle | None

    state_type, root_type, mixing, sums_values = TreeState, Root, "tree", True

    @property
    def pools_hessians(self) -> bool:
        return self.curvature.is_full

    @property
    def keeps_multipliers(self) -> bool:
        """Whether a step needs each agent's own gradient. If not, ``duals`` finds the multipliers when asked."""
        return self.oracle is not None

    def init(self, problem: Problem, start: Start) -> TreeState:
        point = start.models[0] if start.alike else problem.network.mean(start.models, name="start:models")
        typical = UNSET
        if not self.curvature.is_full:
            point, diagonal = _start_and_diagonal(problem, point)
            typical = never_flat(diagonal / problem.objective.total_agents)
        zero = torch.zeros_like(point)
        state = start.state(self.state_type, point=point, centre=point, move=zero, imbalance=zero, typical=typical)
        state.updates = state.step - 1
        state.form = self.curvature.kind.name
        if self.keeps_multipliers:
            state.z = torch.zeros_like(start.models)
        # A softmax's curvature at zero says least about that at the optimum, so its agents set out by themselves.
        state.decision.solving = bool(self.oracle) and problem.objective.couples_scores and not point.any()
        self.curvature.prepare(problem, state, problem.for_all(point))
        return state

    def step(self, problem: Problem, state: TreeState) -> tuple[TreeState, Tensor]:
        local = self._work(problem, state)
        state.decision, state.move, imbalance = self._sum(problem, state, local)
        state.sums, state.rejected_sums = state.sums + 1, state.rejected_sums + (not state.decision.accepted)
        if state.decision.accepted:
            state.point, state.imbalance = state.centre, imbalance
            state.z = local.gradients - imbalance if self.keeps_multipliers else UNSET
            state.updates += 1
            if len(local.hessians):
                state.z += Triangular(problem.objective, state).multiply(local.hessians, problem.for_all(state.move))
        state.hessians = local.hessians if state.decision.solving else UNSET
        mean = state.point + state.move
        # The momentum must not carry a weight past a zero that an L1 term has chosen.
        state.centre = torch.where(mean == 0, mean, torch.add(mean, state.move, alpha=state.decision.momentum))
        if state.decision.value == math.inf:
            # No centre has been accepted yet. If the root has chosen zero over the given start, agents leave that too.
            state.point = state.centre
        return state, problem.for_all(state.point)

    def _work(self, problem: Problem, state: TreeState) -> Local:
        """All that agents do by themselves in a step."""
        centre, form = problem.for_all(state.centre), Triangular(problem.objective, state)
        state.gradient_calls += 1
        if not self.keeps_multipliers:
            with_hessian = self._sends_total_hessian(problem, state)
            if with_hessian and is_quick(problem, state):
                value, gradient, *hessian = problem.objective.quick_derivatives(state.centre)
            else:
                value, gradient, *hessian = problem.objective.total_derivatives(state.centre, with_hessian)
            return Local(value[None], gradient[None], UNSET, hessian[0].reshape(1, -1) if hessian else UNSET)
        solves = self.oracle and state.decision.solving
        will_solve = self.oracle and state.decision.value == math.inf
        if not solves and (will_solve or self._sends_total_hessian(problem, state)):
            values, gradients, hessians = problem.objective.derivatives(centre, pooled=not will_solve)
            matrices = (hessians.flatten(1), UNSET) if will_solve else (UNSET, hessians.reshape(1, -1))
            return Local(values, gradients, *matrices)
        values, gradients = problem.objective.value_and_gradient(centre)
        if not (self.oracle and solves):
            return Local(values, gradients, UNSET)
        trial = solve_with(self.oracle, self._local_problem(problem, state, gradients))
        return Local(values, gradients, form.measure(trial.x))

    @staticmethod
    def _local_problem(problem: Problem, state: TreeState, gradients: Tensor) -> LocalProblem:
        centre, form = problem.for_all(state.centre), Triangular(problem.objective, state)
        hessians = state.hessians if len(state.hessians) else form.measure(centre)

        def weigh(x: Tensor) -> Tensor:
            return form.multiply(hessians, x - centre)

        linear, factors = (
            gradients.lerp(state.z + state.imbalance, AIM),
            form.factor(hessians).mul_(math.sqrt(1 + PROXIMAL_WEIGHT)),
        )
        gradient = partial(problem.gradient, state)
        local = LocalProblem(gradient, weigh, PROXIMAL_WEIGHT, linear, form, factors, MOST_GRADIENTS)
        return local.begin(centre, gradients, torch.zeros_like(centre), FORCING)

    def _sum(self, problem: Problem, state: TreeState, local: Local) -> Answer:
        """Send this site's part up the tree, and return what comes down."""
        message, dim, kinds = (
            self._message(problem, state, local),
            problem.objective.dim,
            Decision.__annotations__.values(),
        )

        def decide(totals: Tensor) -> Tensor:
            decision, *vectors = self._decide(problem, state, local, unflatten(totals, message))
            return torch.cat([totals.new_tensor([*vars(decision).values()]), *vectors])

        head, move, imbalance = problem.network.mix(message, decide, len(kinds) + 2 * dim, name="step").split(
            [len(kinds), dim, dim]
        )
        numbers = (kind(number) for kind, number in zip(kinds, head.tolist(), strict=True))
        return Answer(Decision(*numbers), move, imbalance)

    def _decide(self, problem: Problem, state: TreeState, local: Local, totals: Message) -> Answer:
        form = self.curvature.form(problem.objective, state)
        return self.root_type(problem, form, state, totals, has_multipliers=len(local.hessians) > 0).decide()

    def _scalars(self, problem: Problem, state: TreeState, local: Local) -> dict[str, Tensor]:
        """This site's part of the single numbers in a sum."""
        objective, value = problem.objective, local.values.sum()
        message = {"value": value, "gradient calls": state.gradient_calls.sum().to(value)}
        if not state.sums:
            zero = problem.for_all(torch.zeros_like(state.centre))
            message["value at zero"] = objective.value(zero).sum() if state.centre.any() else value
        if state.sums < 2 and self.curvature.is_full:  # a state of format 2 may lack it after its first sum
            message["row bound"] = value.new_tensor(objective.gap_bound().row_bound())
        return message

    def _message(self, problem: Problem, state: TreeState, local: Local) -> dict[str, Tensor]:
        """This site's part of the sum."""
        objective, form = problem.objective, self.curvature.form(problem.objective, state)
        message = {**self._scalars(problem, state, local), "gradient": local.gradients.sum(0)}
        if len(local.hessians):
            message["curvature"] = form.pack(local.hessians.sum(0, keepdim=True))
        elif len(local.total_hessian):
            message["curvature"] = form.pack(local.total_hessian)
        elif self._sends_curvature(problem, state):
            message["curvature"] = form.pack(form.measure_total(problem.for_all(state.centre)))
        if state.decision.searching:
            message["line search"] = objective.totals_at(
                state.point + state.move.new_tensor(LINE_SEARCH)[:, None] * state.move
            )
        if state.decision.proving:
            message["bound terms"] = objective.gap_bound().terms(state.point, state.move)
        return message

    def _sends_total_hessian(self, problem: Problem, state: TreeState) -> bool:
        return self.curvature.is_full and self._sends_curvature(problem, state)

    def _sends_curvature(self, problem: Problem, state: TreeState) -> bool:
        """Full Hessians travel with every sum, and rough forms with accepted sums 1, 2, 3, 5, 9, 17, …"""
        if state.decision.value == math.inf:
            return True
        accepted = state.sums - state.rejected_sums
        is_due = self.curvature.is_full or (self.curvature.kind.name != "scalar" and accepted & (accepted - 1) == 0)
        return is_due and not problem.objective.quadratic

    def upcoming_rounds(self, problem: Problem, state: TreeState | None) -> int:
        return problem.network.sum_rounds

    def lags(self, problem: Problem, state: TreeState) -> bool:
        decision = state.decision
        is_done = decision.stuck or decision.bound <= problem.tol * abs(decision.value) < math.inf
        return state.updates < state.step and not is_done

    def duals(self, problem: Problem, state: TreeState) -> Tensor:
        if len(state.z):
            return state.z
        gradients = problem.objective.gradient(problem.for_all(state.point))
        return gradients - state.imbalance if state.decision.value < math.inf else torch.zeros_like(gradients)

    def findings(self, state: TreeState) -> Findings:
        told = state.decision
        refined = state.point + state.move if told.refinable else state.point
        figures = told.value, told.origin_value, told.estimate, told.bound
        return Findings(*figures, refined, told.stuck, told.mean_calls, told.has_optimum)

    def rough_solver(self, problem: Problem, state: TreeState) -> Operator | None:
        form = self.curvature.form(problem.objective, state)
        if not form.preconditions:
            return None
        matrices = form.measure_total(problem.for_all(state.point))
        return form.pooled_solver(problem.network, matrices, least_weights(problem.objective, state.typical))


def _start_and_diagonal(problem: Problem, point: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``point``, or zero if that is the better start, and the diagonal of the pooled Hessian there.

    A rough form of curvature keeps the scales that it finds at the start. So it cannot leave this choice to the root's
    first decision, as full Hessians do.
    """
    objective = problem.objective
    diagonal = objective.total_hessian_diagonal(point)
    if not point.any():
        return point, problem.network.pool(diagonal, name="curvature:diagonal")
    zero = torch.zeros_like(point)
    values = objective.totals_at(torch.stack([point, zero]))
    totals = problem.network.pool(torch.cat([diagonal, values]), name="curvature:diagonal")
    value, origin_value = totals[-2:].tolist()
    if is_worse_than_zero(value, origin_value):
        return _start_and_diagonal(problem, zero)
    return point, totals[:-2]

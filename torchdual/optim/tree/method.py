"""The default method, as its agents run it. ``root.py`` has what the root of the tree makes of their sums.

All agents hold one model. Each step evaluates one candidate for the next, the *centre*, by one sum up a spanning tree.
The root accepts or rejects the centre, and sends a new move down. That is Newton's method, or L-BFGS, and not the step
of ``optim/dual_fgm.py``. It keeps the dual method's multipliers and local problems for one purpose: far from the
optimum, they tell each agent a better point than the centre at which to measure its Hessian.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchdual.network.wire import Message, unflatten
from torchdual.objectives.base import Operator
from torchdual.optim.curvature.forms import Curvature, Scalar, Triangular, least_weights, never_flat
from torchdual.optim.local.problem import LocalProblem, Oracle, solve_with
from torchdual.optim.method import Method, NetworkProblem, Start
from torchdual.optim.state import UNSET, Findings
from torchdual.optim.tree.root import LINE_SEARCH, Root, is_quick
from torchdual.optim.tree.state import Answer, TreeState
from torchdual.optim.warm_start import is_worse_than_zero

PROXIMAL_WEIGHT = 0.1
"""The weight ``σ`` of the proximal term. Without it an agent that has a single class would have no minimizer."""
AIM = 0.5
"""How far a local solve moves the gradient toward the multiplier. Newton's step, at 0, is short, and at 1 too long."""
FORCING = 0.1
"""A local solve ends once its gradient has fallen to this fraction of what it was."""
MOST_GRADIENTS = 3
"""A local solve also ends after this many gradients."""


class LocalWork(NamedTuple):
    """What a site's agents have computed in one step.

    Attributes:
        values: the local values at the centre, one for each agent, or only their sum if no multipliers are kept.
        gradients: the local gradients at the centre, in the same way.
        hessians: each agent's ``Hᵢ`` at its local solution, or ``UNSET`` if only their sum at the centre is needed.
        total_hessian: that sum as one row, if the same pass over the data has given it.
    """

    values: Tensor
    gradients: Tensor
    hessians: Tensor = UNSET
    total_hessian: Tensor = UNSET


@dataclass(frozen=True)
class TreeMethod(Method[TreeState]):
    """One step is one sum. With the centre ``c``, the gradients ``gᵢ`` there, and the Hessians ``Hᵢ`` at ``xᵢ``::

        xᵢ = argmin fᵢ(x) − ⟨aᵢ, x⟩ + (σ/2) ‖x − c‖²   in the norm of Hᵢ, with aᵢ halfway from gᵢ to zᵢ
        x̄  = c − (Σ Hᵢ)⁻¹ Σ gᵢ                         up the tree, and down again
        zᵢ = gᵢ + Hᵢ (x̄ − c)                           so that Σ zᵢ = 0
        c⁺ = x̄ + β (x̄ − c)

    The sum also carries the values at ``c``, by which the root judges the centre, and what the stopping rule needs.

    Attributes:
        curvature: the form in which Hessians are summed.
        oracle: what solves the local problems. Without one ``xᵢ = c``, and this is Newton's method, or L-BFGS.
    """

    curvature: Curvature
    oracle: Oracle | None

    state_type = TreeState
    root_type = Root
    mixing = "tree"
    sums_values = True

    @property
    def pools_hessians(self) -> bool:
        return self.curvature.is_full

    @property
    def keeps_multipliers(self) -> bool:
        """Whether a step needs each agent's gradient by itself. If not, ``duals`` finds the multipliers when asked."""
        return self.oracle is not None

    def init(self, problem: NetworkProblem, start: Start) -> TreeState:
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

    def step(self, problem: NetworkProblem, state: TreeState) -> tuple[TreeState, Tensor]:
        work = self._work(problem, state)
        answer = self._sum(problem, state, work)
        decision = answer.decision
        state.decision = decision
        state.move = answer.move
        state.sums += 1
        if decision.accepted:
            state.point = state.centre
            state.updates += 1
            state.imbalance = answer.imbalance
            state.z = self._multipliers(problem, state, work)
        else:
            state.rejected_sums += 1
        state.hessians = work.hessians if decision.solving else UNSET

        mean = state.point + state.move
        beyond = torch.add(mean, state.move, alpha=decision.momentum)
        # The momentum must not carry a weight past a zero that an L1 term has chosen.
        state.centre = torch.where(mean == 0, mean, beyond)
        if not decision.has_model:
            # If the root has chosen zero over the given start, agents leave that start at once.
            state.point = state.centre
        return state, problem.for_all(state.point)

    def _multipliers(self, problem: NetworkProblem, state: TreeState, work: LocalWork) -> Tensor:
        """Return ``zᵢ = gᵢ + Hᵢ (x̄ − c)``, less the imbalance that would keep their sum from zero."""
        if not self.keeps_multipliers:
            return UNSET
        z = work.gradients - state.imbalance
        if len(work.hessians):
            form = Triangular(problem.objective, state)
            z += form.multiply(work.hessians, problem.for_all(state.move))
        return z

    def _work(self, problem: NetworkProblem, state: TreeState) -> LocalWork:
        """Do all that agents do by themselves in a step, in as few passes over the data as possible."""
        state.gradient_calls += 1
        if not self.keeps_multipliers:
            return self._site_totals(problem, state)
        objective = problem.objective
        centre = problem.for_all(state.centre)

        if self.oracle and state.decision.solving:
            values, gradients = objective.value_and_gradient(centre)
            solutions = solve_with(self.oracle, _local_problem(problem, state, gradients))
            hessians = Triangular(objective, state).measure(solutions.x)
            return LocalWork(values, gradients, hessians)
        if self.oracle and not state.decision.has_model:
            # The next step may solve local problems, for which each agent needs its Hessian from this one.
            values, gradients, hessians = objective.derivatives(centre, pooled=False)
            return LocalWork(values, gradients, hessians.flatten(1))
        if self._sends_total_hessian(problem, state):
            values, gradients, hessian = objective.derivatives(centre, pooled=True)
            return LocalWork(values, gradients, total_hessian=hessian.reshape(1, -1))
        values, gradients = objective.value_and_gradient(centre)
        return LocalWork(values, gradients)

    def _site_totals(self, problem: NetworkProblem, state: TreeState) -> LocalWork:
        """Evaluate the centre for all of this site's agents together, which is faster than for each."""
        objective = problem.objective
        with_hessian = self._sends_total_hessian(problem, state)
        if with_hessian and is_quick(problem, state):
            value, gradient, *hessian = objective.quick_derivatives(state.centre)
        else:
            value, gradient, *hessian = objective.total_derivatives(state.centre, with_hessian)
        total_hessian = hessian[0].reshape(1, -1) if hessian else UNSET
        return LocalWork(value[None], gradient[None], total_hessian=total_hessian)

    def _sum(self, problem: NetworkProblem, state: TreeState, work: LocalWork) -> Answer:
        """Send this site's part up the tree, and return what comes down."""
        message = self._message(problem, state, work)

        def at_root(totals: Tensor) -> Tensor:
            return self._decide(problem, state, work, unflatten(totals, message)).to_vector()

        size = Answer.length(problem.objective.dim)
        return Answer.from_vector(problem.network.mix(message, at_root, size, name="step"))

    def _decide(self, problem: NetworkProblem, state: TreeState, work: LocalWork, totals: Message) -> Answer:
        """Make the root's decision. Only the site that holds the root runs this."""
        form = self.curvature.form(problem.objective, state)
        root = self.root_type(problem, form, state, totals, agents_have_hessians=len(work.hessians) > 0)
        return root.decide()

    def _scalars(self, problem: NetworkProblem, state: TreeState, work: LocalWork) -> dict[str, Tensor]:
        """Return this site's part of the single numbers in a sum."""
        objective = problem.objective
        value = work.values.sum()
        message = {"value": value, "gradient calls": state.gradient_calls.sum().to(value)}
        if state.sums == 0:
            zero = problem.for_all(torch.zeros_like(state.centre))
            message["value at zero"] = objective.value(zero).sum() if state.centre.any() else value
        # The row bound is sent twice, because a state of format 2 may lack it after its first sum.
        if state.sums < 2 and self.curvature.is_full:
            message["row bound"] = value.new_tensor(objective.gap_bound().row_bound())
        return message

    def _message(self, problem: NetworkProblem, state: TreeState, work: LocalWork) -> dict[str, Tensor]:
        """Return this site's part of the sum."""
        objective = problem.objective
        form = self.curvature.form(objective, state)
        message = self._scalars(problem, state, work)
        message["gradient"] = work.gradients.sum(0)
        if len(work.hessians):
            message["curvature"] = form.pack(work.hessians.sum(0, keepdim=True))
        elif len(work.total_hessian):
            message["curvature"] = form.pack(work.total_hessian)
        elif self._sends_curvature(problem, state):
            message["curvature"] = form.pack(form.measure_total(problem.for_all(state.centre)))
        if state.decision.searching:
            fractions = state.move.new_tensor(LINE_SEARCH)[:, None]
            message["line search"] = objective.totals_at(state.point + fractions * state.move)
        if state.decision.proving:
            message["bound terms"] = objective.gap_bound().terms(state.point, state.move)
        return message

    def _sends_total_hessian(self, problem: NetworkProblem, state: TreeState) -> bool:
        return self.curvature.is_full and self._sends_curvature(problem, state)

    def _sends_curvature(self, problem: NetworkProblem, state: TreeState) -> bool:
        """Whether this step's sum carries curvature. If not, the root goes on with what it has."""
        if not state.decision.has_model:
            return True
        if problem.objective.quadratic or self.curvature.kind is Scalar:
            return False
        if self.curvature.is_full:
            return True
        # L-BFGS corrects a rough form, so it is renewed only after 1, 2, 4, 8, … accepted sums.
        accepted_sums = state.sums - state.rejected_sums
        return accepted_sums.bit_count() <= 1

    def upcoming_rounds(self, problem: NetworkProblem, state: TreeState | None) -> int:
        return problem.network.sum_rounds

    def lags(self, problem: NetworkProblem, state: TreeState) -> bool:
        decision = state.decision
        is_proved = decision.bound <= problem.tol * abs(decision.value) < math.inf
        return state.updates < state.step and not (is_proved or decision.stuck)

    def duals(self, problem: NetworkProblem, state: TreeState) -> Tensor:
        if len(state.z):
            return state.z
        gradients = problem.objective.gradient(problem.for_all(state.point))
        if not state.decision.has_model:
            return torch.zeros_like(gradients)
        return gradients - state.imbalance

    def findings(self, state: TreeState) -> Findings:
        decision = state.decision
        return Findings(
            value=decision.value,
            origin_value=decision.origin_value,
            estimate=decision.estimate,
            bound=decision.bound,
            refined=state.point + state.move if decision.refinable else state.point,
            stuck=decision.stuck,
            gradient_calls=decision.mean_calls,
            has_optimum=decision.has_optimum,
        )

    def rough_solver(self, problem: NetworkProblem, state: TreeState) -> Operator | None:
        form = self.curvature.form(problem.objective, state)
        if not form.preconditions:
            return None
        matrices = form.measure_total(problem.for_all(state.point))
        return form.pooled_solver(problem.network, matrices, least_weights(problem.objective, state.typical))


def _local_problem(problem: NetworkProblem, state: TreeState, gradients: Tensor) -> LocalProblem:
    """Set up the first line of the step for an oracle, given the local ``gradients`` at the centre."""
    centre = problem.for_all(state.centre)
    form = Triangular(problem.objective, state)
    hessians = state.hessians if len(state.hessians) else form.measure(centre)

    def weigh(x: Tensor) -> Tensor:
        return form.multiply(hessians, x - centre)

    local_problem = LocalProblem(
        gradient=partial(problem.gradient, state),
        weigh=weigh,
        stiffness=PROXIMAL_WEIGHT,
        linear=gradients.lerp(state.z + state.imbalance, AIM),
        form=form,
        factors=form.factor(hessians).mul_(math.sqrt(1 + PROXIMAL_WEIGHT)),  # the Cholesky factors of (1 + σ) Hᵢ
        most_gradients=MOST_GRADIENTS,
    )
    return local_problem.begin(centre, gradients, torch.zeros_like(centre), FORCING)


def _start_and_diagonal(problem: NetworkProblem, point: Tensor) -> tuple[Tensor, Tensor]:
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

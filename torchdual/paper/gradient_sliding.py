"""Section 6.3: gradient sliding on the penalty form, for non-smooth functions without a conjugate."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchdual.checks import positive
from torchdual.errors import InputError
from torchdual.objectives.row_objective import RowObjective
from torchdual.optim.base import DecentralizedOptimizer
from torchdual.optim.function_class import FunctionClass
from torchdual.optim.method import Method, NetworkProblem, Start
from torchdual.optim.state import UNSET, State
from torchdual.paper import radii
from torchdual.paper.objectives.nonsmooth import PiecewiseLinear
from torchdual.paper.plan import OUTDATED, Plan, refuse_faults
from torchdual.paper.radii import Bound


@dataclass(eq=False)
class SlidingState(State):
    x: Tensor = UNSET
    average: Tensor = UNSET


@dataclass(frozen=True)
class SlidingMethod(Method[SlidingState]):
    """Lan's method, in his symbols.

    Attributes:
        penalty: the weight of ``⟨x, Wx⟩/2``.
        ridge: the curvature of the quadratic part of each ``fᵢ``, which joins the penalty as the smooth term.
        jump: a bound on the distance between two subgradients of the rest.
    """

    penalty: float
    ridge: Tensor
    jump: float
    L: float
    phase_length: int
    first_tolerance: float

    state_type = SlidingState

    def inner_rate(self, phase: int) -> float:
        """``Tₖ/k² = M²N/(D̃L²)``, where ``D̃`` halves with each phase."""
        return (self.jump / self.L) ** 2 * self.phase_length * 2**phase / self.first_tolerance

    def inner_steps(self, phase: int, k: int) -> int:
        return max(1, math.ceil(self.inner_rate(phase) * k**2))

    def init(self, problem: NetworkProblem, start: Start) -> SlidingState:
        return start.state(SlidingState, average=torch.zeros_like(start.models))

    def step(self, problem: NetworkProblem, state: SlidingState) -> tuple[SlidingState, Tensor]:
        phase, done = divmod(state.step, self.phase_length)
        if done == 0:
            state.x = state.average
        k = done + 1
        gamma, beta = 2 / (k + 1), 2 * self.L / k
        probe = torch.lerp(state.average, state.x, gamma)
        smooth_gradient = self.penalty * problem.network.laplacian(probe, name="gossip:models") + self.ridge * probe
        state.x, mean = self._slide(problem, state, smooth_gradient, beta, self.inner_steps(phase, k))
        state.average = torch.lerp(state.average, mean, gamma)
        return state, state.average

    def _slide(
        self, problem: NetworkProblem, state: SlidingState, smooth_gradient: Tensor, beta: float, steps: int
    ) -> tuple[Tensor, Tensor]:
        """Subgradient steps on ``⟨smooth_gradient, u⟩ + h(u) + β/2 ‖u − x‖²``: the last iterate, and their mean."""
        u = mean = x = state.x
        target, l1 = x - smooth_gradient / beta, problem.objective.l1_weights
        for t in range(1, steps + 1):
            p, theta = t / 2, 2 * (t + 1) / (t * (t + 3))
            subgradient = problem.gradient(state, u).addcmul(self.ridge, u, value=-1)
            u = torch.lerp(target.sub(subgradient, alpha=1 / beta), u, p / (1 + p))
            if l1 is not None:
                threshold = l1 / (beta * (1 + p))
                u = u - u.clamp(-threshold, threshold)
            mean = torch.lerp(mean, u, theta)
        return u, mean


class GradientSliding(DecentralizedOptimizer):
    """The optimizer that ``sliding`` returns."""

    @torch.no_grad()
    def __init__(
        self,
        objective: Any,
        graph: Any,
        eps: float,
        R: float | None,
        R_x: float | None,
        M: float | None,
        multi_phase: bool | None,
    ) -> None:
        super().__init__(objective, graph, eps=eps, R=R, R_x=R_x, M=M, multi_phase=multi_phase)
        local, network = self.objective, self.network
        kind = FunctionClass.of(local, network)
        if M is not None:
            jump = 2 * M
        elif isinstance(local, PiecewiseLinear):
            jump = radii.stacked_norm(local.subgradient_jump(), network)
        else:
            other = "" if kind.advice().endswith("sliding") else f". {kind.advice()} instead"
            raise InputError(
                f"sliding needs a bound on the subgradients, and this {kind.objective_name} has none: give M{other}"
            )
        if multi_phase:
            kind.require("multi-phase sliding", "strongly convex")
        multi_phase = kind.strong_convexity > 0 if multi_phase is None else multi_phase

        ridges = local.l2_weights if isinstance(local, RowObjective) else local.strong_convexity()[:, None]
        ridge = float(network.max(ridges.expand_as(local.models).amax(1, keepdim=True), name="paper:ridge"))
        solution = None if multi_phase and R else radii.solution_norm(local, network, kind, R_x)
        dual = self._dual_radius(R, M, ridge, solution)
        penalty = 4 * dual.value**2 / eps
        L = penalty * self.graph.lambda_max + ridge

        if multi_phase:
            mu, origin = kind.strong_convexity, torch.zeros_like(local.models)
            first_gap = max(radii.stacked_norm(local.gradient(origin), network) ** 2 / (2 * mu), 2 * eps)
            length, first_tolerance = math.ceil(2 * math.sqrt(5 * L / mu)), first_gap / (2 * mu)
            phases = math.ceil(math.log2(first_gap / eps))
        else:
            assert solution is not None
            length = math.ceil(math.sqrt(6 * L / eps) * solution.value)
            first_tolerance, phases = 3 / 4 * solution.value**2, 1

        self.method = method = SlidingMethod(penalty, ridges, jump, L, length, first_tolerance)
        self.planned_steps = N = phases * length
        sources = {"R": dual.source, **({"R_x": solution.source} if solution else {})}
        n = length  # the sum of the inner counts, each rounded up
        calls = N + math.floor(sum(map(method.inner_rate, range(phases))) * (n * (n + 1) * (2 * n + 1) // 6))
        most, rounds = method.inner_steps(phases - 1, n), N if self.graph.n_edges else 0
        self.plan = Plan(eps, N, most, rounds, calls, dual.value, solution.value if solution else None, sources)

    def _dual_radius(self, R: float | None, M: float | None, ridge: float, solution: Bound | None) -> Bound:
        if R is not None:
            return Bound(R, "given")
        assert solution is not None
        if M is None:
            bound, source = radii.gradient_norm(self.objective, self.network, math.inf, solution.value)
        else:
            bound, source = M + ridge * solution.value, "M/√λ⁺min, with the given M"
        return Bound(bound / math.sqrt(self.graph.lambda_min), source)

    def _build(self) -> None:
        raise InputError(OUTDATED)


def sliding(
    objective: Any,
    graph: Any,
    *,
    eps: float = 1e-2,
    R: float | None = None,
    R_x: float | None = None,
    M: float | None = None,
    multi_phase: bool | None = None,
    faults: Any = None,
) -> GradientSliding:
    """Gradient sliding on ``Σ fᵢ(xᵢ) + (2R²/ε) ⟨x, Wx⟩``, planned for an ``(eps, eps/R)``-solution.

    A step takes one round for the penalty's gradient, and many local subgradients. In all they number ``O(1/ε²)``,
    or ``O(1/ε)`` in phases: read the optimizer's ``plan`` before you start.

    Args:
        objective: ``Hinge``, ``AbsoluteError``, or any convex objective together with ``M``.
        graph: as for ``DualFGM``.
        eps: the absolute accuracy ``ε``.
        R: as for ``algorithm``.
        R_x: as for ``algorithm``.
        M: a bound on the norm of all agents' stacked subgradients, without their L2 and L1 terms.
        multi_phase: whether to restart each time the gap has halved; by default wherever ``μ > 0``.
        faults: as for ``algorithm``.

    Examples:
        >>> import torchdual as td
        >>> shards = [([[1.0]], [0.2]), ([[1.0]], [0.4]), ([[1.0]], [0.9])]
        >>> optimizer = sliding(td.paper.AbsoluteError(shards, intercept=False), "path", eps=0.2, R_x=1.0)
        >>> for _ in range(optimizer.plan.steps):
        ...     optimizer.step()
        >>> round(optimizer.objective.models.mean().item(), 1)  # the median
        0.4

    Reference:
        Lan, *Gradient Sliding for Composite Optimization*.
    """
    refuse_faults(faults)
    R, R_x, M = (None if value is None else positive(name, value) for name, value in [("R", R), ("R_x", R_x), ("M", M)])
    return GradientSliding(objective, graph, positive("eps", eps), R, R_x, M, multi_phase)

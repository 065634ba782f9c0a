"""Bounds on ``R_x = ‖x*‖`` and ``M = ‖∇F(x*)‖`` that can be computed before a run. Norms are of stacked vectors."""

import math
from typing import NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

from torchdual.checks import positive
from torchdual.errors import InputError
from torchdual.network import Network
from torchdual.objectives import Objective
from torchdual.objectives.linear.objective import LinearObjective
from torchdual.optim.function_class import FunctionClass

MOST_POOLED_FEATURES = 2000


class Bound(NamedTuple):
    value: float
    source: str


@runtime_checkable
class Bounded(Protocol):
    def radius(self) -> float:
        """A bound on the norm of any model in the domain."""


@runtime_checkable
class Lipschitz(Protocol):
    def gradient_bound(self, radius: float) -> Tensor:
        """``(n_agents,)``: its norm bounds ``M``, if one model of the solution has a norm of at most ``radius``."""


def stacked_norm(values: Tensor, network: Network) -> float:
    return math.sqrt(
        float(network.sum(values.reshape(len(values), -1).square().sum(1, keepdim=True), name="paper:squared norm"))
    )


def solution_norm(objective: Objective, network: Network, kind: FunctionClass, given: float | None) -> Bound:
    """``R_x``: as given, or the first of these bounds that applies."""
    if given is not None:
        return Bound(positive("R_x", given), "given")
    origin, agents = torch.zeros_like(objective.models), objective.total_agents
    if isinstance(objective, Bounded):
        radius, source = objective.radius(), "the radius of the domain"
    elif kind.mean_strong_convexity > 0:
        radius = (
            float(network.mean(objective.gradient(origin), name="paper:gradient at zero").norm())
            / kind.mean_strong_convexity
        )
        source = "the pooled gradient at 0 over the sum of the μᵢ"
    elif objective.quadratic and not kind.has_l1 and objective.dim <= MOST_POOLED_FEATURES:
        curvatures = torch.linalg.eigvalsh(network.sum(objective.hessian(origin), name="paper:hessian at zero"))
        curvatures = curvatures[curvatures > objective.dim * torch.finfo(origin.dtype).eps * curvatures[-1]]
        radius = (
            float(network.sum(objective.gradient(origin), name="paper:gradient at zero").norm() / curvatures[0])
            if len(curvatures)
            else 0.0
        )
        source = "the pooled gradient at 0 over the pooled Hessian's least positive eigenvalue"
    elif isinstance(objective, LinearObjective) and (radius := _by_penalty(objective, network)) < math.inf:
        source = "the penalty, which cannot exceed the objective at 0"
    else:
        raise InputError(
            f"nothing bounds the solution of this {type(objective).__name__} in advance{_remedy(objective)}, or give "
            "R_x: √n_agents times a bound on the norm of the optimal model. td.DualFGM(…, oracle='fgm') needs neither"
        )
    return Bound(math.sqrt(agents) * radius or 1.0, source)  # any number bounds a solution at 0


def _remedy(objective: Objective) -> str:
    if objective.l1_weights is None and not objective.l2_weights.any():
        return ", and it may have none. Add a penalty"
    if objective.l2_weights.any():
        return ", because its penalty leaves out a bias. Drop the bias, or name it in a module's penalize="
    return ", because an L1 penalty alone does not. Give l2 on every parameter"


def _by_penalty(objective: LinearObjective, network: Network) -> float:
    def pooled(intercept: float) -> float:
        return float(
            network.sum(objective(intercept * (1 - objective.penalized))[:, None], name="paper:constant model")
        )

    if not (objective.l1 or objective.l2) or (objective.intercept and objective.outputs > 1):
        return math.inf
    ceiling = pooled(0.0)
    weights = math.sqrt(2 * ceiling / objective.l2) if objective.l2 else ceiling / objective.l1
    if not objective.intercept:
        return weights
    # The intercept is within the weights' reach of the best constant model, or all rows would pull it back.
    constant = 1.0
    while min(pooled(constant), pooled(-constant)) < ceiling:
        constant *= 2
    widest = network.max(objective.rows.column_bounds()[:-1].expand(objective.n_agents, -1), name="paper:column bounds")
    return math.hypot(weights, constant + weights * float(widest.norm()))


def gradient_norm(objective: Objective, network: Network, smoothness: float, R_x: float) -> Bound:
    """``M``, which bounds the optimal multipliers, so that ``R ≤ M/√λ⁺min``."""
    if isinstance(objective, Lipschitz):
        bounds = objective.gradient_bound(R_x / math.sqrt(objective.total_agents))
        return Bound(stacked_norm(bounds, network) or 1.0, "M/√λ⁺min, with the objective's own bound M on subgradients")
    if math.isinf(smoothness):
        raise InputError(
            f"this {type(objective).__name__} is not smooth and has no gradient_bound method, so nothing bounds the "
            "dual solution in advance. Give R: the norm of all agents' subgradients at the optimum over √λ⁺min will do"
        )
    at_origin = stacked_norm(objective.gradient(torch.zeros_like(objective.models)), network)
    return Bound(at_origin + smoothness * R_x, "M/√λ⁺min, with M = ‖∇F(0)‖ + L·R_x")

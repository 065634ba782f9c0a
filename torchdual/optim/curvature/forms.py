"""Forms in which agents hold and send their curvature.

A form stores one symmetric matrix an agent as a row of numbers, such that a linear combination of rows is the same
combination of matrices. The network can then sum and average curvature like any other value.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchdual.linalg import cholesky, dot, solve_cholesky, solve_lower
from torchdual.network import Network
from torchdual.objectives import Objective
from torchdual.objectives.base import Operator
from torchdual.optim.method import NetworkProblem
from torchdual.optim.state import CurvatureState

FLOOR = 1e-9
"""An unpenalised parameter's least weight, as a part of its pooled curvature at the start, so free of units."""


class Form:
    """The diagonal of the Hessian, and the interface of the richer forms.

    Attributes:
        preconditions: whether ``pooled_solver`` is worth its reduction to a certificate that has the diagonal.
    """

    name, preconditions = "diagonal", False

    def __init__(self, objective: Objective, state: CurvatureState) -> None:
        self.objective, self.state = objective, state

    def prepare(self, network: Network, x: Tensor, memory_budget: float) -> None:
        """Put in the state what all agents share, once ``typical`` is known and before the first ``measure``."""

    def measure(self, x: Tensor) -> Tensor:
        """The local Hessians at ``x``, in this form."""
        return self.objective.hessian_diagonal(x)

    def measure_total(self, x: Tensor) -> Tensor:
        """``(1, ·)``: their sum over this site's agents."""
        return self.measure(x).sum(0, keepdim=True)

    def diagonal(self, matrices: Tensor) -> Tensor:
        """A writable view of the diagonal part."""
        return matrices

    def multiply(self, matrices: Tensor, x: Tensor) -> Tensor:
        return matrices * x

    def factor(self, matrices: Tensor) -> Tensor:
        """What ``solve`` needs, one row an agent."""
        return matrices.clamp_min(torch.finfo(matrices.dtype).tiny).reciprocal()

    def solve(self, factors: Tensor, x: Tensor) -> Tensor:
        return factors * x

    def squared_norm(self, factors: Tensor, x: Tensor) -> Tensor:
        """``(n_agents, 1)``: ``xᵀA⁻¹x``."""
        return dot(x, self.solve(factors, x))

    def pooled_solver(self, network: Network, matrices: Tensor, floor: Tensor) -> Operator | None:
        """The inverse of the sum of all agents' ``matrices``, if it ``preconditions``. One reduction."""
        if not self.preconditions:
            return None
        pooled = self.unpack(network.sum(self.pack(matrices), name="curvature:rough form")[None])
        self.diagonal(pooled).add_(floor)
        factors = self.factor(pooled)
        return lambda vector: self.solve(factors, vector[None])[0]

    def pack(self, matrices: Tensor) -> Tensor:
        """The numbers that have to be sent."""
        return matrices

    def unpack(self, packed: Tensor) -> Tensor:
        """The matrices, as a new tensor."""
        return packed.clone()


class Scalar(Form):
    """One number an agent, its curvature relative to the typical one: all that is sent when Hessians stay private."""

    name = "scalar"

    @property
    def _units(self) -> Tensor:
        """A run that began in format 1 has none."""
        return self.state.typical if len(self.state.typical) else torch.ones_like(self.objective.l2_weights)

    def pack(self, matrices: Tensor) -> Tensor:
        return (matrices / self._units).mean(1, keepdim=True)

    def unpack(self, packed: Tensor) -> Tensor:
        return packed * self._units


class Full(Form):
    """The whole Hessian. Only a triangle is sent."""

    name = "full"

    def measure(self, x: Tensor) -> Tensor:
        return self.objective.hessian(x).flatten(1)

    def measure_total(self, x: Tensor) -> Tensor:
        return self.objective.total_hessian(x).reshape(1, -1)

    def _square(self, matrices: Tensor) -> Tensor:
        return matrices.view(-1, self.objective.dim, self.objective.dim)

    def diagonal(self, matrices: Tensor) -> Tensor:
        return matrices[:, :: self.objective.dim + 1]

    def multiply(self, matrices: Tensor, x: Tensor) -> Tensor:
        return torch.bmm(x[:, None], self._square(matrices))[:, 0]

    def factor(self, matrices: Tensor) -> Tensor:
        return inverse_root(self._square(matrices)).reshape(len(matrices), -1)

    def solve(self, factors: Tensor, x: Tensor) -> Tensor:
        return solve_with_root(self._square(factors), x)

    def squared_norm(self, factors: Tensor, x: Tensor) -> Tensor:
        return self.multiply(factors, x).square().sum(1, keepdim=True)  # half the work of a solve

    def pack(self, matrices: Tensor) -> Tensor:
        return pack_triangles(matrices)

    def unpack(self, packed: Tensor) -> Tensor:
        return unpack_triangles(packed)


class Triangular(Full):
    """The same, factored for a few solves: a third of the work to factor, and more for each solve."""

    def factor(self, matrices: Tensor) -> Tensor:
        return cholesky(self._square(matrices), FLOOR)

    def solve(self, factors: Tensor, x: Tensor) -> Tensor:
        return solve_cholesky(factors, x)

    def squared_norm(self, factors: Tensor, x: Tensor) -> Tensor:
        return solve_lower(factors, x).square().sum(1, keepdim=True)


class Curvature(NamedTuple):
    """A method's choice of form, and the bytes that all agents' matrices may take together."""

    kind: type[Form]
    memory_budget: float

    @property
    def is_full(self) -> bool:
        return self.kind is Full

    def form(self, objective: Objective, state: CurvatureState) -> Form:
        return self.kind(objective, state)

    def prepare(self, problem: NetworkProblem, state: CurvatureState, x: Tensor) -> None:
        self.kind(problem.objective, state).prepare(problem.network, x, self.memory_budget)


@lru_cache(maxsize=2)
def _triangle(size: int, device: torch.device) -> tuple[Tensor, Tensor]:
    rows, columns = torch.triu_indices(size, size, device=device)
    places = torch.empty(size, size, dtype=torch.long, device=device)
    places[rows, columns] = places[columns, rows] = torch.arange(len(rows), device=device)
    return rows * size + columns, places.flatten()


def pack_triangles(matrices: Tensor) -> Tensor:
    """The upper triangles of flattened symmetric matrices, one a row."""
    entries, _ = _triangle(math.isqrt(matrices.shape[1]), matrices.device)
    return matrices.gather(1, entries.expand(len(matrices), -1))


def unpack_triangles(packed: Tensor) -> Tensor:
    _, places = _triangle(math.isqrt(2 * packed.shape[1]), packed.device)
    return packed.gather(1, places.expand(len(packed), -1))


def inverse_root(matrices: Tensor) -> Tensor:
    """``R`` with ``R Rᵀ ≈ A⁻¹`` for a batch of symmetric ``A``."""
    identity = torch.eye(matrices.shape[1], dtype=matrices.dtype, device=matrices.device)
    return torch.linalg.solve_triangular(cholesky(matrices), identity, upper=False).mT


def solve_with_root(roots: Tensor, x: Tensor) -> Tensor:
    """``A⁻¹x`` for each row of ``x``, from ``inverse_root``."""
    return torch.bmm(torch.bmm(x[:, None], roots), roots.mT)[:, 0]


def never_flat(diagonal: Tensor) -> Tensor:
    """A Hessian's diagonal, with the mean of the other entries where it is zero."""
    flat = diagonal == 0
    return torch.where(flat, diagonal[~flat].abs().mean().nan_to_num(1.0), diagonal.abs())


def least_weights(objective: Objective, typical: Tensor) -> Tensor:
    """``(dim,)``: what keeps the weights of unpenalised parameters above zero."""
    part = max(FLOOR, 100 * torch.finfo(typical.dtype).eps)
    return torch.where(objective.l2_weights > 0, 0.0, part * typical)


STACKS = 7
"""How many sets of all agents' matrices are alive at the peak of a refresh."""


def fits_in_full(objective: Objective, memory_budget: float, summed: bool = False) -> bool:
    """Whether every agent's Hessian fits, or with ``summed`` only their sum.

    It is judged for the whole network, so that the choice does not depend on how agents are spread over processes.
    """
    holders = 1 if summed and objective.sums_hessians else objective.total_agents
    return STACKS * holders * objective.dim**2 * objective.models.element_size() <= memory_budget

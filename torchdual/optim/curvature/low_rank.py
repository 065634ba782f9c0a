"""Curvature as a diagonal plus a matrix in a subspace that all agents share, for models too large for full Hessians."""

import math

import torch
from torch import Tensor

from torchdual.network import Network
from torchdual.objectives import Objective
from torchdual.optim.curvature.forms import STACKS, Form, pack_triangles, unpack_triangles

MOST_RANK = 256
MOST_BASIS_ENTRIES = 2**20
"""Every product passes over the basis twice, so a larger one would cost more time than its rounds save."""
SWEEPS = 2


def affordable_rank(objective: Objective, memory_budget: float) -> int:
    floats = memory_budget / (STACKS * objective.total_agents * objective.models.element_size())
    by_memory = math.isqrt(max(0, int(floats) - objective.dim))
    return min(MOST_RANK, objective.dim // 2, MOST_BASIS_ENTRIES // objective.dim, by_memory)


class LowRank(Form):
    """``diag(dᵢ) + Vᵀ Bᵢ V``, stored as ``dᵢ`` and then ``Bᵢ``.

    ``V`` spans the leading eigenvectors of the pooled Hessian at the start, scaled to a unit diagonal. ``Bᵢ`` is the
    agent's Hessian within that subspace, and ``dᵢ`` the diagonal of what lies outside it. With one ``V`` for all,
    sums of such matrices keep their size, and one matrix product serves all agents.
    """

    name, preconditions = "low_rank", True

    @property
    def rank(self) -> int:
        return len(self.basis)

    @property
    def basis(self) -> Tensor:
        return self.state.basis

    def prepare(self, network: Network, x: Tensor, memory_budget: float) -> None:
        """Find the basis by subspace iteration, in ``SWEEPS`` reductions."""
        objective, rank = self.objective, affordable_rank(self.objective, memory_budget)
        scale = self.state.typical.sqrt()
        vectors = torch.randn(rank, objective.dim, generator=torch.Generator().manual_seed(0)).to(x)
        for _ in range(SWEEPS):
            products = torch.cat([batch.sum(0) for batch in objective.hessian_products(x, vectors / scale)])
            vectors = torch.linalg.qr((network.sum(products[None], name="curvature:directions") / scale).T).Q.T
        self.state.basis = (vectors * scale).contiguous()

    def measure(self, x: Tensor) -> Tensor:
        basis, ridge = self.basis, self.objective.l2_weights
        probes = basis / self.state.typical
        # The penalty is diagonal already, so only the rest is projected.
        whole = self.objective.hessian_diagonal(x) - ridge
        outside, cores = whole.clone(), x.new_empty(len(x), self.rank, self.rank)
        rows = slice(0, 0)
        for products in self.objective.hessian_products(x, probes):
            rows = slice(rows.stop, rows.stop + products.shape[1])
            products = (products - ridge * probes[rows]).contiguous()
            cores[:, rows] = products @ probes.T
            outside.sub_(products.mul_(basis[rows]).sum(1), alpha=2)
        for row, core in zip(outside, cores, strict=True):
            row += ((core @ basis) * basis).sum(0)
        # Woodbury's formula loses as many digits as the diagonal is smaller than the whole.
        return torch.cat([torch.maximum(outside, 1e-6 * whole.abs()) + ridge, cores.flatten(1)], 1)

    def diagonal(self, matrices: Tensor) -> Tensor:
        return matrices[:, : self.objective.dim]

    def _cores(self, matrices: Tensor) -> Tensor:
        return matrices[:, self.objective.dim :].unflatten(1, (self.rank, self.rank))

    def _within(self, matrices: Tensor, x: Tensor) -> Tensor:
        return torch.bmm((x @ self.basis.T)[:, None], self._cores(matrices))[:, 0] @ self.basis

    def multiply(self, matrices: Tensor, x: Tensor) -> Tensor:
        return self._within(matrices, x).addcmul_(self.diagonal(matrices), x)

    def factor(self, matrices: Tensor) -> Tensor:
        inverse, cores = super().factor(self.diagonal(matrices)), self._cores(matrices)
        system = cores @ torch.stack([(self.basis * row) @ self.basis.T for row in inverse])
        system.diagonal(dim1=1, dim2=2).add_(1)
        correction = torch.linalg.solve_ex(system, cores).result
        return torch.cat([inverse, (correction + correction.mT).flatten(1) / 2], 1)

    def solve(self, factors: Tensor, x: Tensor) -> Tensor:
        scaled = self.diagonal(factors) * x
        return scaled.addcmul_(self.diagonal(factors), self._within(factors, scaled), value=-1)

    def pack(self, matrices: Tensor) -> Tensor:
        return torch.cat([self.diagonal(matrices), pack_triangles(self._cores(matrices).flatten(1))], 1)

    def unpack(self, packed: Tensor) -> Tensor:
        return torch.cat([self.diagonal(packed), unpack_triangles(packed[:, self.objective.dim :])], 1)

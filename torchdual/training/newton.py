"""The pooled objective's quadratic model at one point, reached through reductions."""

import torch
from torch import Tensor

from torchdual.network import Network
from torchdual.objectives import Objective
from torchdual.optim import DecentralizedOptimizer
from torchdual.optim.curvature import inverse_root, pack_triangles, solve_with_root, unpack_triangles

MOST_PRODUCTS = 1000
SLACK = 1 / 32
"""The part by which rounding in transit may change the pooled Hessian's curvature in any direction."""


def pool_hessian(objective: Objective, network: Network, point: Tensor, own_gradient: Tensor) -> tuple[Tensor, Tensor]:
    """The pooled gradient, and the pooled Hessian to within ``SLACK``. Two reductions.

    The second is the largest message of a run. It holds the entries between penalised parameters, and travels as
    float32 where the penalty dwarfs what that can change: each site adds one rounding, of at most 2⁻²⁴ of the trace.
    """
    hessian = objective.hessian(point.expand(objective.n_agents, -1)).sum(0)
    ridge = objective.l2_weights * objective.total_agents
    penalized = ridge > 0
    triangle = pack_triangles(hessian.view(1, -1))
    inner = pack_triangles(torch.outer(penalized, penalized).view(1, -1))
    own_trace = hessian.diagonal()[penalized].abs().sum()
    sums = network.sum(torch.cat([own_gradient, own_trace[None], triangle[~inner]])[None])
    gradient, trace, border = sums.tensor_split([len(point), len(point) + 1])
    triangle[~inner] = border
    if inner.any():
        entries, n_sites = triangle[inner][None], network.sites.size
        if n_sites > 1 and 0 < n_sites * 2.0**-24 * trace <= SLACK * ridge[penalized].min():
            triangle[inner] = network.sum((entries / trace).float()).to(trace) * trace
        else:
            triangle[inner] = network.sum(entries)
    return gradient, unpack_triangles(triangle).view_as(hessian)


class PooledQuadratic:
    """The sums of all agents' gradients and Hessians at ``point``.

    Attributes:
        matrix: the Hessian, if the optimizer lets it be pooled. Otherwise each product with it takes a reduction.
    """

    def __init__(self, optimizer: DecentralizedOptimizer, point: Tensor, own_gradient: Tensor) -> None:
        objective, network, proximal = optimizer.objective, optimizer.network, optimizer.proximal
        self.network, self.n_agents = network, objective.n_agents
        self.matrix: Tensor | None = None
        if proximal and proximal.exact:
            self.gradient, self.matrix = pool_hessian(objective, network, point, own_gradient)
            self.diagonal = self.matrix.diagonal()
        else:
            x = point.expand(objective.n_agents, -1)
            self._local = objective.hessian_operator(x)
            own = torch.stack([own_gradient, objective.hessian_diagonal(x).sum(0)])
            self.gradient, self.diagonal = network.sum(own[None])
            self._rough_solve = proximal.pooled_solver(optimizer.run_state) if proximal else None

    def multiply(self, vector: Tensor) -> Tensor:
        if self.matrix is not None:
            return self.matrix @ vector
        return self.network.sum(self._local(vector.expand(self.n_agents, -1)))

    def solve(self, target: Tensor, free: Tensor, enough: float = 0.0) -> Tensor:
        """Solve ``H v = target`` in the ``free`` coordinates, down to rounding or a squared residual of ``enough``."""
        solution = torch.zeros_like(target)
        if self.matrix is None:
            return self._conjugate_gradients(target * free, free, enough)
        if free.any():
            root = inverse_root(self.matrix[free][:, free][None])
            for _ in range(3):  # refinement undoes the shift that the factor needed
                solution[free] += solve_with_root(root, (target - self.matrix @ solution)[free][None])[0]
        return solution

    def _conjugate_gradients(self, residual: Tensor, free: Tensor, enough: float) -> Tensor:
        scale = torch.where(free & (self.diagonal > 0), 1 / self.diagonal, 0.0)
        precondition = self._rough_solve if self._rough_solve and free.all() else scale.mul
        solution, direction = torch.zeros_like(residual), precondition(residual)
        size = residual @ direction
        rounding = size * (16 * torch.finfo(size.dtype).eps) ** 2
        for _ in range(min(MOST_PRODUCTS, 10 * int(free.sum()))):
            if size <= rounding or residual @ residual <= enough:
                break
            product = self.multiply(direction) * free
            curvature = direction @ product
            # A direction this flat is a null direction that only rounding has put in the residual.
            if not curvature > 16 * torch.finfo(size.dtype).eps * (direction.square() @ self.diagonal):
                break
            solution, residual = solution + size / curvature * direction, residual - size / curvature * product
            descent = precondition(residual)
            size, previous = residual @ descent, size
            direction = descent + size / previous * direction
        return solution

"""The pooled objective's quadratic model at one point, reached through sums that halt the rounds."""

import torch
from torch import Tensor

from torchdual.network import Flight
from torchdual.objectives.base import Operator
from torchdual.objectives.quadratic import DenseQuadratic, Quadratic
from torchdual.optim.curvature.forms import pack_triangles, unpack_triangles
from torchdual.optim.method import Iterate

MOST_PRODUCTS = 1000


def send_model(run: Iterate, point: Tensor) -> Flight:
    """Start the sum of the gradients and Hessians at ``point``.

    The Hessians are whole if the method shares them. Otherwise their diagonals travel, and the intercepts' block.
    """
    return run.problem.network.start_sum(_part(run, point), name="proof:derivatives")


def _part(run: Iterate, point: Tensor) -> Tensor:
    objective, bound = run.problem.objective, run.problem.objective.gap_bound()
    if run.method.pools_hessians:
        hessian = objective.total_hessian(run.problem.for_all(point))
        row_bound, curvature = bound.row_bound(), [pack_triangles(hessian.reshape(1, -1))[0]]
    else:
        row_bound, curvature = 0.0, [objective.total_hessian_diagonal(point)]
        if not objective.hides_hessian and (block := bound.unpenalized_hessian(point)) is not None:
            curvature.append(block.flatten())
    return torch.cat([point.new_tensor([row_bound]), objective.total_derivatives(point)[1], *curvature])


def pool_model(run: Iterate, flight: Flight | None, point: Tensor, value: float) -> tuple[Quadratic, float]:
    """What ``receive_model`` returns, whether or not a ``flight`` was sent ahead."""
    if flight is None and run.method.pools_hessians and run.problem.network.sites.masked:
        model = AtRoot(run, point, value)
        return model, model.row_bound
    return receive_model(run, flight or send_model(run, point), point, value)


def receive_model(run: Iterate, flight: Flight, point: Tensor, value: float) -> tuple[Quadratic, float]:
    """The model that ``send_model`` began, and the total of ``GapBound.row_bound``."""
    objective, dim = run.problem.objective, len(point)
    l1 = None if objective.l1_weights is None else objective.l1_weights * objective.total_agents
    row_bound, gradient, curvature = run.problem.network.finish_sum(flight).tensor_split([1, 1 + dim])
    if not run.method.pools_hessians:
        return MatrixFree(run, point, value, gradient, curvature, l1), 0.0
    return DenseQuadratic(point, value, gradient, unpack_triangles(curvature[None]).view(dim, dim), l1), float(
        row_bound
    )


class AtRoot(DenseQuadratic):
    """A model whose matrix only the root has. It sends down the step, and takes a trip for any other product."""

    def __init__(self, run: Iterate, point: Tensor, value: float) -> None:
        objective, dim, self._network = run.problem.objective, len(point), run.problem.network
        l1 = None if objective.l1_weights is None else objective.l1_weights * objective.total_agents

        def decide(total: Tensor) -> Tensor:
            matrix = unpack_triangles(total[None, 1 + dim :]).view(dim, dim)
            self._whole = whole = DenseQuadratic(point, value, total[1 : 1 + dim], matrix, l1)
            return torch.cat([total[: 1 + dim], whole.diagonal, whole.step, whole.multiply(whole.step)])

        found = self._network.pool_at_root(_part(run, point), decide, 1 + 4 * dim, name="proof:derivatives at root")
        self.row_bound, (gradient, diagonal, step, self._change) = float(found[0]), found[1:].view(4, dim)
        Quadratic.__init__(self, point, value, gradient, diagonal, l1)
        self.step = step

    def multiply(self, vector: Tensor) -> Tensor:
        if vector is self.step:
            return self._change
        return self._network.pool_at_root(
            vector[:0], lambda _: self._whole.multiply(vector), len(vector), name="proof:request to root"
        )

    def solve(self, target: Tensor, free: Tensor | None = None) -> Tensor:
        return self._network.pool_at_root(
            target[:0], lambda _: self._whole.solve(target, free), len(target), name="proof:request to root"
        )


class MatrixFree(Quadratic):
    """A model whose every product takes a sum. It is solved by conjugate gradients.

    A ridge penalty absorbs an error ``r`` in the gradient at the price ``‖r‖²/(2·l2)``. So with one, the step has to be
    exact only in the intercepts, and near the optimum it often takes no product at all.

    Args:
        curvature: the Hessian's diagonal, and then ``GapBound.unpenalized_hessian`` if there is one.
    """

    def __init__(
        self, run: Iterate, point: Tensor, value: float, gradient: Tensor, curvature: Tensor, l1: Tensor | None
    ) -> None:
        diagonal, self.block = curvature.tensor_split([len(point)])
        super().__init__(point, value, gradient, diagonal, l1)
        self.run, self.objective, self.network = run, run.problem.objective, run.problem.network
        self.enough = self.objective.gap_bound().ridge * run.problem.tol * abs(value)  # at the price of half of tol
        self._local: Operator | None = None
        self._rough_solve: Operator | None = None

    def multiply(self, vector: Tensor) -> Tensor:
        self._local = self._local or self.objective.hessian_operator(self.point.expand(self.objective.n_agents, -1))
        return self.network.sum(self._local(vector.expand(self.objective.n_agents, -1)), name="proof:hessian product")

    def solve(self, target: Tensor, free: Tensor | None = None) -> Tensor:
        return self._conjugate_gradients(target, free, 0.0)

    def _find_step(self) -> Tensor:
        if not self.enough:
            return super()._find_step()
        target = -self.gradient - self.l1 * self.point.sign()
        step = self._conjugate_gradients(target, (self.point != 0) | (self.l1 == 0), self.enough)
        if not (unpenalized := self.objective.l2_weights == 0).any():
            return step
        left = target - self.multiply(step) if step.any() else target
        if not len(self.block):
            return step + self.solve(left, unpenalized)
        left = left[unpenalized]
        intercepts = DenseQuadratic(self.point[unpenalized], self.value, -left, self.block.view(len(left), -1), None)
        step[unpenalized] += intercepts.step
        return step

    def _preconditioner(self, free: Tensor) -> Operator:
        if free.all():
            self._rough_solve = self._rough_solve or self.run.rough_solver()
            if self._rough_solve:
                return self._rough_solve
        return torch.where(free & (self.diagonal > 0), 1 / self.diagonal, 0.0).mul

    def _conjugate_gradients(self, target: Tensor, free: Tensor | None, enough: float) -> Tensor:
        free = torch.ones_like(target, dtype=torch.bool) if free is None else free
        if (residual := target * free) @ residual <= enough:
            return torch.zeros_like(target)
        precondition = self._preconditioner(free)
        solution, direction = torch.zeros_like(residual), precondition(residual)
        size = residual @ direction
        rounding = size * (16 * self.eps) ** 2
        for _ in range(min(MOST_PRODUCTS, 10 * int(free.sum()))):
            if size <= rounding or residual @ residual <= enough or (4 * residual.abs() <= self.noise(solution)).all():
                break
            product = self.multiply(direction) * free
            curvature = direction @ product
            # A direction this flat is a null direction that only rounding has put in the residual.
            if not curvature > 16 * self.eps * (direction.square() @ self.diagonal):
                break
            solution, residual = solution + size / curvature * direction, residual - size / curvature * product
            descent = precondition(residual)
            size, previous = residual @ descent, size
            direction = descent + size / previous * direction
        return solution

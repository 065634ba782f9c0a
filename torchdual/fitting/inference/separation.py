"""Which columns' coefficients grow without end in a fit that has no optimum."""

import torch
from torch import Tensor

from torchdual.fitting.problem import shared_part
from torchdual.optim import DecentralizedOptimizer
from torchdual.optim.curvature.forms import pack_triangles, unpack_triangles

LEAST_SHARE = 0.3
"""Of the largest column's part in the direction of growth. Columns that only tilt the boundary have less."""
FLAT = 1e-13
"""The eigenvalues, over the largest, that are rounding: those of collinear columns, and of a softmax's shift."""


def separating_columns(optimizer: DecentralizedOptimizer, model: Tensor, *, by_hessian: bool) -> list[int]:
    """The columns that move the scores most along that direction, the largest first. Collective.

    Far out, Newton's step has no other part, and takes one sum. Without the Hessian the ``model`` stands in for it.
    """
    objective = optimizer.working
    shared = shared_part(objective)
    point = optimizer.coordinates.to_working(model)
    variances = shared.column_squares
    if shared.intercept:
        variances = variances - shared.column_means.square()
    spreads = variances.clamp_min(0).sqrt()
    n_features = len(spreads) - shared.intercept

    def shares(direction: Tensor) -> Tensor:
        """Return each column's part in ``direction`` over the largest, and zero for a small one."""
        table = direction.view(shared.outputs, -1)
        moves = table.amax(0) - table.amin(0) if len(table) > 1 else table[0].abs()
        sizes = (moves * spreads)[:n_features]
        return torch.where(sizes >= LEAST_SHARE * sizes.max(), sizes / sizes.max(), 0.0).nan_to_num().round(decimals=2)

    def decide(total: Tensor) -> Tensor:
        gradient, packed = total.nan_to_num(0.0, 0.0, 0.0).tensor_split([len(point)])
        scales = objective.scales()
        units = torch.where(scales > 0, scales.rsqrt(), 0.0)
        hessian = unpack_triangles(packed[None]).view(len(point), -1) * units * units[:, None]
        return shares(units * (torch.linalg.pinv(hessian, rtol=FLAT, hermitian=True) @ (units * gradient)))

    sizes = shares(point)
    if by_hessian:
        x = point.expand(objective.n_agents, -1)
        part = torch.cat([objective.gradient(x).sum(0), pack_triangles(objective.total_hessian(x).flatten()[None])[0]])
        by_newton = optimizer.network.pool_at_root(part, decide, n_features, name="inference:separation")
        if by_newton.any():
            sizes = by_newton
    return sizes.argsort(descending=True, stable=True)[: int(sizes.count_nonzero())].tolist()

"""Which columns' coefficients grow without end in a fit that has no optimum."""

from typing import Any

import torch
from torch import Tensor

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
    objective: Any = optimizer.working
    point, plain = optimizer.coordinates.to_working(model), getattr(objective, "losses", objective)  # less site effects
    spreads = (plain.column_squares - (plain.column_means.square() if plain.intercept else 0)).clamp_min(0).sqrt()
    n_features = len(spreads) - plain.intercept

    def chosen(direction: Tensor) -> Tensor:
        table = direction.view(plain.outputs, -1)
        sizes = ((table.amax(0) - table.amin(0) if len(table) > 1 else table[0].abs()) * spreads)[:n_features]
        return torch.where(sizes >= LEAST_SHARE * sizes.max(), sizes / sizes.max(), 0.0).nan_to_num().round(decimals=2)

    def decide(total: Tensor) -> Tensor:
        gradient, packed = total.nan_to_num(0.0, 0.0, 0.0).tensor_split([len(point)])
        units = torch.where((scales := objective.scales()) > 0, scales.rsqrt(), 0.0)
        hessian = unpack_triangles(packed[None]).view(len(point), -1) * units * units[:, None]
        return chosen(units * (torch.linalg.pinv(hessian, rtol=FLAT, hermitian=True) @ (units * gradient)))

    sizes = chosen(point)
    if by_hessian:
        x = point.expand(objective.n_agents, -1)
        own = torch.cat([objective.gradient(x).sum(0), pack_triangles(objective.total_hessian(x).flatten()[None])[0]])
        sizes = (
            found
            if (found := optimizer.network.pool_at_root(own, decide, n_features, name="inference:separation")).any()
            else sizes
        )
    return sizes.argsort(descending=True, stable=True)[: int(sizes.count_nonzero())].tolist()

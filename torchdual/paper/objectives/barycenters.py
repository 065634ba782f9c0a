"""Each agent holds one point or distribution, and all seek the nearest to them. These conjugates are closed forms."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdual.checks import positive
from torchdual.errors import InputError
from torchdual.network import Sites, current_sites
from torchdual.objectives.base import Objective, Operator
from torchdual.rows.arrays import as_matrix

SINKHORN_STEPS = 100_000


def _table(name: str, values: Any) -> Tensor:
    try:
        table = torch.from_numpy(np.array(as_matrix(values), dtype=np.float64))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a dense table of numbers: {error}") from None
    if table.ndim != 2 or not table.numel():
        raise InputError(f"{name} must be a table with rows and columns, not of the shape {tuple(table.shape)}")
    if not table.isfinite().all():
        raise InputError(f"row {int((~table.isfinite()).nonzero()[0, 0])} of {name} holds NaN or infinity")
    return table.to(values.device) if isinstance(values, Tensor) else table


class _Centre(Objective):
    """A non-smooth, dual-friendly objective of one row of ``points`` an agent."""

    smooth = False
    known_convex = True
    has_conjugate = True
    points: Tensor

    def __init__(self, name: str, points: Any, sites: Sites | None) -> None:
        sites = sites or current_sites()
        with sites.together(wait=False):
            table = self._check(_table(name, points))
        sites.agree({"width": table.shape[1]})
        super().__init__(len(table), sites)
        self.register_buffer("points", table, persistent=False)

    def _check(self, table: Tensor) -> Tensor:
        return table


class Median(_Centre):
    """``fᵢ(x) = ‖x − aᵢ‖₁`` on the box that holds all ``aᵢ``. The optimum is their median, coordinate by coordinate.

    It is neither smooth nor strongly convex: the case of Algorithm 6. Sites learn the box.

    Args:
        points: ``(n_agents, dim)``, the ``aᵢ`` of this process's agents.
    """

    low: Tensor
    high: Tensor

    def __init__(self, points: Any, *, sites: Sites | None = None) -> None:
        super().__init__("points", points, sites)
        self.register_buffer(
            "low", -self.sites.max(-self.points.amin(0), name="paper:range of points"), persistent=False
        )
        self.register_buffer(
            "high", self.sites.max(self.points.amax(0), name="paper:range of points"), persistent=False
        )
        self.start_from(self.points)

    def value(self, x: Tensor) -> Tensor:
        return (x - self.points).abs().sum(1)

    def maximizer(self, shift: float | Tensor = 0.0) -> Operator:
        ridge = self.per_agent(shift)[:, None]
        if not ridge.any():
            return lambda z: torch.where(z > 1, self.high, torch.where(z < -1, self.low, self.points))
        return lambda z: self.points.clamp((z - 1) / ridge, (z + 1) / ridge).clamp(self.low, self.high)

    def radius(self) -> float:
        return float(torch.maximum(-self.low, self.high).norm())

    def gradient_bound(self, radius: float) -> Tensor:
        return self.per_agent(math.sqrt(self.dim))


class _OnSimplex(_Centre):
    """Models are probability vectors, and start uniform."""

    def __init__(self, distributions: Any, sites: Sites | None) -> None:
        super().__init__("distributions", distributions, sites)
        self.start_from(torch.full_like(self.points, 1 / self.points.shape[1]))

    def _check(self, table: Tensor) -> Tensor:
        if (bad := (table < 0).any(1) | (table.sum(1) == 0)).any():
            raise InputError(f"row {int(bad.nonzero()[0])} of distributions has a negative entry, or no mass at all")
        return table / table.sum(1, keepdim=True)

    def _respond(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def maximizer(self, shift: float | Tensor = 0.0) -> Operator:
        if self.per_agent(shift).any():
            raise InputError(
                f"{type(self).__name__} has no closed-form conjugate with a regularizer, and needs none: "
                "it is strongly convex, so use Algorithm 4"
            )
        return self._respond

    def radius(self) -> float:
        return 1.0


class KLBarycenter(_OnSimplex):
    """``fᵢ(x) = Σⱼ xⱼ log(xⱼ/qᵢⱼ)`` on the simplex. The optimum is the normalized geometric mean of the ``qᵢ``.

    It is strongly convex and not smooth: the case of Algorithm 4.

    Args:
        distributions: ``(n_agents, dim)``, positive. Each row is scaled to a sum of 1.

    Examples:
        >>> KLBarycenter([[1, 1], [1, 3]])().round(decimals=4).tolist()
        [0.0, 0.1438]
    """

    def __init__(self, distributions: Any, *, sites: Sites | None = None) -> None:
        super().__init__(distributions, sites)

    def _check(self, table: Tensor) -> Tensor:
        table = super()._check(table)
        if not table.all():
            row = int((table == 0).nonzero()[0, 0])
            raise InputError(
                f"row {row} of distributions has a zero, where KL is infinite: add a little to all entries"
            )
        return table

    def value(self, x: Tensor) -> Tensor:
        return torch.xlogy(x, x / self.points).sum(1)

    def _respond(self, z: Tensor) -> Tensor:
        return (z + self.points.log()).softmax(1)

    def conjugate(self, z: Tensor) -> Tensor:
        return (z + self.points.log()).logsumexp(1)

    def strong_convexity(self) -> Tensor:
        return self.per_agent(2.0)  # the Jacobian of softmax is at most 1/2

    def gradient_bound(self, radius: float) -> Tensor:
        # The optimal multipliers are the centred log qᵢ less their mean over the agents, which only shortens them.
        logarithms = self.points.log()
        return (logarithms - logarithms.mean(1, keepdim=True)).norm(dim=1)


class EntropyLinearProgram(KLBarycenter):
    """``Σⱼ xⱼ log(xⱼ/priorⱼ)`` on the simplex. ``td.paper.constrained_fgm`` adds the constraints ``Ax = 0``.

    Write ``Bx = b`` as ``A = B − b1ᵀ``.
    """

    def __init__(self, prior: Any) -> None:
        if as_matrix(prior).ndim != 1:
            raise InputError(f"the prior must be a vector, not of the shape {as_matrix(prior).shape}")
        super().__init__(prior[None] if isinstance(prior, Tensor) else as_matrix(prior)[None], sites=Sites())


class WassersteinBarycenter(_OnSimplex):
    """``fᵢ(x) = min ⟨cost, π⟩ + entropy · Σ π log π`` over the transport plans ``π`` from ``x`` to ``qᵢ``.

    It is strongly convex and not smooth: the case of Algorithm 4. That needs only the conjugate, which costs two
    products with the kernel; a value takes a run of Sinkhorn's method.

    Args:
        distributions: ``(n_agents, dim)``, not negative. Each row is scaled to a sum of 1.
        cost: ``(dim, dim)``, the price of moving mass from the barycenter's bin (row) to an agent's (column).
        entropy: the weight of the regularizer, POT's ``reg``.

    Reference:
        Cuturi and Peyré, *A Smoothed Dual Approach for Variational Wasserstein Problems*.
    """

    log_kernel: Tensor
    kernel: Tensor

    def __init__(self, distributions: Any, cost: Any, entropy: float, *, sites: Sites | None = None) -> None:
        super().__init__(distributions, sites)
        with self.sites.together():
            self.entropy, cost = positive("entropy", entropy), _table("cost", cost).to(self.points)
            if cost.shape != (self.dim, self.dim):
                raise InputError(f"cost must be {self.dim} × {self.dim}, like the bins, not {tuple(cost.shape)}")
        self.register_buffer("log_kernel", -cost / self.entropy, persistent=False)
        self.register_buffer("kernel", self.log_kernel.exp(), persistent=False)
        self._widest_exponent = float(self.log_kernel.abs().max())

    def _log_product(self, logarithms: Tensor, transposed: bool = False) -> Tensor:
        """``log(exp(logarithms) @ K)``: by a matrix product, unless the kernel could underflow."""
        if self._widest_exponent > math.log(torch.finfo(logarithms.dtype).max) / 2:
            return (logarithms[:, :, None] + (self.log_kernel.T if transposed else self.log_kernel)).logsumexp(1)
        top = logarithms.amax(1, keepdim=True)
        return ((logarithms - top).exp() @ (self.kernel.T if transposed else self.kernel)).log() + top

    def _log_inflow(self, u: Tensor) -> Tensor:
        """With the row scaling ``exp(u)`` and the column scaling that meets ``qᵢ``: the log of row sums, less ``u``."""
        return self._log_product(self.points.log() - self._log_product(u), transposed=True)

    def _respond(self, z: Tensor) -> Tensor:
        return (z / self.entropy + self._log_inflow(z / self.entropy)).exp()

    def conjugate(self, z: Tensor) -> Tensor:
        q = self.points
        return self.entropy * (q * self._log_product(z / self.entropy) - torch.xlogy(q, q)).sum(1)

    @torch.no_grad()
    def gradient(self, x: Tensor) -> Tensor:
        """The transport potentials, by Sinkhorn's method. A constant may be added to each."""
        target = x.clamp_min(torch.finfo(x.dtype).tiny)
        target = target / target.sum(1, keepdim=True)
        u = torch.zeros_like(x)
        for _ in range(SINKHORN_STEPS):
            inflow = self._log_inflow(u)
            # The value is stationary in u, so its error is of the order of this one squared.
            if not ((u + inflow).exp() - target).abs().sum(1).max() > torch.finfo(x.dtype).eps ** 0.5:
                return self.entropy * u
            u = target.log() - inflow
        raise InputError(f"Sinkhorn's method did not settle in {SINKHORN_STEPS} steps: raise entropy")

    def value(self, x: Tensor) -> Tensor:
        z = self.gradient(x)
        on_simplex = (x >= 0).all(1) & ((x.sum(1) - 1).abs() < torch.finfo(x.dtype).eps ** 0.5)
        return torch.where(on_simplex, (z * x).sum(1) - self.conjugate(z), math.inf)

    def strong_convexity(self) -> Tensor:
        return self.per_agent(2 * self.entropy)

    def gradient_bound(self, radius: float) -> Tensor:
        # An optimal multiplier is a soft minimum of columns of the cost, less the mean of those over the agents.
        spread = self.entropy * (self.log_kernel.amax(0) - self.log_kernel.amin(0)).max()
        return self.per_agent(math.sqrt(self.dim) * spread / 2)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "entropy": self.entropy}

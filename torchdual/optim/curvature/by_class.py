"""The curvature of a softmax, class by class.

A class weighs each row by ``p (1 − p)``, and those weights soon sit on a small cluster of rows far from the origin. So
its block of the Hessian is ``m (μ, 1)(μ, 1)ᵀ + S``: the cluster's mass at its centre, and its scatter around that.
"""

from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdual.network import Network
from torchdual.objectives.linear.softmax import SoftmaxLayer
from torchdual.optim.curvature.forms import Form, inverse_root, pack_triangles, solve_with_root, unpack_triangles
from torchdual.optim.curvature.low_rank import SWEEPS

MOST_DIRECTIONS = 48
"""Measuring grows with the square of their number, and with this many it costs about as much as a few gradients."""
LEAST_SHARE = 1e-3
"""A direction with less of the rows' variance than this is not worth its products. Sparse text has hardly any other."""


class Factors(NamedTuple):
    """What a solve needs, with a row for each class."""

    centres: Tensor
    inverse_masses: Tensor
    roots: Tensor
    """Those of the inverse scatter along the basis."""
    inverse_tails: Tensor
    """The inverse diagonal of the scatter across it."""
    inverse_shift: Tensor
    """``(width,)``: the inverse curvature of a change that all classes share, which only a penalty feels."""


class ByClass(Form):
    """Each class's own mass and centre, its scatter along a few directions that all share, and a diagonal for the rest.

    It serves a tree, which needs only the sum over all agents. Raw moments are summed, and ``unpack`` centres them.
    The classes are coupled only in that a change which all of them share leaves the loss as it is.
    """

    name, preconditions = "by_class", True

    @cached_property
    def layer(self) -> SoftmaxLayer:
        layer = self.objective.softmax_layer()
        assert layer is not None
        return layer

    @cached_property
    def _units(self) -> Tensor:
        """``(features,)``: the curvature of the mean class when the run began. The basis is orthonormal in these."""
        return self.layer.table(self.state.typical).mean(0)[: self.layer.features] * self.objective.total_agents

    @cached_property
    def _probes(self) -> Tensor:
        """``(rank, features)``: what gives a row's coordinates in the basis."""
        return self.state.basis / self._units

    def prepare(self, network: Network, x: Tensor, memory_budget: float) -> None:
        """Find the rows' principal directions by subspace iteration, in ``SWEEPS`` reductions."""
        layer, scale = self.layer, self._units.sqrt()
        shape = min(MOST_DIRECTIONS, layer.features), layer.features
        vectors = torch.randn(shape, generator=torch.Generator().manual_seed(0)).to(x)
        for _ in range(SWEEPS):
            moments = network.pool(layer.mean_moments(x[0], vectors / scale), name="curvature:row moments")
            centre = moments[0, 1:] / moments[0, 0].clamp_min(torch.finfo(x.dtype).tiny)
            vectors, variances = torch.linalg.qr(((moments[1:, 1:] - moments[1:, :1] * centre) / scale).T)
            vectors = vectors.T
        self.state.basis = (vectors * scale)[variances.diagonal().abs() > LEAST_SHARE * layer.features]

    def measure_total(self, x: Tensor) -> Tensor:
        *moments, blocks = self.layer.moments(x[0], self._probes)
        return torch.cat([part.flatten() for part in (*moments, pack_triangles(blocks.flatten(1)))])[None]

    def _split(self, numbers: Tensor) -> list[Tensor]:
        """Masses, first moments, second moments and blocks, each with a row for each class."""
        classes, size = self.layer.classes, self.layer.classes * self.layer.features
        parts = numbers.tensor_split([classes, classes + size, classes + 2 * size])
        return [part.view(classes, len(part) // classes) for part in parts]

    def unpack(self, packed: Tensor) -> Tensor:
        """The penalty's diagonal, and then the masses, centres, tails and blocks."""
        (masses, firsts, seconds, triangles), rank = self._split(packed[0]), len(self._probes)
        info = torch.finfo(packed.dtype)
        centres = firsts / masses.clamp_min(info.tiny)
        along, raw = centres @ self._probes.T, unpack_triangles(triangles).view(len(masses), rank, rank)
        # A variance is found as a difference, so rounding hides whatever is far below the second moment.
        blocks = raw - masses[:, :, None] * along[:, :, None] * along[:, None]
        blocks.diagonal(dim1=1, dim2=2).add_(raw.diagonal(dim1=1, dim2=2), alpha=100 * info.eps)
        variances = torch.maximum(seconds - centres * firsts, 100 * info.eps * seconds)
        within = blocks.diagonal(dim1=1, dim2=2).sum(1) / (variances @ self._units.reciprocal()).clamp_min(info.tiny)
        share = (1 - within).clamp(LEAST_SHARE, 1) * self.layer.features / max(1, self.layer.features - rank)
        ridge = self.objective.l2_weights * self.objective.total_agents
        return torch.cat([part.flatten() for part in (ridge, masses, centres, variances * share[:, None], blocks)])[
            None
        ]

    def diagonal(self, matrices: Tensor) -> Tensor:
        return matrices[:, : self.objective.dim]

    def factor(self, matrices: Tensor) -> Any:
        layer, probes, tiny = self.layer, self._probes, torch.finfo(matrices.dtype).tiny
        masses, centres, tails, blocks = self._split(matrices[0, self.objective.dim :])
        added = layer.table(self.diagonal(matrices)[0])
        shared, is_penalised = added.mean(0), layer.table(self.objective.l2_weights)[0] > 0
        blocks = blocks.view(layer.classes, len(probes), len(probes)) + (probes * shared[: layer.features]) @ probes.T
        return Factors(
            centres,
            (masses + added[:, -1:] * layer.intercept).clamp_min(tiny).reciprocal(),
            inverse_root(blocks),
            (tails + added[:, : layer.features]).reciprocal_(),
            torch.where(is_penalised, 1 / shared, 0.0),
        )

    # The solves work in place: with millions of parameters, a fresh tensor costs more than the arithmetic on it.

    def _solve_scatter(self, factors: Factors, slopes: Tensor) -> Tensor:
        """Overwrite each class's ``slopes`` with ``S⁻¹`` times them."""
        basis, probes = self.state.basis, self._probes
        if not len(basis):
            return slopes.mul_(factors.inverse_tails)
        along = slopes @ probes.T
        slopes.addmm_(along, basis, alpha=-1).mul_(factors.inverse_tails)
        return slopes.addmm_(solve_with_root(factors.roots, along) - slopes @ basis.T, probes)

    def _solve_blocks(self, factors: Factors, table: Tensor) -> Tensor:
        """The same for each class's whole block."""

        def at_centres(weights: Tensor) -> Tensor:
            return torch.bmm(weights[:, None], factors.centres[:, :, None])[:, 0]

        if self.layer.intercept:  # it takes up the mass, which leaves the scatter to the weights
            weights, intercepts = table[:, :-1], table[:, -1:]
            self._solve_scatter(factors, weights.addcmul_(factors.centres, intercepts, value=-1))
            intercepts.mul_(factors.inverse_masses).sub_(at_centres(weights))
            return table
        table, reach = self._solve_scatter(factors, table), self._solve_scatter(factors, factors.centres.clone())
        # Sherman and Morrison's formula.
        return table.addcmul_(reach, at_centres(table) / (factors.inverse_masses + at_centres(reach)), value=-1)

    def solve(self, factors: Any, x: Tensor) -> Tensor:
        table = self.layer.table(x[0])
        if self.objective.l1_weights is not None:  # an L1 term feels what the classes share, and holds weights at zero
            return self._solve_blocks(factors, table.clone()).view(1, -1)
        shift = table.mean(0)
        solution = self._solve_blocks(factors, table - shift)
        return solution.add_(shift * factors.inverse_shift - solution.mean(0)).view(1, -1)

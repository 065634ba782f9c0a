"""Hessians of a module whose outputs are affine in its parameters, for the price of a few gradients, not ``dim``.

They are ``Σ Jᵀ C J`` over the rows, for the outputs' Jacobian ``J`` and the loss's second derivatives ``C``, which
come as ``(slots, outputs, outputs)``.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchdual.objectives.base import Operator
from torchdual.rows.blocks import Blocks
from torchdual.rows.matrix import DesignMatrix
from torchdual.rows.source import CHUNK


class _LinearMap(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, forth: Operator, back: Operator) -> Tensor:
        context.maps = back, forth
        return forth(x)

    @staticmethod
    def backward(context: Any, *slopes: Tensor) -> tuple[Tensor, None, None]:
        return _LinearMap.apply(slopes[0], *context.maps), None, None


class StoredJacobian(nn.Module):
    """Every output is the same ``rows`` times its own parameters, which lie at ``(outputs, width)`` ``places``."""

    places: Tensor
    order: Tensor

    def __init__(self, rows: DesignMatrix, places: Tensor) -> None:
        super().__init__()
        self.rows = rows
        self.register_buffer("places", places, persistent=False)
        self.register_buffer("order", places.flatten().argsort(), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        """``J x`` as ``(slots, outputs)``, which autograd can differentiate any number of times."""
        return _LinearMap.apply(x, self._multiply, self.transposed) if x.requires_grad else self._multiply(x)

    def _multiply(self, x: Tensor) -> Tensor:
        return self.rows.scores(x[:, self.places])

    def transposed(self, slopes: Tensor, squared: bool = False) -> Tensor:
        return self.rows.pull_back(slopes, squared=squared).flatten(1)[:, self.order]

    def hessians(self, curvatures: Tensor, pooled: bool) -> Tensor:
        (outputs, width), count = self.places.shape, 1 if pooled else self.rows.blocks.n_agents
        table = curvatures.new_zeros(count, outputs, width, outputs, width)
        for one, other in itertools.combinations_with_replacement(range(outputs), 2):
            for sign in (1, -1):
                if (part := (sign * curvatures[:, one, other, None]).clamp_min(0)).any():
                    table[:, one, :, other].add_(self.rows.grams(part.sqrt_(), pooled), alpha=sign)
            if one != other:
                table[:, other, :, one] = table[:, one, :, other]
        hessians = table.view(count, outputs * width, -1)
        return hessians if outputs == 1 else hessians[:, self.order][:, :, self.order]

    def diagonals(self, curvatures: Tensor) -> Tensor:
        return self.transposed(curvatures.diagonal(dim1=1, dim2=2), squared=True)


class FreshJacobian:
    """For several outputs of no known structure, whose Jacobian is too large to keep.

    Args:
        jacobian: gives ``(blocks, rows, outputs, dim)`` for a slice of the blocks.
    """

    def __init__(self, jacobian: Callable[[slice], Tensor], blocks: Blocks, dim: int) -> None:
        self.jacobian, self.blocks, self.dim = jacobian, blocks, dim

    def _factors(self, curvatures: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For a few blocks at a time: their agents, ``J`` and ``C J``."""
        blocks, count = self.blocks, max(1, CHUNK // (self.blocks.size * curvatures.shape[1] * self.dim))
        for start in range(0, blocks.n_blocks, count):
            jacobian = self.jacobian(batch := slice(start, start + count))
            curved = curvatures.unflatten(0, (-1, blocks.size))[batch] @ jacobian
            yield blocks.owner[batch], jacobian.flatten(1, 2), curved.flatten(1, 2)

    def hessians(self, curvatures: Tensor, pooled: bool) -> Tensor:
        hessians = curvatures.new_zeros(1 if pooled else self.blocks.n_agents, self.dim, self.dim)
        for owners, jacobian, curved in self._factors(curvatures):
            hessians.index_add_(0, torch.zeros_like(owners) if pooled else owners, curved.mT @ jacobian)
        return hessians

    def diagonals(self, curvatures: Tensor) -> Tensor:
        diagonals = curvatures.new_zeros(self.blocks.n_agents, self.dim)
        for owners, jacobian, curved in self._factors(curvatures):
            diagonals.index_add_(0, owners, (curved * jacobian).sum(1))
        return diagonals

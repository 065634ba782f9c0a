"""What one batch of rows adds to a weighted loss and to its derivatives, given its scores ``u`` and targets ``y``."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchdual.linalg import product
from torchdual.objectives.linear.loss import Loss
from torchdual.rows.batches import Batch
from torchdual.rows.source import CHUNK

FEW_PAIRS = 20
"""With fewer pairs of classes, a Gram matrix for each is faster than forming the products of all pairs of columns."""


def _values(loss: Loss, batch: Batch, u: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    return batch.span.total(loss.value(u, y) * weights)


def _gradients(loss: Loss, batch: Batch, u: Tensor, y: Tensor, weights: Tensor, pooled: bool = False) -> Tensor:
    return batch.pull_back(loss.slope(u, y) * weights, pooled).flatten(1)


def diagonals(loss: Loss, batch: Batch, u: Tensor, y: Tensor, weights: Tensor, pooled: bool = False) -> Tensor:
    return batch.squared().pull_back(loss.curvature(u, y) * weights, pooled).flatten(1)


def _hessians(
    loss: Loss, batch: Batch, u: Tensor, y: Tensor, weights: Tensor, *, pooled: bool, dtype: torch.dtype | None = None
) -> Tensor:
    coupling, outputs, width = loss.coupling(u), u.shape[1], batch.width
    roots = (loss.curvature(u, y) * weights).clamp_min_(0).sqrt_() if coupling is None else coupling * weights.sqrt()
    if dtype is not None:
        batch = batch.to(roots := roots.to(dtype))
    if coupling is None and outputs == 1:
        return batch.grams(roots, pooled)
    hessians = roots.new_zeros(1 if pooled else batch.span.n_agents, outputs * width, outputs * width)
    table = hessians.view(-1, outputs, width, outputs, width).transpose(2, 3)
    if coupling is None:
        for output, root in enumerate(roots.T):
            table[:, output, output] = batch.grams(root[:, None], pooled)
        return hessians
    one, other = torch.triu_indices(outputs, outputs, 1, device=u.device)
    between = _between_classes(batch, roots, pooled)
    table[:, one, other] = table[:, other, one] = -between
    # A softmax's block for one class is minus the sum of those for the others, which loses no digits.
    own = between.new_zeros(len(between), outputs, width, width).index_add(1, one, between).index_add(1, other, between)
    table.diagonal(dim1=1, dim2=2).copy_(own.permute(0, 2, 3, 1))
    return hessians


def _quick_hessian(loss: Loss, batch: Batch, u: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    """In float32, which halves the time of dense products. A lift of the diagonal covers their rounding."""
    if batch.may_keep_pairs:
        return _hessians(loss, batch, u, y, weights, pooled=True)
    hessian = _hessians(loss, batch, u, y, weights, pooled=True, dtype=torch.float32).to(u)
    hessian.diagonal(dim1=1, dim2=2).mul_(1 + 1e-6)
    return hessian


def _between_classes(batch: Batch, factors: Tensor, pooled: bool) -> Tensor:
    """``(agents or 1, pairs, width, width)``: ``Σ fₖ fₗ a aᵀ`` over the rows ``a``, for each pair of classes ``k < l``.

    That is symmetric in the classes and in the columns, which halves the work of the Gram matrix of ``f ⊗ a``.
    """
    span, width, classes = batch.span, batch.width, factors.shape[1]
    pairs = torch.triu_indices(classes, classes, 1, device=factors.device)
    if pairs.shape[1] < FEW_PAIRS:
        roots = factors.sqrt()
        return torch.stack([batch.grams(roots[:, k, None] * roots[:, m, None], pooled) for k, m in pairs.T.tolist()], 1)
    columns = torch.triu_indices(width, width, device=factors.device)
    step = max(64, CHUNK // 2 // (pairs.shape[1] + columns.shape[1]))
    totals = factors.new_zeros(1 if pooled else span.n_blocks, pairs.shape[1], columns.shape[1])
    for start in range(0, span.n_blocks, count := max(1, step // span.size)):
        blocks = slice(start, start + count)
        f, A = factors.reshape(span.n_blocks, span.size, -1)[blocks], batch.dense(blocks)
        f, A = (f.flatten(0, 1)[None], A.flatten(0, 1)[None]) if pooled else (f, A)
        for rows, shares in zip(A.split(step, 1), f.split(step, 1), strict=True):
            totals[slice(None) if pooled else blocks] += product(_products(shares, pairs), _products(rows, columns).mT)
    places = columns.new_empty(width, width)
    places[columns[0], columns[1]] = places[columns[1], columns[0]] = torch.arange(columns.shape[1]).to(columns)
    return (totals if pooled else span.collect(totals))[:, :, places]


def _products(blocks: Tensor, pairs: Tensor) -> Tensor:
    """``(blocks, pairs, rows)``: the products of some ``pairs`` of columns. With the rows innermost they are fast."""
    by_column = blocks.permute(2, 0, 1).contiguous()
    return by_column.index_select(0, pairs[0]).mul_(by_column.index_select(0, pairs[1])).transpose(0, 1)


MEASURES: dict[str, Callable[[Loss, Batch, Tensor, Tensor, Tensor], Tensor]] = {
    "value": _values,
    "gradient": _gradients,
    "hessian": partial(_hessians, pooled=False),
    "total_gradient": partial(_gradients, pooled=True),
    "total_hessian": partial(_hessians, pooled=True),
    "total_quick_hessian": _quick_hessian,
}
"""By name. All but the totals have a row for each of the batch's agents."""

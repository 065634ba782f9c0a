"""A few blocks of rows, converted for arithmetic, and the products with them."""

from collections.abc import Iterator
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchdual.linalg import gram, product
from torchdual.rows.blocks import Span
from torchdual.rows.pairs import Pairs
from torchdual.rows.source import CHUNK
from torchdual.sparse import SparseMatrix, csr


class Batch:
    """The rows in a ``span``. Its methods are those of ``DesignMatrix``, for the span's own slots and agents."""

    may_keep_pairs = False
    """Whether Gram matrices may come from stored ``Pairs``, which are in float64, and not from dense products."""

    def __init__(self, span: Span, width: int) -> None:
        self.span, self.width = span, width

    def scores(self, weights: Tensor) -> Tensor:
        raise NotImplementedError

    def shared_scores(self, weights: Tensor) -> Tensor:
        raise NotImplementedError

    def pull_back(self, slopes: Tensor, pooled: bool = False) -> Tensor:
        raise NotImplementedError

    def column_bounds(self) -> Tensor:
        raise NotImplementedError

    def squared(self) -> "Batch":
        """The squares of the entries."""
        raise NotImplementedError

    def shifted(self, centre: Tensor) -> "Batch":
        raise NotImplementedError

    def to(self, like: Tensor) -> "Batch":
        """The same rows with the dtype and on the device of ``like``."""
        raise NotImplementedError

    def dense(self, blocks: slice = slice(None), factors: Tensor | None = None) -> Tensor:
        raise NotImplementedError

    def grams(self, factors: Tensor, pooled: bool) -> Tensor:
        if pooled:
            return reduce(Tensor.add_, map(_pooled_gram, self._scaled(factors)))
        grams, start = factors.new_empty(self.span.n_blocks, *[self.width * factors.shape[1]] * 2), 0
        for scaled in self._scaled(factors):
            gram(scaled, grams[start : (start := start + len(scaled))])
        return self.span.collect(grams)

    def _scaled(self, factors: Tensor) -> Iterator[Tensor]:
        """All blocks, a few at a time, with each row ``a`` as ``f ⊗ a`` for its row ``f`` of ``(n_slots, k)``."""
        span, outputs = self.span, factors.shape[1]
        count = max(1, CHUNK // (span.size * self.width * outputs))
        for start in range(0, span.n_blocks, count):
            blocks = slice(start, start + count)
            if outputs == 1:
                yield self.dense(blocks, factors.flatten())
            else:  # with the rows innermost, the product runs at the speed of memory however narrow they are
                f = factors.reshape(span.n_blocks, span.size, -1)[blocks].mT.contiguous()
                yield (f[:, :, None] * self.dense(blocks).mT.contiguous()[:, None]).flatten(1, 2).mT


def _pooled_gram(blocks: Tensor) -> Tensor:
    if len(blocks) > 1 and (blocks.is_contiguous() or blocks.shape[1] < 4 * blocks.shape[2]):
        blocks = blocks.flatten(0, 1)[None]  # a matrix for each short block would cost more than this copy
    return gram(blocks) if len(blocks) == 1 else gram(blocks).sum(0, keepdim=True)


class DenseBatch(Batch):
    """Holds ``entries`` as ``(blocks, block size, width)``."""

    def __init__(self, span: Span, entries: Tensor) -> None:
        super().__init__(span, entries.shape[2])
        self.entries = entries

    @classmethod
    def of(cls, rows: Any, span: Span, intercept: bool, is_kept: bool) -> "DenseBatch":
        rows, (n_rows, width) = rows.toarray() if sp.issparse(rows) else rows, rows.shape
        entries = np.empty((span.n_slots, width + intercept))
        if span.is_row[:n_rows].all():
            entries[:n_rows, :width], entries[n_rows:] = rows, 0
        else:
            entries[span.is_row, :width], entries[~span.is_row] = rows, 0
        entries[:, width:] = span.is_row[:, None]
        table = torch.from_numpy(entries).view(span.n_blocks, span.size, width + intercept)
        # Tall blocks multiply faster when stored by columns, which is worth the time if they are used again.
        return cls(span, table.mT.contiguous().mT if is_kept and span.size >= 16 * table.shape[2] else table)

    def scores(self, weights: Tensor) -> Tensor:
        return product(self.span.spread(weights), self.entries.mT).mT.reshape(self.span.n_slots, -1)

    def shared_scores(self, weights: Tensor) -> Tensor:
        if self.entries.is_contiguous():
            return product(self.entries.flatten(0, 1), weights.T)
        return product(weights.expand(self.span.n_blocks, -1, -1), self.entries.mT).mT.reshape(self.span.n_slots, -1)

    def pull_back(self, slopes: Tensor, pooled: bool = False) -> Tensor:
        if pooled and self.entries.is_contiguous():
            return product(slopes.T, self.entries.flatten(0, 1))[None]
        per_block = product(slopes.reshape(self.span.n_blocks, self.span.size, -1).mT, self.entries)
        return per_block.sum(0, keepdim=True) if pooled else self.span.collect(per_block)

    def column_bounds(self) -> Tensor:
        return torch.maximum(self.entries.amax((0, 1)), -self.entries.amin((0, 1)))

    def squared(self) -> Batch:
        return DenseBatch(self.span, self.entries.square())

    def shifted(self, centre: Tensor) -> Batch:
        return DenseBatch(self.span, torch.addcmul(self.entries, self.entries[:, :, -1:], centre, value=-1))

    def to(self, like: Tensor) -> Batch:
        return DenseBatch(self.span, self.entries.to(like))

    def dense(self, blocks: slice = slice(None), factors: Tensor | None = None) -> Tensor:
        entries = self.entries[blocks]
        return entries if factors is None else entries * factors.view(-1, self.span.size, 1)[blocks]


class SparseBatch(Batch):
    """Holds a CSR ``matrix`` with a row for each slot.

    Attributes:
        ones: the intercept's column as ``(n_slots, 1)``, if it is left out of the matrix. Putting it in takes longer
            than a product, so it is done only for rows that are kept, or centred.
    """

    def __init__(self, span: Span, matrix: SparseMatrix, is_kept: bool, ones: Tensor | None = None) -> None:
        super().__init__(span, matrix.shape[1])
        self.matrix, self.is_kept, self.ones = matrix, is_kept, ones
        self.may_keep_pairs = is_kept and matrix.values.is_cpu and matrix.values.dtype == torch.float64
        self._pairs: Pairs | None = None

    @classmethod
    def of(cls, rows: Any, span: Span, intercept: bool, is_kept: bool) -> "SparseBatch":
        rows, width = rows if sp.issparse(rows) else _sparse(rows), rows.shape[1] + intercept
        # Torch takes no array that cannot be written, and rows that are kept must not follow the user's.
        needs_copy = (is_kept and not intercept) or not (rows.data.flags.writeable and rows.indices.flags.writeable)
        values, columns = (np.array(part[: rows.nnz], copy=needs_copy or None) for part in (rows.data, rows.indices))
        matrix = SparseMatrix(csr(values, columns, rows.indptr[np.concatenate([[0], span.is_row.cumsum()])], width))
        batch = cls(span, matrix, is_kept, torch.from_numpy(span.is_row[:, None].astype(float)) if intercept else None)
        return batch._plus(np.zeros(width)) if is_kept and intercept else batch

    def _plus(self, row: np.ndarray) -> "SparseBatch":
        """These rows with a ``(width,)`` ``row`` added to each, and any ``ones`` in the matrix."""
        row[-1] += self.ones is not None
        places, before = np.flatnonzero(row), np.concatenate([[0], self.span.is_row.cumsum()])
        added = csr(np.tile(row[places], before[-1]), np.tile(places, before[-1]), before * len(places), self.width)
        matrix = SparseMatrix(self.matrix.to_scipy() + added).to_like(self.matrix.values)
        return SparseBatch(self.span, matrix, self.is_kept)

    @cached_property
    def _by_agent(self) -> SparseMatrix:
        """The block-diagonal matrix in which each agent has columns of its own."""
        if (span := self.span).n_agents == 1:
            return self.matrix
        rows, width = self.matrix.to_scipy(), span.n_agents * self.width
        shifts = (span.owner.numpy() * self.width).astype(rows.indices.dtype if width < 2**31 else np.int64)
        columns = rows.indices + shifts.repeat(np.diff(rows.indptr[:: span.size]))
        return SparseMatrix(csr(rows.data, columns, rows.indptr, width)).to_like(self.matrix.values)

    def scores(self, weights: Tensor) -> Tensor:
        scores = self._by_agent @ weights.mT.reshape(-1, weights.shape[1])
        if self.ones is None:
            return scores
        return scores.addcmul(self.ones, self.span.spread(weights[:, :, -1]).repeat_interleave(self.span.size, 0))

    def shared_scores(self, weights: Tensor) -> Tensor:
        scores = self.matrix @ weights.T
        return scores if self.ones is None else scores.addcmul(self.ones, weights[:, -1])

    def pull_back(self, slopes: Tensor, pooled: bool = False) -> Tensor:
        matrix = self.matrix if pooled else self._by_agent
        totals = matrix.transposed_times(slopes).view(-1, self.width, slopes.shape[1]).mT
        if self.ones is not None:
            per_block = (slopes * self.ones).reshape(self.span.n_blocks, self.span.size, -1).sum(1)
            totals[:, :, -1] = per_block.sum(0) if pooled else self.span.collect(per_block)
        return totals

    def grams(self, factors: Tensor, pooled: bool) -> Tensor:
        if self.may_keep_pairs and factors.shape[1] == 1:
            span, count = self.span, 1 if pooled else self.span.n_agents
            if not (self._pairs and self._pairs.shape[0] >= count):
                rows, owners = self.matrix.to_scipy(), span.owner.numpy().repeat(span.size) * (not pooled)
                self._pairs = Pairs(rows, owners, count) if Pairs.pay_off(rows, count) else None
            if self._pairs:
                return self._pairs.grams(factors.detach()[:, 0].square(), pooled)
        return super().grams(factors, pooled)

    def column_bounds(self) -> Tensor:
        values = self.matrix.values
        bounds = values.new_zeros(self.width).scatter_reduce(0, self.matrix.columns.long(), values.abs(), "amax")
        return bounds if self.ones is None else torch.cat([bounds[:-1], self.ones.amax(0)])

    def squared(self) -> Batch:
        squares = SparseBatch(self.span, self.matrix.with_values(self.matrix.values.square()), False, self.ones)
        if "_by_agent" in vars(self):
            squares._by_agent = self._by_agent.with_values(squares.matrix.values)
        return squares

    def shifted(self, centre: Tensor) -> Batch:
        return self._plus(-centre.double().cpu().numpy())

    def to(self, like: Tensor) -> Batch:
        ones = None if self.ones is None else self.ones.to(like)
        return SparseBatch(self.span, self.matrix.to_like(like), self.is_kept, ones)

    def dense(self, blocks: slice = slice(None), factors: Tensor | None = None) -> Tensor:
        first, last = (block * self.span.size for block in blocks.indices(self.span.n_blocks)[:2])
        rows = self.matrix.dense(first, last, None if factors is None else factors[first:last])
        if self.ones is not None:
            rows[:, -1] = self.ones[first:last, 0] * (1 if factors is None else factors[first:last])
        return rows.view(-1, self.span.size, self.width)


def _sparse(dense: np.ndarray) -> Any:
    """``sp.csr_array(dense)`` in float64, in a third of its time."""
    filled = dense != 0
    places, pointers = np.flatnonzero(filled), np.r_[0, np.cumsum(filled.sum(1))]
    return csr(dense.ravel()[places].astype(np.float64, copy=False), places % dense.shape[1], pointers, dense.shape[1])

"""All agents' rows as one design matrix, whose every product is one pass over batches of them."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from torchdual.rows.batches import Batch, DenseBatch, SparseBatch
from torchdual.rows.blocks import Blocks, Span
from torchdual.rows.source import CHUNK, Source
from torchdual.threads import spread

T = TypeVar("T")

KEPT = 2**23
"""The entries up to which converted rows are kept, in 64 MB if dense. More are converted anew in every pass."""
SPARSE_BELOW = 0.4
"""The density under which CSR products beat dense ones."""


class DesignMatrix(nn.Module):
    """A design matrix ``A``. Weights are ``(n_agents, outputs, width)`` and scores ``(n_slots, outputs)``.

    It multiplies densely or sparsely, whichever is faster. The ``intercept`` is a last column of ones.

    Attributes:
        like: an empty tensor with the dtype and on the device of all arithmetic.
    """

    like: Tensor

    def __init__(self, source: Source, blocks: Blocks, intercept: bool) -> None:
        super().__init__()
        self.blocks, self.width, self._intercept = blocks, source.shape[1] + intercept, intercept
        self.register_buffer("like", torch.empty(0, dtype=torch.float64), persistent=False)
        filled = _sparse_entries(source)
        self._kind = DenseBatch if filled is None else SparseBatch
        entries = blocks.n_slots * self.width if filled is None else filled + blocks.n_slots
        count = blocks.n_blocks if entries < 2 * CHUNK else max(1, round(blocks.n_blocks * CHUNK / entries))
        self._spans = [Span(blocks, start, start + count) for start in range(0, blocks.n_blocks, count)]
        self._source: Source | None = source
        self._centre: Tensor | None = None
        self._kept: list[Batch] = []
        if entries <= KEPT:
            self._keep()

    def _keep(self) -> None:
        self._kept, self._source = list(spread(lambda span: self._read(span, True), self._spans)), None

    def _read(self, span: Span, is_kept: bool = False) -> Batch:
        assert self._source is not None
        rows = self._source.read(span.rows.start, span.rows.stop)
        batch: Batch = self._kind.of(rows, span, self._intercept, is_kept)
        return (batch if self._centre is None else batch.shifted(self._centre)).to(self.like)

    def _apply(self, *arguments: Any, **options: Any) -> Any:
        super()._apply(*arguments, **options)
        self._kept = [batch.to(self.like) for batch in self._kept]
        if not (self._kept or self.like.is_cpu):  # they would cross to the device in every pass
            self._keep()
        return self

    def map(self, work: Callable[[Batch], T]) -> Iterator[T]:
        """One pass: what ``work`` gives for each batch in turn. Several threads may call it at once."""
        return spread(work, self._kept) if self._kept else spread(lambda span: work(self._read(span)), self._spans)

    def add_up(self, work: Callable[[Batch], Sequence[Tensor]], pooled: Sequence[bool]) -> Sequence[Tensor]:
        """One pass's totals. Each result of ``work`` has a row for each agent of its batch, or is ``pooled``."""
        if len(self._kept) == 1:
            return work(self._kept[0])
        totals: list[Tensor] = []
        for span, parts in zip(self._spans, self.map(work), strict=True):
            totals = totals or [
                part.new_zeros(part.shape if is_pooled else (self.blocks.n_agents, *part.shape[1:]))
                for part, is_pooled in zip(parts, pooled, strict=True)
            ]
            for total, part, is_pooled in zip(totals, parts, pooled, strict=True):
                (total if is_pooled else total[span.agents]).add_(part)
        return totals

    def total(self, work: Callable[[Batch], Tensor], pooled: bool = False) -> Tensor:
        """``add_up`` for a single result."""
        return self.add_up(lambda batch: [work(batch)], [pooled])[0]

    def by_slot(self, work: Callable[[Batch], Tensor]) -> Tensor:
        """The results of one pass, where ``work`` gives a row for each slot of its batch."""
        if len(self._kept) == 1:
            return work(self._kept[0])
        whole = None  # a list of small results between large temporaries would fragment the heap
        for span, part in zip(self._spans, self.map(work), strict=True):
            whole = part.new_empty(self.blocks.n_slots, *part.shape[1:]) if whole is None else whole
            whole[span.slots] = part
        return cast(Tensor, whole)

    def scores(self, weights: Tensor) -> Tensor:
        """Each row times its own agent's weights."""
        return self.by_slot(lambda batch: batch.scores(weights[batch.span.agents]))

    def shared_scores(self, weights: Tensor) -> Tensor:
        """Every row times each row of ``weights``: ``(n_slots, len(weights))``."""
        return self.by_slot(lambda batch: batch.shared_scores(weights))

    def pull_back(self, slopes: Tensor, *, squared: bool = False, pooled: bool = False) -> Tensor:
        """The transpose of ``scores``: of the entries' squares if ``squared``, and for all agents if ``pooled``."""
        return self.total(
            lambda batch: (batch.squared() if squared else batch).pull_back(slopes[batch.span.slots], pooled), pooled
        )

    def grams(self, factors: Tensor, pooled: bool) -> Tensor:
        """``Σ (f ⊗ a)(f ⊗ a)ᵀ`` over the rows ``a`` of each agent, or of all, with ``(n_slots, k)`` factors ``f``."""
        return self.total(lambda batch: batch.grams(factors[batch.span.slots], pooled), pooled)

    def column_bounds(self) -> Tensor:
        """``(width,)``: the largest magnitude in each column."""
        return torch.stack(list(self.map(lambda batch: batch.column_bounds()))).amax(0)

    def longest_rows(self, weights: Tensor, counted: Tensor) -> Tensor:
        """``(n_agents,)``: each one's greatest sum of a ``counted`` row's squares with ``(width,)`` ``weights``."""

        def work(batch: Batch) -> Tensor:
            return batch.span.largest(batch.squared().shared_scores(weights[None])[:, 0] * counted[batch.span.slots])

        longest = weights.new_zeros(self.blocks.n_agents)
        for span, part in zip(self._spans, self.map(work), strict=True):
            longest[span.agents].clamp_(min=part)
        return longest

    def shifted(self, centre: Tensor) -> Self:
        """These rows less ``(width,)`` ``centre``. The last column must be the intercept's, which marks real rows."""
        other = copy.copy(self)
        other._buffers, other._kept = dict(self._buffers), [batch.shifted(centre) for batch in self._kept]
        other._centre = centre.double() if self._centre is None else self._centre + centre
        return other

    def dense(self) -> Tensor:
        """A copy of all rows as ``(n_blocks, block size, width)``."""
        return torch.cat(list(self.map(lambda batch: batch.dense())))


def _sparse_entries(source: Source) -> int | None:
    """How many entries are not zero, if sparse products pay. Dense rows are made sparse only to be kept."""
    most = SPARSE_BELOW * source.shape[0] * source.shape[1]
    if source.is_sparse:
        return source.n_entries if source.n_entries < most else None
    filled = 0
    for count in source.map(lambda _, rows: int(np.count_nonzero(rows != 0))):
        if (filled := filled + count) >= min(most, KEPT - source.shape[0]):
            return None
    return filled


def arrange(source: Source, counts: np.ndarray, intercept: bool) -> DesignMatrix:
    """The rows of agents that have ``counts`` of them, in blocks that suit their width."""
    width = max(1, source.shape[1])
    # A Hessian is formed block by block, which is slow from few rows.
    largest = max(CHUNK // width, 512 if source.is_sparse else min(512, KEPT // width), 1)
    return DesignMatrix(source, Blocks(counts, largest), intercept)

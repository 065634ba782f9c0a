"""A site's rows where the user keeps them, handed out a few at a time in the order of the agents."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self, TypeVar

import numpy as np
import scipy.sparse as sp

from torchdual.sparse import csr, cut
from torchdual.threads import spread

T = TypeVar("T")

CHUNK = 2**19
"""Entries that are read at a time: few enough to stay in cache while all that is needed is found from them."""


class Source:
    """Matrices that are read as if they were one. None is written to, and only a small one is copied.

    Args:
        parts: NumPy arrays, which may be memory maps, or SciPy CSR arrays, of any real dtype.
        order: for a single part, the rows to read, if not all in turn.

    Attributes:
        n_entries: how many numbers are stored.
    """

    def __init__(self, parts: Sequence[Any], order: np.ndarray | None = None) -> None:
        self._parts = list(parts)
        self._order = order
        self._columns = np.zeros(0, int)  # the order of the columns, or none if they stay as they are
        self._zeros = np.zeros(0, int)  # the columns that are read as zeros
        self._starts = np.cumsum([0, *(part.shape[0] for part in parts)])
        self.shape: tuple[int, ...] = (int(self._starts[-1]), *parts[0].shape[1:])
        self.is_sparse = any(map(sp.issparse, parts))
        self.n_entries = sum(part.size for part in parts)
        self._is_canonical = self.is_sparse and all(getattr(X, "has_canonical_format", True) for X in parts)
        # Once glibc has taken back so large an array, it stops returning each batch's pages to the system.
        np.empty(min(self.n_entries, 2 * CHUNK))
        if self.n_entries <= 4 * CHUNK:  # gathering a few rows again would cost more than keeping them
            self._parts = [self.whole()]
            self._order = None
            self._starts = self._starts[[0, -1]]

    def with_columns(self, positions: Sequence[int]) -> Self:
        """Return the same rows, with the columns at these ``positions``."""
        other = copy.copy(self)
        other._columns = np.array(positions, int)
        if len(self._columns):
            other._columns = self._columns[other._columns]
        other.shape = self.shape[0], len(positions)
        return other

    def with_zeros(self, columns: Sequence[int] | np.ndarray) -> Self:
        """Return the same rows, with zeros at these places of each. The columns must have their final order."""
        other = copy.copy(self)
        other._zeros = np.union1d(self._zeros, columns).astype(int)
        return other

    def read(self, start: int, stop: int) -> Any:
        """Return some rows, which must not be written to: dense in the user's dtype, or as canonical CSR in float64."""
        pieces = self._pieces(start, stop)
        if self.is_sparse:
            rows = _stack(pieces)
        elif len(pieces) > 1:
            rows = np.concatenate(pieces)
        else:
            rows = pieces[0]
        if self._is_canonical:
            rows.has_canonical_format = True  # or SciPy would look through them in every pass
        if len(self._columns):
            rows = rows[:, self._columns]
        if len(self._zeros):
            rows = _blanked(rows, self._zeros)
        if self.is_sparse:
            rows = _canonical(rows)
        return rows

    def _pieces(self, start: int, stop: int) -> list[Any]:
        """Return what each part holds of the rows from ``start`` to ``stop``. There is always at least one piece."""
        if self._order is not None:
            return [_gather(self._parts[0], self._order[start:stop])]
        first = min(int(self._starts.searchsorted(start, "right")), len(self._parts)) - 1
        last = max(first + 1, int(self._starts.searchsorted(stop)))
        pieces = self._parts[first:last]
        if len(pieces) > 1:
            pieces[-1] = cut(pieces[-1], 0, stop - self._starts[last - 1])
        pieces[0] = cut(pieces[0], start - self._starts[first], stop - self._starts[first])
        return pieces

    def whole(self) -> Any:
        """Return all rows as one matrix of float64, which must not be written to. It may be a copy."""
        return self.read(0, self.shape[0]).astype(np.float64, copy=False)

    def map(self, work: Callable[[slice, Any], T]) -> Iterator[T]:
        """Yield ``work(places, rows)`` for a few rows after another. It is called once even if there are no rows."""
        n_rows = self.shape[0]
        step = max(1, math.ceil(n_rows * CHUNK / max(self.n_entries, CHUNK)))
        spans = [slice(start, min(start + step, n_rows)) for start in range(0, max(n_rows, 1), step)]
        return spread(lambda span: work(span, self.read(span.start, span.stop)), spans)


def _gather(matrix: Any, rows: np.ndarray) -> Any:
    """Copy out some ``rows``. ``take`` is the fastest, but would first copy a whole array that is not contiguous."""
    if sp.issparse(matrix) or not (matrix.flags.forc and matrix.flags.aligned):
        return matrix[rows]
    if matrix.flags.c_contiguous:
        return matrix.take(rows, 0)
    return matrix.T.take(rows, -1).T


def _blanked(rows: Any, columns: np.ndarray) -> Any:
    rows = rows.copy()
    if sp.issparse(rows):
        rows.data[np.isin(rows.indices, columns)] = 0
    else:
        rows.reshape(len(rows), math.prod(rows.shape[1:]))[:, columns] = 0
    return rows


def _stack(parts: list[Any]) -> Any:
    """Do what ``sp.vstack`` does, in a small part of its time when the ``parts`` are many."""
    parts = [X if sp.issparse(X) else sp.csr_array(X.astype(np.float64, copy=False)) for X in parts]
    if len(parts) == 1:
        return parts[0]
    data = np.concatenate([X.data[: X.nnz] for X in parts])
    indices = np.concatenate([X.indices[: X.nnz] for X in parts])
    pointers = np.cumsum(np.concatenate([[0], *(X.indptr[1:] - X.indptr[:-1] for X in parts)]))
    return csr(data, indices, pointers, parts[0].shape[1])


def _canonical(rows: Any) -> Any:
    """Return ``rows`` in float64, with sorted and distinct columns. SciPy would sort the user's arrays in place."""
    if rows.dtype != np.float64:
        rows = csr(rows.data.astype(np.float64), rows.indices, rows.indptr, rows.shape[1])
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return rows

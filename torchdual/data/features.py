"""The kinds of feature that a schema has, and how each encodes a column."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from torchdual.data.tables.columns import NO_VALUE, Column
from torchdual.data.tables.table import Findings, Table
from torchdual.data.tables.twins import advise, twins_of
from torchdual.errors import InputError
from torchdual.text import counted

CACHED_CELLS, LEAST_ROWS = 2**16, 2**10


@dataclass
class Number:
    """One feature, ``(value − shift) / scale``, with ``mean`` for a missing value."""

    name: str
    mean: float | None = None
    shift: float = 0.0
    scale: float = 1.0

    @property
    def labels(self) -> list[str]:
        return [self.name]

    def encode(self, column: Column, findings: Findings) -> tuple[Any, Any]:
        """For each of the column's values, which of its features is set (here there is only one), and to what."""
        values = column.finite()
        if self.mean is None:
            column.refuse(np.isnan(values), "cannot be filled in: the model was saved without the columns' means")
        return None, (np.where(np.isnan(values), self.mean or 0.0, values) - self.shift) / self.scale


@dataclass
class Category:
    """One feature for each of ``categories``, in their folded form. A new category sets none of them."""

    name: str
    categories: list[str]
    reference: str | None = None
    """A further category, which sets none of them either."""

    @property
    def labels(self) -> list[str]:
        return [f"{self.name}={category}" for category in self.categories]

    def encode(self, column: Column, findings: Findings) -> tuple[Any, Any]:
        offsets = {category: offset for offset, category in enumerate(self.categories)}
        offsets.update({} if self.reference is None else {self.reference: -2})
        found = column.look_up(offsets, -1, offsets.get(NO_VALUE, -2))
        if unseen := column.count(found == -1):
            findings.notes.append(
                f"column {self.name!r} has a category that training never saw in {counted(unseen, 'row')}"
            )
            if twins := twins_of(offsets, (key for key in column.keys if key not in offsets)):
                findings.warnings.append(f"column {self.name!r} has {advise(twins)}")
        return np.maximum(found, 0).astype(np.int32), (found >= 0).astype(float)


@dataclass
class Indexed:
    """The features of LIBSVM files: ``width`` of them from the index ``base``, each divided by its ``scale``."""

    base: int
    width: int
    scale: list[float] | None = None

    def base_of(self, table: Table) -> int:
        """The index of the first feature in ``table``. A lower one is refused."""
        base, indices = self.base if table.base is None else table.base, table.sparse.indices
        if base and (zeros := np.flatnonzero(indices == 0)).size:
            place = table.locate(int(np.searchsorted(table.sparse.indptr, zeros[0], side="right")) - 1)
            raise InputError(
                f"{table.path}, {place} uses the index 0, but the training files count features from 1. "
                "If this file counts from 0, give `index_base='each'`"
            )
        return base

    def encode(self, X: Any, table: Table, findings: Findings) -> Any:
        """The rows ``X`` of ``table``, with these features as their columns."""
        base, indices = self.base_of(table), table.sparse.indices
        if beyond := int((X.indices >= base + self.width).sum()):
            findings.notes.append(f"ignored {counted(beyond, 'value')} of features that training never saw")
            if table.base is None and not base and indices.min() > 0:
                findings.warnings.append(
                    f"its indices span {indices.min()} to {indices.max()}, but those of training 0 to "
                    f"{self.width - 1}. If it counts from 1, give `index_base='each'`"
                )
        X = X[:, base : base + self.width]
        X.resize((X.shape[0], self.width))
        if self.scale is not None:
            X.data = X.data / np.array(self.scale)[X.indices]
        return X


def encode(
    features: Sequence[Number | Category], columns: Mapping[str, Column], findings: Findings, order: np.ndarray | None
) -> Any:
    """The matrix of ``features``, with the rows in any ``order``: dense, unless most of it would be one-hot zeros."""
    used = [columns[feature.name] for feature in features]
    starts = np.cumsum([0, *(len(feature.labels) for feature in features)]).tolist()
    n_rows, n_columns, width = len(used[0]), len(used), starts[-1]
    entries = [feature.encode(column, findings) for feature, column in zip(features, used, strict=True)]
    dense, integers = width <= 2 * n_columns, np.int32 if n_rows * n_columns < 2**31 else np.int64
    X = np.zeros((n_rows, width if dense else n_columns))
    indices = np.empty((0 if dense else n_rows, n_columns), integers)
    # Columns are written across rows, which is quick only while those rows stay in the processor's cache.
    step = max(LEAST_ROWS, CACHED_CELLS // X.shape[1])
    for rows in (slice(first, first + step) for first in range(0, n_rows, step)):
        block, sources = X[rows], rows if order is None else order[rows].astype(np.intp)
        for place, (column, (offsets, values)) in enumerate(zip(used, entries, strict=True)):
            codes, start = column.codes[sources].astype(np.intp), starts[place]
            targets = start if offsets is None else start + offsets.take(codes)
            if dense:
                block[slice(None) if offsets is None else np.arange(len(codes)), targets] = values.take(codes)
            else:
                block[:, place], indices[rows, place] = values.take(codes), targets
    if dense:
        return X
    X = sp.csr_array((X.ravel(), indices.ravel(), np.arange(n_rows + 1, dtype=integers) * n_columns), (n_rows, width))
    X.eliminate_zeros()
    return X

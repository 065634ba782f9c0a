"""A CSR matrix that can be copied, pickled and moved between devices, which a CSR tensor cannot."""

import copy
import functools
import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn


def csr(values: np.ndarray, columns: np.ndarray, pointers: np.ndarray, width: int, transposed: bool = False) -> Any:
    """A SciPy array of these parts, or its transpose. SciPy's constructor would copy views of larger arrays."""
    index, shape = np.int32 if max(len(values), len(pointers), width) < 2**31 else np.int64, (len(pointers) - 1, width)
    matrix = copy.copy(_empty(shape, transposed))
    matrix.indices, matrix.indptr = (np.ascontiguousarray(part, index) for part in (columns, pointers))
    matrix.data = np.ascontiguousarray(values)
    return matrix


@functools.lru_cache(8)
def _empty(shape: tuple[int, int], transposed: bool) -> Any:
    """SciPy's checks take long beside a product with a small batch, so they are made once for a shape."""
    matrix = sp.csc_array(shape[::-1]) if transposed else sp.csr_array(shape)
    del matrix.indptr  # it may be long
    return matrix


def cut(matrix: Any, start: int, stop: int) -> Any:
    """These rows of a NumPy array or a CSR array, whose entries are not copied."""
    if not start and stop >= matrix.shape[0]:
        return matrix
    if not sp.issparse(matrix):
        return matrix[start:stop]
    pointers = matrix.indptr[start : stop + 1]  # SciPy's own slices test every entry's column
    entries = slice(pointers[0], pointers[-1])
    return csr(matrix.data[entries], matrix.indices[entries], pointers - pointers[0], matrix.shape[1])


class SparseMatrix(nn.Module):
    """Holds the three arrays of a SciPy matrix as buffers, and multiplies through a CSR view of them."""

    pointers: Tensor
    columns: Tensor
    values: Tensor

    def __init__(self, matrix: Any) -> None:
        super().__init__()
        matrix = matrix.tocsr()
        self.shape = tuple(matrix.shape)
        # With 64-bit indices the CPU kernel converts them again on every product.
        index = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64
        self.register_buffer("pointers", torch.from_numpy(matrix.indptr.astype(index, copy=False)), persistent=False)
        self.register_buffer("columns", torch.from_numpy(matrix.indices.astype(index, copy=False)), persistent=False)
        self.register_buffer("values", torch.from_numpy(matrix.data), persistent=False)
        self._view: tuple[Tensor, Tensor] | None = None
        self._transpose: tuple[Tensor, Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_view": None, "_transpose": None}

    def with_values(self, values: Tensor) -> "SparseMatrix":
        """A matrix with other ``values`` in the same places, on their device."""
        other = copy.copy(self)
        other._buffers = {name: self.get_buffer(name).to(values.device) for name in ("pointers", "columns")}
        other._buffers["values"] = values
        return other

    def to_like(self, like: Tensor) -> "SparseMatrix":
        """This matrix with the dtype and on the device of ``like``."""
        return self if (values := self.values.to(like)) is self.values else self.with_values(values)

    def to_scipy(self, transposed: bool = False) -> Any:
        values, columns, pointers = (part.cpu().numpy() for part in (self.values, self.columns, self.pointers))
        return csr(values, columns, pointers, self.shape[1], transposed)

    @property
    def tensor(self) -> Tensor:
        if self._view is None or self._view[0] is not self.values:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
                parts = self.pointers, self.columns, self.values
                self._view = (self.values, torch.sparse_csr_tensor(*parts, self.shape, check_invariants=False))
        return self._view[1]

    def __matmul__(self, dense: Tensor) -> Tensor:
        if dense.shape[1] == 1:  # the vector kernel is several times faster
            return torch.mv(self.tensor, dense[:, 0].contiguous())[:, None]
        return self.tensor @ dense.contiguous()

    def dense(self, start: int, stop: int, factors: Tensor | None = None) -> Tensor:
        """A dense copy of these rows, each multiplied by its entry of ``factors``."""
        pointers = self.pointers[start : stop + 1]
        entries, lengths = slice(int(pointers[0]), int(pointers[-1])), pointers.diff()
        values, columns, width = self.values[entries], self.columns[entries], self.shape[1]
        if values.is_cpu and not (factors is not None and factors.requires_grad):  # SciPy takes under half of the time
            scaled = values.numpy() if factors is None else values.numpy() * factors.numpy().repeat(lengths.numpy())
            return torch.from_numpy(csr(scaled, columns.numpy(), (pointers - pointers[0]).numpy(), width).toarray())
        rows = torch.repeat_interleave(lengths.long())
        values = values if factors is None else values * factors[rows]
        return values.new_zeros(stop - start, width).index_put_((rows, columns.long()), values)

    def transposed_times(self, dense: Tensor) -> Tensor:
        """``Aᵀ @ dense``. SciPy needs no second copy of the entries for it, where torch would make one each time."""
        if dense.requires_grad or not dense.is_cpu:
            return self.tensor.t() @ dense.contiguous()
        if self._transpose is None or self._transpose[0] is not self.values:
            self._transpose = self.values, self.to_scipy(transposed=True)
        return torch.from_numpy(self._transpose[1] @ dense.numpy())

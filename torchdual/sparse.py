"""A CSR matrix that can be copied, pickled and moved between devices, which a CSR tensor cannot."""

import copy
import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn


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

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_view": None}

    def squared(self) -> "SparseMatrix":
        """The matrix of the squared entries."""
        other = copy.copy(self)
        other._buffers = {**self._buffers, "values": self.values.square()}
        return other

    def to_scipy(self) -> Any:
        return sp.csr_array(
            tuple(part.cpu().numpy() for part in (self.values, self.columns, self.pointers)), self.shape
        )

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

"""Bring the arrays of any library to NumPy or SciPy, and find their distinct values."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
import torch

Matrix: TypeAlias = np.ndarray | sp.csr_array


def as_matrix(X: Any) -> Matrix:
    """Return NumPy, SciPy, pandas, Arrow or torch input as a NumPy array, or as a SciPy CSR array if it is sparse."""
    if isinstance(X, sp.csr_array):
        return X
    if sp.issparse(X):
        return sp.csr_array(X)
    if isinstance(X, torch.Tensor):
        return _from_tensor(X.detach().cpu())
    return np.asarray(X)


def _from_tensor(tensor: torch.Tensor) -> Matrix:
    is_sparse = tensor.layout != torch.strided
    # NumPy has no bfloat16, and SciPy's sparse arrays have no float16 either.
    if tensor.dtype == torch.bfloat16 or (is_sparse and tensor.dtype == torch.float16):
        tensor = tensor.float()
    if not is_sparse:
        return tensor.numpy()
    entries = tensor.to_sparse_coo().coalesce()
    return sp.csr_array((entries.values().numpy(), entries.indices().numpy()), shape=tuple(tensor.shape))


def as_dense(matrix: Matrix) -> np.ndarray:
    """Return a sparse ``matrix`` as a dense copy, and a dense one as it is."""
    if isinstance(matrix, sp.sparray | sp.spmatrix):
        return matrix.toarray()
    return matrix


def distinct(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ``np.unique(labels, return_inverse=True)``, without sorting them all if a sample has nearly every value.

    >>> [part.tolist() for part in distinct(np.array(["b", "c", "a", "b"]))]
    [['a', 'b', 'c'], [1, 2, 0, 1]]
    """
    sample = labels[:: max(1, len(labels) // 1000)]
    known = np.unique(sample)
    places = known.searchsorted(labels)
    missed = known.take(places, mode="clip") != labels
    if missed.any():
        known = np.union1d(known, labels[missed])
        places = known.searchsorted(labels)
    return known, places

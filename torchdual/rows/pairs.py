"""Hessians of very sparse rows, from the stored products of each row's pairs of entries."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

MOST_PAIRS = 2**24
DENSE_ADVANTAGE = 40
"""How many products of a dense kernel take the time of one scattered addition."""


class Pairs:
    """A Hessian is then one sparse product with the rows' curvatures, however many are formed.

    Args:
        stacked: a CSR array with sorted indices.
        owners: the agent of each row.
    """

    def __init__(self, stacked: Any, owners: np.ndarray, n_agents: int) -> None:
        width, lengths = stacked.shape[1], np.diff(stacked.indptr)
        self.shape, self.order = (n_agents, width, width), np.argsort(lengths, kind="stable")
        sizes = lengths[self.order].astype(np.int64)
        pointers = np.r_[0, np.cumsum(sizes * (sizes + 1) // 2)].astype(np.int32)
        places, products = np.empty(pointers[-1], np.int32), np.ones(pointers[-1], stacked.dtype)
        all_ones = bool((stacked.data == 1).all())
        for length, start, count in zip(*np.unique(sizes, return_index=True, return_counts=True), strict=True):
            for first in range(start, start + count, step := max(1, 2**17 // max(1, length) ** 2)):  # stays in cache
                rows = self.order[first : min(first + step, start + count)]
                entries, (left, right) = stacked.indptr[rows] + np.arange(length)[:, None], np.triu_indices(length)
                span, columns = slice(pointers[first], pointers[first + len(rows)]), stacked.indices[entries]
                starts = ((owners[rows] * width + columns) * width).astype(np.int32)
                places[span].reshape(len(rows), -1)[:] = (starts[left] + columns[right]).T
                if not all_ones:
                    values = stacked.data[entries]
                    products[span].reshape(len(rows), -1)[:] = (values[left] * values[right]).T
        self.matrix = sp.csc_array((products, places, pointers), shape=(n_agents * width**2, len(lengths)))

    @staticmethod
    def pay_off(stacked: Any, n_agents: int) -> bool:
        lengths, (n_rows, width) = np.diff(stacked.indptr).astype(float), stacked.shape
        n_pairs = lengths @ (lengths + 1) / 2
        return n_pairs <= min(MOST_PAIRS, n_rows * width**2 / DENSE_ADVANTAGE) and n_agents * width**2 <= MOST_PAIRS

    def grams(self, weights: Tensor, pooled: bool) -> Tensor:
        """``Σ w a aᵀ`` over the rows ``a`` of each agent, or of all."""
        upper = torch.from_numpy(self.matrix @ weights.numpy()[self.order]).view(self.shape)
        upper = upper.sum(0, keepdim=True) if pooled else upper
        grams = upper + upper.mT
        grams.diagonal(dim1=1, dim2=2).div_(2)
        return grams

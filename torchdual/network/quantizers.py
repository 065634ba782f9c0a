"""Vectors and positive definite matrices in few bits.

Both ends of a link remember what has been decoded, and only the difference from that is sent. So the error of one
message is part of the next one's content, and shrinks with the changes. Each row of a tensor is one link's.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchdual.linalg import cholesky

PIVOT_BITS, SCALE_BITS = 16, 8
LIFT = 1e-9
OCTAVES = 32
"""How far a row of a factor may lie above or below its pivot."""


def as_bytes(rows: Tensor) -> Tensor:
    return rows.cpu().clone(memory_format=torch.contiguous_format).view(torch.uint8)


def as_numbers(messages: Tensor, dtype: torch.dtype) -> Tensor:
    return messages.flatten().clone().view(dtype).view(len(messages), -1)


def _packed_length(width: int, bits: int) -> int:
    return math.ceil(width * bits / 8)


def _levels(bits: int) -> int:
    return 2 ** (bits - 1) - 1


def _rounded(rows: Tensor, bits: int) -> Tensor:
    return (rows.double().nan_to_num().clamp(-1, 1) * _levels(bits)).round()


def _pack(rows: Tensor, bits: int) -> Tensor:
    """Numbers from -1 to 1, on a grid that holds zero."""
    codes = (_rounded(rows, bits) + _levels(bits)).cpu().numpy().astype("<u4", order="C")
    digits = np.unpackbits(codes[:, :, None].view(np.uint8), 2, bits, "little")
    return torch.from_numpy(np.packbits(digits.reshape(len(rows), -1), 1))


def _unpack(messages: Tensor, width: int, bits: int) -> Tensor:
    digits = np.zeros((len(messages), width, 32), np.uint8)
    digits[:, :, :bits] = np.unpackbits(messages.numpy(), 1, width * bits).reshape(len(messages), width, bits)
    codes = np.packbits(digits.reshape(len(messages), -1), 1, "little").view("<u4")
    return torch.from_numpy(codes / _levels(bits) - 1)


def vector_length(width: int, bits: int) -> int:
    return 4 + _packed_length(width, bits)


def encode_vectors(rows: Tensor, bits: int) -> Tensor:
    """Each row's largest magnitude, and its entries as parts of that. A row that is not finite stays so."""
    scales = rows.abs().amax(1, keepdim=True).float()
    return torch.cat([as_bytes(scales), _pack(rows / scales, bits)], 1)


def decode_vectors(messages: Tensor, width: int, bits: int) -> Tensor:
    return as_numbers(messages[:, :4], torch.float32) * _unpack(messages[:, 4:], width, bits)


def matrix_lengths(size: int, bits: int) -> list[int]:
    """The bytes of the pivots, the rows' scales and the entries."""
    entries = _packed_length(size * (size - 1) // 2, bits)
    return [vector_length(size, PIVOT_BITS), _packed_length(size, SCALE_BITS), entries]


def encode_matrices(matrices: Tensor, roots: Tensor, bits: int) -> Tensor:
    """The Cholesky factor of ``R⁻¹AR⁻ᵀ``, where ``RRᵀ`` is what was last decoded.

    The error is then small in every direction, relative to ``A`` itself, and the result is positive definite.
    """
    # Without the lift, the errors of whatever is measured in this norm would have no bound in flat directions.
    matrices = matrices + torch.diag_embed(LIFT * matrices.diagonal(dim1=1, dim2=2))
    half = torch.linalg.solve_triangular(roots, matrices, upper=False)
    relative = torch.linalg.solve_triangular(roots, half.mT, upper=False).contiguous()
    relative.diagonal(dim1=1, dim2=2).clamp_min_(1e-20)
    factors = cholesky(relative, 1e-13).tril() + 0 * matrices.sum((1, 2), keepdim=True)  # which keeps a NaN
    pivots = encode_vectors(factors.diagonal(dim1=1, dim2=2).log(), PIVOT_BITS)
    below = (factors / decode_vectors(pivots, factors.shape[1], PIVOT_BITS).exp().to(factors)[:, :, None]).tril(-1)
    heights = (below.abs().amax(2).log2() / OCTAVES).clamp(-1, 1)
    heights = _rounded(heights + 0.5 / _levels(SCALE_BITS), SCALE_BITS) / _levels(SCALE_BITS)
    rows, columns = torch.tril_indices(roots.shape[1], roots.shape[1], -1)
    entries = (below / (OCTAVES * heights).exp2()[:, :, None])[:, rows, columns]
    return torch.cat([pivots, _pack(heights, SCALE_BITS), _pack(entries, bits)], 1)


def decode_matrices(messages: Tensor, roots: Tensor, bits: int) -> Tensor:
    """The new ``R``."""
    size = roots.shape[1]
    pivots, heights, entries = messages.split(matrix_lengths(size, bits), 1)
    rows, columns = torch.tril_indices(size, size, -1)
    factors = torch.zeros(roots.shape, dtype=torch.float64)
    factors[:, rows, columns] = _unpack(entries, len(rows), bits)
    factors *= (OCTAVES * _unpack(heights, size, SCALE_BITS)).exp2()[:, :, None]
    factors.diagonal(dim1=1, dim2=2).fill_(1)
    return roots @ (factors * decode_vectors(pivots, size, PIVOT_BITS).exp()[:, :, None]).to(roots)

"""Deal rows to agents, for experiments."""

from typing import Any

import numpy as np
import torch

from torchdual.checks import one_of, positive, whole_number
from torchdual.errors import InputError
from torchdual.rows.arrays import as_matrix
from torchdual.rows.reading import by_owner

SPLITS = ("random", "label", "dirichlet")
QUANTILES = 10


def deal(y: np.ndarray, n_agents: int, by: str = "random", *, seed: int = 0, concentration: float = 0.5) -> np.ndarray:
    """``(rows,)``: the agent of each row. See ``split``."""
    n_agents = whole_number("n_agents", n_agents)
    if one_of("by", by, SPLITS) == "dirichlet":
        return _dirichlet(np.asarray(y), n_agents, positive("concentration", concentration), seed)
    if n_agents == 1:
        return np.zeros(len(y), dtype=int)
    order = np.argsort(y, kind="stable") if by == "label" else np.random.default_rng(seed).permutation(len(y))
    owners = np.empty(len(y), dtype=int)
    owners[order] = np.repeat(np.arange(n_agents), len(y) // n_agents + (np.arange(n_agents) < len(y) % n_agents))
    return owners


def _dirichlet(y: np.ndarray, n_agents: int, concentration: float, seed: int) -> np.ndarray:
    if y.dtype.kind == "f" and (y % 1).any():
        y = np.searchsorted(np.quantile(y, np.arange(1, QUANTILES) / QUANTILES), y)
    labels, classes = np.unique(y, return_inverse=True)
    rng, owners = np.random.default_rng(seed), np.empty(len(y), dtype=int)
    for (rows,) in group(classes, len(labels), np.arange(len(y))):
        shares = rng.dirichlet(np.full(n_agents, concentration))
        owners[rows] = rng.choice(n_agents, len(rows), p=shares)
    return owners


def group(owners: np.ndarray, n_agents: int, *arrays: Any) -> list[tuple[Any, ...]]:
    """For each agent, its rows of each array that is not None."""
    order, ends = by_owner(owners, n_agents), np.cumsum(np.bincount(owners, minlength=n_agents)).tolist()
    ordered = [array[order] for array in arrays if array is not None]
    return [tuple(array[start:end] for array in ordered) for start, end in zip([0, *ends], ends, strict=False)]


def split(
    X: Any, y: Any, n_agents: int, by: str = "random", *, seed: int = 0, concentration: float = 0.5
) -> list[tuple[Any, ...]]:
    """Deal rows to ``n_agents`` shards ``(X_i, y_i)``. Dense tensors stay tensors, on their device.

    Args:
        by: ``"random"``, or ``"label"`` to sort the rows by target first, so that most agents hold a single class;
            both give shards that differ in size by at most one row. ``"dirichlet"`` spreads each class (or each
            tenth of a fractional target) over the agents in shares drawn from a Dirichlet distribution.
        concentration: that distribution's parameter. The smaller, the more the shards differ; some may be empty.

    Examples:
        >>> [y.tolist() for _, y in split(np.eye(4), [1, 0, 1, 0], n_agents=2, by="label")]
        [[0, 0], [1, 1]]
    """
    X, y = (a if isinstance(a, torch.Tensor) and a.layout == torch.strided else as_matrix(a) for a in (X, y))
    if X.ndim < 2 or y.ndim < 1 or X.shape[0] != len(y):
        raise InputError(f"X needs a row for each target, but has the shape {tuple(X.shape)} beside {tuple(y.shape)}")
    labels = as_matrix(y)
    owners = deal(labels[:, 0] if labels.ndim > 1 else labels, n_agents, by, seed=seed, concentration=concentration)
    return group(owners, n_agents, X, y)

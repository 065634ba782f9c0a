"""What an estimator's ``fit`` was given, checked, and then as the sites have agreed on it."""

from typing import Any, NamedTuple

import numpy as np
import torch

from torchdual.errors import InputError
from torchdual.estimators.agents import Assignment
from torchdual.estimators.weights import Weighing
from torchdual.rows.agreement import AgreedRows
from torchdual.rows.arrays import as_matrix
from torchdual.training.plan import Plan


class Training(NamedTuple):
    """This site's checked rows, in the order in which they were given."""

    X: Any
    y: np.ndarray
    weights: np.ndarray
    offsets: np.ndarray | None
    assignment: Assignment
    owners_given: bool
    weighing: Weighing = Weighing()


class Agreement(NamedTuple):
    """All that the sites have settled before they train.

    Attributes:
        starts_alike: whether all agents start from one model.
        is_warm: whether any site starts from an earlier fit.
    """

    rows: Training
    facts: AgreedRows
    plan: Plan
    starts_alike: bool
    is_warm: bool


def from_torch(array: Any) -> Any:
    return as_matrix(array) if isinstance(array, torch.Tensor) else array


def row_weights(sample_weight: Any, n_rows: int) -> np.ndarray:
    weights = np.ones(n_rows) if sample_weight is None else as_matrix(sample_weight).astype(np.float64)
    weights = np.full(n_rows, weights) if weights.ndim == 0 else weights
    if weights.shape != (n_rows,):
        raise InputError(f"sample_weight must have the shape {(n_rows,)}, not {weights.shape}")
    if not (usable := np.isfinite(weights) & (weights >= 0)).all():
        row = int(usable.argmin())
        raise InputError(f"sample_weight must be finite and not negative, but is {weights[row]} in row {row}")
    return weights


def row_offsets(offset: Any, n_rows: int) -> np.ndarray | None:
    if offset is None:
        return None
    offsets = as_matrix(offset).astype(np.float64)
    offsets = np.full(n_rows, offsets) if offsets.ndim == 0 else offsets
    if offsets.ndim > 2 or len(offsets) != n_rows:
        raise InputError(f"offset must have one entry for each of the {n_rows} rows, not the shape {offsets.shape}")
    if len(bad := np.argwhere(~np.isfinite(offsets))):
        raise InputError(
            f"offset is {offsets[tuple(bad[0])]} in row {bad[0][0]}: drop the row if it is the logarithm of no exposure"
        )
    return offsets

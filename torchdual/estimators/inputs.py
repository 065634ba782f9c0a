"""Checks of what an estimator's ``fit`` was given beside the features and targets."""

from collections.abc import Iterable
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset

from torchdual.errors import InputError
from torchdual.rows.arrays import as_matrix
from torchdual.rows.columns import validation_features
from torchdual.rows.rows import Rows
from torchdual.text import listing
from torchdual.training.options import RunOptions
from torchdual.training.validation import Validation, is_by_agent


def check_fit_options(names: Iterable[str]) -> None:
    known = [field.name for field in fields(RunOptions)]
    unknown = [name for name in names if name not in known]
    if unknown:
        raise InputError(
            f"fit has no argument {listing(unknown)}: it takes those of torchdual.fit, and the others belong to the "
            "estimator's constructor"
        )


def check_validation(validation: Validation | None, rows: Rows) -> None:
    """Refuse one ``(X, y)`` whose columns are not those of the training ``rows``, before anything is sent."""
    if isinstance(validation, tuple | list) and not is_by_agent(validation):
        validation_features(validation[0], rows.columns, rows.width)


def refuse_loader(X: object) -> None:
    if isinstance(X, DataLoader | Dataset):
        raise InputError(
            f"an estimator takes X as an array or a data frame, not a {type(X).__name__}: give each agent's loader to "
            "an objective, as in td.fit(td.DualFGM(td.Logistic(loaders), 'ring'))"
        )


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

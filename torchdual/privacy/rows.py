"""Bring rows into the user's bounds. No value is an error, since the other sites would learn of it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchdual.errors import InputError
from torchdual.privacy.settings import Privacy
from torchdual.rows.arrays import Matrix, as_dense
from torchdual.rows.rows import Rows
from torchdual.text import counted

MOST_FEATURES = 2000
"""The covariance then takes two million draws of noise. ``sums.FINE`` leaves room for twice as many features."""


class Scale(NamedTuple):
    """Maps bounds to 0 and 1. A column whose bounds are equal becomes 0."""

    low: np.ndarray
    high: np.ndarray

    @property
    def factor(self) -> np.ndarray:
        return 1 / np.where(self.high > self.low, self.high - self.low, np.inf)

    def apply(self, values: np.ndarray) -> np.ndarray:
        scaled = (np.clip(values, self.low, self.high) - self.low) * self.factor
        return np.nan_to_num(scaled, copy=False, nan=0.5)

    def undo(self, scaled: np.ndarray) -> np.ndarray:
        return self.low + scaled * (self.high - self.low)

    def count_outside(self, values: np.ndarray) -> int:
        return int(np.count_nonzero((values < self.low) | (values > self.high)))


class Bounded(NamedTuple):
    """Rows with features from 0 to 1, and with the numbers of classes or targets from 0 to 1.

    Attributes:
        rows: the scaled rows. Each has the weight 1, and they are not told apart by agent.
        features: the scale that was applied to the features.
        target: the scale that was applied to targets that are numbers.
        notes: what had to be changed. They are for this site's user alone.
    """

    rows: Rows
    features: Scale
    target: Scale
    notes: list[str]

    def unscale(self, table: np.ndarray) -> np.ndarray:
        """Bring ``(outputs, features + 1)`` weights and intercepts for the scaled rows back to the user's units."""
        span = self.target.high - self.target.low
        weights = span * table[:, :-1] * self.features.factor
        return np.c_[weights, self.target.low + span * table[:, -1] - weights @ self.features.low]


def require_width(width: int) -> None:
    if width > MOST_FEATURES:
        raise InputError(f"a private fit takes at most {MOST_FEATURES:,} features, not {width:,}")


def bound(X: Matrix, y: np.ndarray, privacy: Privacy) -> Bounded:
    """Clip the float64 matrix ``X`` and the targets, and leave out rows that have no usable target."""
    n_rows, width = X.shape
    low, high = np.array(privacy.bounds)
    require_width(width)
    if low.ndim and len(low) != width:
        raise InputError(f"bounds has {len(low)} entries, but the rows have {counted(width, 'feature')}")
    if y.shape != (n_rows,):
        raise InputError(f"a private fit takes one target for each row, so y needs the shape {(n_rows,)}: {y.shape}")
    features = Scale(np.broadcast_to(low, width), np.broadcast_to(high, width))
    target = Scale(*np.array(privacy.target_bounds or (0.0, 1.0)))

    y = _target_numbers(y, privacy)
    usable = ~np.isnan(y)
    X = as_dense(X)[usable]
    y = y[usable]
    outside = features.count_outside(X)
    if not privacy.classes:
        outside += target.count_outside(y)
        y = target.apply(y)
    changes = (
        ("clipped {} to the bounds", outside, "value"),
        ("took the middle of the bounds for {}", int(np.isnan(X).sum()), "missing value"),
        ("left out {} whose target is missing, or none of the classes", n_rows - len(y), "row"),
    )
    notes = [note.format(counted(count, noun)) for note, count, noun in changes if count]
    rows = Rows(features.apply(X), y, weights=np.broadcast_to(1.0, len(y)), agents=np.broadcast_to(0, len(y)))
    return Bounded(rows, features, target, notes)


def _target_numbers(y: np.ndarray, privacy: Privacy) -> np.ndarray:
    """Return each target as a number or as the place of its class, and NaN for one that is neither."""
    if not privacy.classes:
        return np.asarray(pd.to_numeric(y, errors="coerce"), np.float64)
    places = {label: place for place, label in enumerate(privacy.classes)}
    codes, labels = pd.factorize(y)
    numbers = [places.get(label, np.nan) for label in labels]
    return np.array([*numbers, np.nan])[codes]  # a missing label has the code −1

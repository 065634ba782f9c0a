"""Match the columns of data frames by name. In messages, ``owner`` has the frame and ``other`` sets the order."""

from typing import Any

from torchdual.errors import InputError
from torchdual.rows.arrays import Matrix, as_matrix
from torchdual.text import listing


def column_names(X: Any) -> list[Any] | None:
    """Return the names of a data frame's columns. Other arrays have none, and pandas' default numbers are none."""
    if hasattr(type(X), "column_names"):  # an Arrow table, whose `columns` hold its data
        names = list(X.column_names)
    else:
        names = list(getattr(X, "columns", ()))
    if names == list(range(len(names))):
        return None
    return names


def column_order(names: list[Any], columns: list[Any], owner: str, other: str) -> list[int]:
    """Find where each of the ``columns`` of ``other`` stands among the ``names`` of ``owner``."""
    if names == columns:
        return list(range(len(names)))
    missing = [name for name in columns if name not in names]
    extra = [name for name in names if name not in columns]
    faults = []
    if missing:
        faults.append(f"lacks {listing(map(repr, missing))}")
    if extra:
        faults.append(f"adds {listing(map(repr, extra))}")
    if faults:
        raise InputError(f"{owner} has other columns than {other}: it {' and '.join(faults)}")
    if len(set(names)) < len(names) or len(names) != len(columns):
        raise InputError(f"{owner} and {other} order their columns differently, and repeat a name: rename one")
    return [names.index(name) for name in columns]


def in_order(X: Any, columns: list[Any] | None, owner: str, other: str) -> Any:
    """Put the columns of ``X`` in the order of ``columns``. If either side has no names, ``X`` stays as it is."""
    names = column_names(X)
    if names is None or columns is None or names == columns:
        return X
    return as_matrix(X)[:, column_order(names, columns, owner, other)]


def validation_features(X: Any, columns: list[Any] | None, width: int) -> Matrix:
    """Return rows that are to be scored as a matrix with the training data's ``columns``."""
    matrix = as_matrix(in_order(X, columns, "the validation data", "the training data"))
    if matrix.ndim != 2 or matrix.shape[1] != width:
        raise InputError(f"the model takes rows of {width} features, not an array of shape {matrix.shape}")
    return matrix

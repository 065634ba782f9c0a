"""Hold what a user gives to a fit against the site's guard ``allow_columns``, while it still has its names."""

import warnings
from collections.abc import Sequence
from typing import Any

from torchdual.errors import DataWarning
from torchdual.network.guards import Guards
from torchdual.rows.arrays import as_matrix
from torchdual.rows.columns import column_names


def admit_shard(shard: Any, guards: Guards) -> None:
    """Refuse an ``(X, y, weights, offsets)``, or its beginning, that may hold a column which is not allowed."""
    if guards.columns is None:
        return
    if not isinstance(shard, tuple | list) or len(shard) < 2:
        guards.refuse_unnamed()
    X, y, *others = shard
    for part in (X, y, *others):
        guards.admit_columns(_names(part))
    if column_names(X) is None:
        matrix = as_matrix(X)
        is_empty = matrix.shape[:1] == (0,)
        if not is_empty and not guards.has_vetted(matrix):
            guards.refuse_unnamed()
    elif not _names(y):
        warnings.warn(
            "the target has no name, so this site's guard `allow_columns=` cannot tell whether it is allowed: "
            "give it as a column of the data frame",
            DataWarning,
            stacklevel=2,
        )


def _names(part: Any) -> Sequence[Any] | None:
    """Return the names of a data frame's columns, a structured array's fields or a series."""
    if hasattr(part, "columns"):
        return column_names(part)
    name = getattr(part, "name", None)
    if isinstance(name, str):
        return [name]
    dtype = getattr(part, "dtype", None)
    return getattr(dtype, "names", None)

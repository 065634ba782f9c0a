"""Rows in the form in which a model takes them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchdual.sparse import cut


@dataclass
class Rows:
    """Encoded rows: the features, and each row's target, weight and agent."""

    X: Any
    y: np.ndarray
    weights: np.ndarray
    agents: np.ndarray
    weighted: bool = False
    """Whether the weights come from a column; otherwise all are 1."""
    offsets: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, chosen: np.ndarray) -> "Rows":
        return self._with(self.X[chosen], chosen)

    def _with(self, X: Any, rows: np.ndarray | slice) -> "Rows":
        offsets = None if self.offsets is None else self.offsets[rows]
        return Rows(X, self.y[rows], self.weights[rows], self.agents[rows], self.weighted, offsets)


def rows_where(examples: Rows, chosen: np.ndarray) -> Rows:
    """``examples[chosen]`` for a mask, but without a copy if the rows follow each other. They are for reading only."""
    rows = np.flatnonzero(chosen)
    if not len(rows) or rows[-1] - rows[0] >= len(rows):
        return examples[chosen]
    return examples._with(cut(examples.X, rows[0], rows[-1] + 1), slice(rows[0], rows[-1] + 1))

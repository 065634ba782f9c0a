"""The one container of a site's rows, with their targets, weights, offsets and agents."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from torchdual.errors import InputError
from torchdual.rows.arrays import Matrix, distinct
from torchdual.rows.source import Source
from torchdual.sparse import csr, cut

CPU = torch.device("cpu")


@dataclass
class Rows:
    """Rows of features, with each row's target, weight, offset and agent.

    Rows come in the user's order. Before training, ``reading.py`` checks them and *groups* them, so that each agent's
    rows follow each other. A large matrix is not copied for that: the ``X`` of grouped rows is a ``Source``, which
    reads the user's matrices a few rows at a time.

    >>> rows = Rows(np.eye(3), y=np.array([5, 6, 7]), weights=np.ones(3), agents=np.array([1, 0, 1]))
    >>> rows.counts.tolist(), rows[rows.agents == 1].y.tolist(), rows.locate(2)
    ([1, 2], [5, 7], 'row 1 of agent 1')

    Attributes:
        X: ``(rows, features)``, dense or sparse.
        y: ``(rows,)`` or ``(rows, targets)``.
        weights: ``(rows,)``.
        agents: ``(rows,)``: the number of each row's agent. Grouped rows number this site's agents from 0.
        weighted: whether the weights were read from a column of a file.
        offsets: what is added to each row's scores. In grouped rows it is ``(rows, 1)`` or ``(rows, outputs)``.
        columns: the names of the features, if they have names.
        n_agents: how many agents grouped rows belong to, including any without a row.
        first_agent: the number of this site's first agent among the agents of all sites.
        device: where the user's tensors lie, and so where a model of these rows computes.
    """

    X: Any
    y: np.ndarray
    weights: np.ndarray
    agents: np.ndarray
    weighted: bool = False
    offsets: np.ndarray | None = None
    _: KW_ONLY
    columns: list[Any] | None = None
    n_agents: int = 0
    first_agent: int = 0
    device: torch.device = CPU
    # Each of these takes a pass over all rows. It is kept beside the arrays that it was found from, and so it
    # outlives a `dataclasses.replace` of any other field.
    _column_sums: tuple[Any, np.ndarray, np.ndarray] | None = field(default=None, repr=False, compare=False)
    _labels: tuple[np.ndarray, tuple[np.ndarray, np.ndarray]] | None = field(default=None, repr=False, compare=False)

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Rows":
        return self._subset(self.features[chosen], chosen)

    def _subset(self, X: Matrix, chosen: np.ndarray | slice) -> "Rows":
        return replace(
            self,
            X=X,
            y=self.y[chosen],
            weights=self.weights[chosen],
            agents=self.agents[chosen],
            offsets=None if self.offsets is None else self.offsets[chosen],
            _column_sums=None,
            _labels=None,
        )

    @property
    def width(self) -> int:
        """How many numbers there are in a row of features."""
        return math.prod(self.X.shape[1:])

    @property
    def source(self) -> Source:
        """The features, to be read a few rows at a time."""
        if isinstance(self.X, Source):
            return self.X
        return Source([self.X])

    @property
    def features(self) -> Matrix:
        """The features as one matrix, which must not be written to. Of grouped rows it may be a copy, in float64."""
        if isinstance(self.X, Source):
            return self.X.whole()
        return self.X

    @cached_property
    def counts(self) -> np.ndarray:
        """``(agents,)``: how many rows each agent has."""
        return np.bincount(self.agents, minlength=self.n_agents)

    def agent_weights(self) -> np.ndarray:
        """Sum the weights of each agent's rows, which must be grouped."""
        starts = self.counts.cumsum() - self.counts
        has_rows = self.counts > 0
        totals = np.zeros(len(self.counts))
        totals[has_rows] = np.add.reduceat(self.weights, starts[has_rows])
        return totals

    def locate(self, row: int) -> str:
        """Say whose row ``row`` is, for a message."""
        agent = int(self.agents[row])
        place = np.count_nonzero(self.agents[:row] == agent)
        return f"row {place} of agent {self.first_agent + agent}"

    def reader(self, chosen: np.ndarray, columns: np.ndarray | None = None) -> Callable[[], Iterable[Matrix]]:
        """Return a function that gives the rows of the mask ``chosen`` in blocks, with these ``columns`` or all."""

        def select(places: slice, block: Matrix) -> Matrix:
            if not sp.issparse(block):
                block = block.reshape(len(block), self.width)
            if not chosen[places].all():
                block = block[np.flatnonzero(chosen[places])]
            if columns is not None:
                block = block[:, columns]
            return block

        return lambda: self.source.map(select)

    def without(self, columns: Sequence[int] | np.ndarray) -> "Rows":
        """Return the same rows with zeros in ``columns``."""
        return replace(self, X=self.source.with_zeros(columns))

    def column_sums(self) -> np.ndarray:
        """Return ``(2, features)``: the weighted sums of each column's values, and of their squares."""
        if self._column_sums is not None:
            X, weights, sums = self._column_sums
            if X is self.X and weights is self.weights:
                return sums
        parts = self.source.map(lambda places, block: _sum_columns(block, self.weights[places]))
        sums = np.asarray(sum(parts))
        self._column_sums = (self.X, self.weights, sums)
        return sums

    def labels(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct targets, and each row's place among them."""
        if self._labels is None or self._labels[0] is not self.y:
            self._labels = (self.y, distinct(self.y))
        return self._labels[1]

    def numeric_targets(self) -> np.ndarray:
        """Return the targets as ``(rows, targets)`` finite numbers in float64, or refuse them."""
        try:
            targets = self.y.astype(np.float64, copy=False)
        except (TypeError, ValueError) as error:
            raise InputError(f"the targets must be numbers: {error}") from None
        self._require_finite(targets, "the target")
        if targets.ndim == 1:
            return targets[:, None]
        return targets

    def check_values(self) -> None:
        """Refuse numbers that are not finite, and negative weights."""
        if self.offsets is not None:
            self._require_finite(self.offsets, "the offset")
        if not np.isfinite(self.column_sums()).all():  # most models need these sums anyway, which saves a pass
            list(self.source.map(lambda places, block: self._require_finite(block, "feature", places.start)))
        self._require_finite(self.weights, "the weight")
        if self.y.dtype.kind == "f":
            self._require_finite(self.y, "the target")
        is_negative = self.weights < 0
        if is_negative.any():
            raise InputError(f"the weight is negative in {self.locate(int(is_negative.argmax()))}")

    def _require_finite(self, values: Matrix, what: str, first_row: int = 0) -> None:
        """Name the first entry of ``values`` that is not finite. They are of the rows from ``first_row`` on."""
        stored: Any = values.data if sp.issparse(values) else values
        if np.isfinite(stored).all():
            return
        place = tuple(np.argwhere(~np.isfinite(stored))[0])
        found = "NaN" if np.isnan(stored[place]) else "infinite"
        if isinstance(values, sp.csr_array):
            row = np.searchsorted(values.indptr, place[0], side="right") - 1
            place = (row, values.indices[place[0]])
        if len(place) == 2:
            what = f"{what} {place[1]}"
        raise InputError(f"{what} is {found} in {self.locate(first_row + place[0])}: drop the row or fill the value in")


def rows_where(rows: Rows, chosen: np.ndarray) -> Rows:
    """Return ``rows[chosen]`` for a mask, without a copy if those rows follow each other. They are for reading only."""
    places = np.flatnonzero(chosen)
    if len(places) == 0 or places[-1] - places[0] >= len(places):
        return rows[chosen]
    run = slice(places[0], places[-1] + 1)
    return rows._subset(cut(rows.features, run.start, run.stop), run)


def _sum_columns(block: Matrix, weights: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):  # `check_values` names what is not finite
        if isinstance(block, sp.csr_array):
            layout = (block.indices, block.indptr, block.shape[1])
            sums = csr(block.data, *layout, transposed=True) @ weights
            squares = csr(block.data**2, *layout, transposed=True) @ weights
        else:
            values = block.reshape(len(block), math.prod(block.shape[1:])).astype(np.float64)
            sums = weights @ values
            squares = weights @ np.square(values, out=values)
    return np.stack([sums, squares])

"""Check users' shards and bring them to one form, naming the agent whose shard is at fault."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch

from torchdual.errors import InputError
from torchdual.rows.source import Source
from torchdual.sparse import csr
from torchdual.text import listing


def as_matrix(X: Any) -> Any:
    """A NumPy array or SciPy CSR array from NumPy, SciPy, pandas, Arrow or torch input."""
    if sp.issparse(X):
        return X if isinstance(X, sp.csr_array) else sp.csr_array(X)
    if isinstance(X, torch.Tensor):
        X = X.detach().cpu()
        X = X.float() if X.dtype == torch.bfloat16 or (X.dtype == torch.float16 and X.layout != torch.strided) else X
        if X.layout != torch.strided:
            entries = X.to_sparse_coo().coalesce()
            return sp.csr_array((entries.values().numpy(), entries.indices().numpy()), shape=tuple(X.shape))
        return X.numpy()
    return np.asarray(X)


def column_names(X: Any) -> list[Any] | None:
    """The names of a data frame's columns. None for anything else, and for the numbers that pandas gives by default."""
    names = list(X.column_names if hasattr(type(X), "column_names") else getattr(X, "columns", ()))  # Arrow's hold data
    return names if names != list(range(len(names))) else None


def in_order(X: Any, columns: list[Any] | None, owner: str, other: str) -> Any:
    """``X`` with the ``columns`` of ``other``, in their order, if both have names."""
    names = column_names(X)
    if names is None or columns is None or names == columns:
        return X
    return as_matrix(X)[:, column_order(names, columns, owner, other)]


def validation_features(X: Any, columns: list[Any] | None, width: int) -> Any:
    """Rows to score, as a matrix with the training data's ``columns``."""
    X = as_matrix(in_order(X, columns, "the validation data", "the training data"))
    if X.ndim != 2 or X.shape[1] != width:
        raise InputError(f"the model takes rows of {width} features, not an array of shape {X.shape}")
    return X


def column_order(names: list[Any], columns: list[Any], owner: str, other: str) -> list[int]:
    """Where each of the ``columns`` of ``other`` stands among the ``names`` of ``owner``."""
    if names == columns:
        return list(range(len(names)))
    missing, extra = [name for name in columns if name not in names], [name for name in names if name not in columns]
    if missing or extra:
        found = [f"{verb} {listing(map(repr, some))}" for verb, some in (("lacks", missing), ("adds", extra)) if some]
        raise InputError(f"{owner} has other columns than {other}: it {' and '.join(found)}")
    if len(set(names)) < len(names) or len(names) != len(columns):
        raise InputError(f"{owner} and {other} order their columns differently, and repeat a name: rename one")
    return [names.index(name) for name in columns]


@dataclass
class Shards:
    """The rows of a site's agents, one agent after another."""

    source: Source
    targets: np.ndarray
    weights: np.ndarray
    counts: np.ndarray
    device: torch.device
    first_agent: int = 0
    columns: list[Any] | None = None
    offsets: np.ndarray | None = None
    """``(rows, 1)`` or ``(rows, outputs)``: what is added to the scores."""
    _column_sums: tuple[Source, np.ndarray, Any] | None = field(default=None, repr=False)
    _labels: tuple[np.ndarray, Any] | None = field(default=None, repr=False)

    @property
    def features(self) -> Any:
        """All rows as one matrix of float64, for a model that cannot read them a few at a time."""
        return self.source.whole()

    @property
    def width(self) -> int:
        """The numbers in a row of features."""
        return math.prod(self.source.shape[1:])

    def reader(self, chosen: np.ndarray, columns: np.ndarray | None = None) -> Callable[[], Iterable[Any]]:
        """A function that gives the ``chosen`` rows in blocks, as matrices with these ``columns`` or all."""

        def block(places: slice, rows: Any) -> Any:
            rows = rows if sp.issparse(rows) else rows.reshape(len(rows), self.width)
            rows = rows if chosen[places].all() else rows[np.flatnonzero(chosen[places])]
            return rows if columns is None else rows[:, columns]

        return lambda: self.source.map(block)

    def without(self, columns: Sequence[int] | np.ndarray) -> "Shards":
        """The same rows with zeros in ``columns``."""
        return replace(self, source=self.source.with_zeros(columns))

    def locate(self, row: int) -> str:
        """Say whose row ``row`` is."""
        agent = int(np.searchsorted(np.cumsum(self.counts), row, side="right"))
        return f"row {row - self.counts[:agent].sum()} of agent {self.first_agent + agent}"

    def agent_weights(self) -> np.ndarray:
        """The summed weight of each agent's rows."""
        totals, filled = np.zeros(len(self.counts)), self.counts > 0
        totals[filled] = np.add.reduceat(self.weights, (self.counts.cumsum() - self.counts)[filled])
        return totals

    def column_sums(self) -> np.ndarray:
        """``(2, features)``: the weighted sums of each column's values, and of their squares."""
        known = self._column_sums
        if known is None or known[0] is not self.source or known[1] is not self.weights:
            parts = self.source.map(lambda places, rows: _column_sums(rows, self.weights[places]))
            known = self._column_sums = self.source, self.weights, sum(parts)
        return known[2]

    def labels(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct targets, and each row's place among them."""
        if self._labels is None or self._labels[0] is not self.targets:
            self._labels = self.targets, distinct(self.targets)
        return self._labels[1]

    def check_values(self) -> None:
        """Refuse numbers that are not finite, and negative weights."""
        if self.offsets is not None:
            self.require_finite(self.offsets, "the offset")
        if not np.isfinite(self.column_sums()).all():  # most models need these sums anyway, which saves a pass
            list(self.source.map(lambda places, rows: self.require_finite(rows, "feature", places.start)))
        self.require_finite(self.weights, "the weight")
        if self.targets.dtype.kind == "f":
            self.require_finite(self.targets, "the target")
        if (self.weights < 0).any():
            raise InputError(f"the weight is negative in {self.locate(int(np.argmax(self.weights < 0)))}")

    def numeric_targets(self) -> np.ndarray:
        """``(rows, targets)``."""
        try:
            targets = self.targets.astype(np.float64, copy=False)
        except (TypeError, ValueError) as error:
            raise InputError(f"the targets must be numbers: {error}") from None
        self.require_finite(targets, "the target")
        return targets[:, None] if targets.ndim == 1 else targets

    def require_finite(self, values: Any, what: str, first_row: int = 0) -> None:
        entries = values.data if sp.issparse(values) else values
        if np.isfinite(entries).all():
            return
        place = np.argwhere(~np.isfinite(entries))[0]
        found = "NaN" if np.isnan(entries[tuple(place)]) else "infinite"
        if sp.issparse(values):
            place = [np.searchsorted(values.indptr, place[0], side="right") - 1, values.indices[place[0]]]
        column = f" {place[1]}" if len(place) == 2 else ""
        where = self.locate(first_row + place[0])
        raise InputError(f"{what}{column} is {found} in {where}: drop the row or fill the value in")


def _column_sums(rows: Any, weights: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        if sp.issparse(rows):
            layout = rows.indices, rows.indptr, rows.shape[1]
            return np.stack([csr(values, *layout, transposed=True) @ weights for values in (rows.data, rows.data**2)])
        rows = rows.reshape(len(rows), math.prod(rows.shape[1:])).astype(np.float64)
        return np.stack([weights @ rows, weights @ np.square(rows, out=rows)])


class Dealt(NamedTuple):
    """Checked rows in any order, with the number of each row's agent. They need not be cut into shards."""

    X: Any
    y: np.ndarray
    weights: np.ndarray
    offsets: np.ndarray | None
    owners: np.ndarray
    n_agents: int

    def read(self, *, flat: bool = True, several_targets: bool = False) -> Shards:
        """What ``read_shards`` would give for the agents' shards."""
        X, y, weights = _read((self.X, self.y, self.weights), 0, flat, several_targets)
        order = None if (self.owners[:-1] <= self.owners[1:]).all() else by_owner(self.owners, self.n_agents)
        offsets = None if self.offsets is None else self.offsets[:, None] if self.offsets.ndim == 1 else self.offsets
        if order is not None:
            y, weights, offsets = y[order], weights[order], None if offsets is None else offsets[order]
        counts = np.bincount(self.owners, minlength=self.n_agents)
        return Shards(Source([X], order), y, weights, counts, torch.device("cpu"), offsets=offsets)


def distinct(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``np.unique(labels, return_inverse=True)``, but without sorting them all if a sample has nearly every value.

    >>> [part.tolist() for part in distinct(np.array(["b", "c", "a", "b"]))]
    [['a', 'b', 'c'], [1, 2, 0, 1]]
    """
    known = np.unique(labels[:: max(1, len(labels) // 1000)])
    places = known.searchsorted(labels)
    if (new := known.take(places, mode="clip") != labels).any():
        places = (known := np.union1d(known, labels[new])).searchsorted(labels)
    return known, places


def by_owner(owners: np.ndarray, n_agents: int) -> np.ndarray:
    """The rows' numbers, agent after agent. Narrow integers are sorted in linear time."""
    order = np.argsort(owners.astype(np.min_scalar_type(n_agents)), kind="stable")
    return order.astype(np.int32) if len(order) < 2**31 else order


def read_shards(shards: Sequence[Any], *, flat: bool = True, several_targets: bool = False) -> Shards:
    """Check a list of ``(X, y[, row_weights[, offsets]])``. With ``flat``, rows are vectors and targets scalars."""
    for agent, shard in enumerate(shards):
        if not isinstance(shard, tuple | list) or len(shard) not in (2, 3, 4):
            raise InputError(
                f"the shard of agent {agent} must be (X, y), (X, y, weights) or (X, y, weights, offsets), "
                f"not a {type(shard).__name__}"
            )
    shards, columns = _match_names(shards, 0)
    shards, _ = _match_names(shards, 1) if several_targets else (shards, None)
    parts = [_read(shard, agent, flat, several_targets) for agent, shard in enumerate(shards)]
    filled = [(index, *part) for index, part in enumerate(parts) if len(part[1])]
    kept = filled or [(0, *parts[0])]
    owner, model, model_y, _ = kept[0]
    for agent, X, y, _ in kept:
        for what, ours, theirs in (("features", X, model), ("targets a row", y, model_y)):
            if ours.shape[1:] != theirs.shape[1:]:
                raise InputError(
                    f"agent {agent} has {_width(ours)} {what} but agent {owner} has {_width(theirs)}: "
                    "all agents need the same columns in the same order"
                )
    _, matrices, targets, row_weights = zip(*kept, strict=True)
    devices = {shard[0].device for shard in shards if isinstance(shard[0], torch.Tensor)} or {torch.device("cpu")}
    if len(devices) > 1:
        raise InputError(
            f"the shards are on several devices ({', '.join(sorted(map(str, devices)))}): move them to one"
        )
    counts = np.array([len(y) for _, y, _ in parts])
    y, weights = np.concatenate(targets), np.concatenate(row_weights)
    read = Shards(Source(matrices), y, weights, counts, devices.pop(), columns=columns)
    if any(len(shard) == 4 for shard in shards):
        read.offsets = _offsets(shards, counts)
    return read


def _offsets(shards: Sequence[Any], counts: np.ndarray) -> np.ndarray:
    parts = []
    for agent, (shard, count) in enumerate(zip(shards, counts, strict=True)):
        part = as_matrix(shard[3]) if len(shard) == 4 else np.zeros(count)
        if part.ndim not in (1, 2) or len(part) != count or part.dtype.kind not in "biuf":
            raise InputError(
                f"agent {agent} has {count} rows, so its offsets must be as many numbers, not {part.shape}"
            )
        parts.append(part[:, None] if part.ndim == 1 else part)
    width = max(part.shape[1] for part in parts)
    return np.concatenate([np.broadcast_to(part, (len(part), width)) for part in parts], dtype=np.float64)


def _match_names(shards: Sequence[Any], part: int) -> tuple[Sequence[Any], list[Any] | None]:
    """The shards with one ``part`` in the order of the first that has named columns, and those names."""
    named = ((agent, column_names(shard[part])) for agent, shard in enumerate(shards))
    model, columns = next(((agent, names) for agent, names in named if names), (0, None))
    if columns is None or (part and len(columns) == 1):
        return shards, None
    return [
        (*shard[:part], in_order(shard[part], columns, f"agent {agent}", f"agent {model}"), *shard[part + 1 :])
        for agent, shard in enumerate(shards)
    ], columns


def _width(array: Any) -> str:
    return "×".join(map(str, array.shape[1:])) or "1"


def _read(shard: Any, agent: int, flat: bool, several_targets: bool) -> tuple[Any, np.ndarray, np.ndarray]:
    try:
        X, y = as_matrix(shard[0]), as_matrix(shard[1])
        if X.dtype.kind == "c":
            raise TypeError("they are complex")
        X = X if X.dtype.kind in "biuf" else X.astype(np.float64)
        weighted = len(shard) > 2 and shard[2] is not None
        weights = as_matrix(shard[2]).astype(np.float64, copy=False) if weighted else np.ones(y.shape[:1])
    except (TypeError, ValueError) as error:
        raise InputError(f"the features and weights of agent {agent} must be real numbers: {error}") from None
    if flat and y.ndim == 2 and y.shape[1] == 1:
        y = y[:, 0]
    if X.shape == (0,):
        X = X.reshape(0, 0)
    if X.ndim < 2 or y.ndim < 1 or (flat and (X.ndim > 2 or y.ndim > 1 + several_targets)):
        raise InputError(f"agent {agent} needs X as (rows, features) and y as (rows,), not {X.shape} and {y.shape}")
    if X.shape[0] != len(y) or weights.shape != (len(y),):
        extra = f" and {weights.size} weights" if weighted else ""
        raise InputError(f"agent {agent} has {X.shape[0]} rows but {len(y)} targets{extra}")
    return X, y, weights

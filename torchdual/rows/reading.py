"""Check the shapes and types of what a user gives, and make it ``Rows`` that are grouped by agent.

Users give either one table with each row's agent, or a shard for each agent. The values are checked later, by
``Rows.check_values``, when the agents have their numbers among all sites and a message can name the right one.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchdual.errors import InputError
from torchdual.rows.arrays import Matrix, as_matrix
from torchdual.rows.columns import column_names, in_order
from torchdual.rows.rows import CPU, Rows
from torchdual.rows.source import Source

# The places of the parts of a shard.
FEATURES = 0
TARGETS = 1
WEIGHTS = 2
OFFSETS = 3


def group_by_agent(rows: Rows, n_agents: int, *, flat: bool = True, several_targets: bool = False) -> Rows:
    """Check one table of ``rows``, and group them. Each agent's rows keep their order.

    Args:
        n_agents: how many agents this site has. ``rows.agents`` numbers them from 0.
        flat: whether each row must be a vector.
        several_targets: whether a flat row may have more than one target.
    """
    checked = _check_shard((rows.X, rows.y, rows.weights, rows.offsets), "this site", flat, several_targets)
    agents = np.asarray(rows.agents)
    _check_agents(agents, len(checked), n_agents)
    order = None
    if (agents[1:] < agents[:-1]).any():
        order = by_owner(agents, n_agents)
        agents = _agent_of_each_row(np.bincount(agents, minlength=n_agents))
        checked.y = checked.y[order]
        if (checked.weights != checked.weights[0]).any():  # equal weights need no copy
            checked.weights = checked.weights[order]
        if checked.offsets is not None:
            checked.offsets = checked.offsets[order]
    return replace(
        checked,
        X=Source([checked.X], order),
        agents=agents,
        weighted=rows.weighted,
        columns=rows.columns or column_names(rows.X),
        n_agents=n_agents,
        device=rows.device,
    )


def read_shards(shards: Sequence[Any], *, flat: bool = True, several_targets: bool = False) -> Rows:
    """Check a list with an ``(X, y[, weights[, offsets]])`` for each agent, and join them.

    ``flat`` and ``several_targets`` are those of ``group_by_agent``.
    """
    for agent, shard in enumerate(shards):
        if not isinstance(shard, tuple | list) or len(shard) not in (2, 3, 4):
            raise InputError(
                f"the shard of agent {agent} must be (X, y), (X, y, weights) or (X, y, weights, offsets), "
                f"not a {type(shard).__name__}"
            )
    shards, columns = _match_names(shards, FEATURES)
    if several_targets:
        shards, _ = _match_names(shards, TARGETS)
    parts = [_check_shard(shard, f"agent {agent}", flat, several_targets) for agent, shard in enumerate(shards)]
    # A shard without rows may have any shape and dtype, so it has no say unless all are empty.
    filled = {agent: part for agent, part in enumerate(parts) if len(part)} or {0: parts[0]}
    _require_equal_widths(filled)
    return Rows(
        Source([part.X for part in filled.values()]),
        np.concatenate([part.y for part in filled.values()]),
        np.concatenate([part.weights for part in filled.values()]),
        _agent_of_each_row([len(part) for part in parts]),
        offsets=_join_offsets(parts),
        columns=columns,
        n_agents=len(shards),
        device=_common_device(shards),
    )


def read_table(shards: Sequence[Any]) -> Rows:
    """Join the agents' ``shards`` into rows whose ``X`` is one matrix, as a fitted model needs to score them."""
    rows = read_shards(shards, several_targets=True)
    return replace(rows, X=rows.features)


def by_owner(owners: np.ndarray, n_agents: int) -> np.ndarray:
    """Return the rows' numbers agent after agent, where ``owners`` has each row's agent."""
    narrow = owners.astype(np.min_scalar_type(n_agents))  # NumPy sorts narrow integers in linear time
    order = np.argsort(narrow, kind="stable")
    if len(order) < 2**31:
        return order.astype(np.int32)
    return order


def _agent_of_each_row(counts: Sequence[int] | np.ndarray) -> np.ndarray:
    return np.repeat(np.arange(len(counts), dtype=np.int32), counts)


def _check_agents(agents: np.ndarray, n_rows: int, n_agents: int) -> None:
    if agents.shape != (n_rows,) or agents.dtype.kind not in "iu":
        raise InputError(f"{n_rows} rows need as many whole numbers as agents, not {agents.shape} of {agents.dtype}")
    if n_rows and (agents.min() < 0 or agents.max() >= n_agents):
        raise InputError(
            f"this site's agents have the numbers 0 to {n_agents - 1}, "
            f"but its rows name agents from {agents.min()} to {agents.max()}"
        )


def _check_shard(shard: Sequence[Any], owner: str, flat: bool, several_targets: bool) -> Rows:
    """Return an ``(X, y[, weights[, offsets]])`` as NumPy or SciPy arrays of matching shapes, as a single agent's."""
    has_weights = len(shard) > WEIGHTS and shard[WEIGHTS] is not None
    try:
        X = _real_matrix(shard[FEATURES])
        y = as_matrix(shard[TARGETS])
        if has_weights:
            weights = as_matrix(shard[WEIGHTS]).astype(np.float64, copy=False)
        else:
            weights = np.ones(y.shape[:1])
    except (TypeError, ValueError) as error:
        raise InputError(f"the features and weights of {owner} must be real numbers: {error}") from None
    if flat and y.shape[1:] == (1,):
        y = y[:, 0]
    if X.shape == (0,):
        X = X.reshape(0, 0)

    most_target_axes = 2 if several_targets else 1
    has_too_many_axes = flat and (X.ndim > 2 or y.ndim > most_target_axes)
    if X.ndim < 2 or y.ndim < 1 or has_too_many_axes:
        raise InputError(f"{owner} needs X as (rows, features) and y as (rows,), not {X.shape} and {y.shape}")
    if X.shape[0] != len(y) or weights.shape != (len(y),):
        and_weights = f" and {weights.size} weights" if has_weights else ""
        raise InputError(f"{owner} has {X.shape[0]} rows but {len(y)} targets{and_weights}")

    rows = Rows(X, y, weights, agents=np.broadcast_to(0, len(y)))
    if len(shard) > OFFSETS and shard[OFFSETS] is not None:
        rows.offsets = _check_offsets(as_matrix(shard[OFFSETS]), len(y), owner)
    return rows


def _real_matrix(X: Any) -> Matrix:
    """Keep any real dtype, since converting a large matrix would copy it."""
    matrix = as_matrix(X)
    if matrix.dtype.kind == "c":
        raise TypeError("they are complex")
    if matrix.dtype.kind in "biuf":
        return matrix
    return matrix.astype(np.float64)


def _check_offsets(offsets: np.ndarray, n_rows: int, owner: str) -> np.ndarray:
    if offsets.ndim not in (1, 2) or len(offsets) != n_rows or offsets.dtype.kind not in "biuf":
        raise InputError(f"{owner} has {n_rows} rows, so its offsets must be as many numbers, not {offsets.shape}")
    if offsets.ndim == 1:
        offsets = offsets[:, None]
    return offsets.astype(np.float64, copy=False)


def _join_offsets(parts: Sequence[Rows]) -> np.ndarray | None:
    """If any agent has offsets, those of the others are zero. A single offset for a row goes to all its scores."""
    widths = [part.offsets.shape[1] for part in parts if part.offsets is not None]
    if not widths:
        return None
    width = max(widths)
    blocks = []
    for agent, part in enumerate(parts):
        offsets = np.zeros((1, 1)) if part.offsets is None else part.offsets
        if offsets.shape[1] not in (1, width):
            raise InputError(f"agent {agent} has {offsets.shape[1]} offsets a row, but another agent has {width}")
        blocks.append(np.broadcast_to(offsets, (len(part), width)))
    return np.concatenate(blocks)


def _match_names(shards: Sequence[Any], place: int) -> tuple[Sequence[Any], list[Any] | None]:
    """Order the columns at one ``place`` of all shards as the first shard with names does. Also return those names."""
    names = [column_names(shard[place]) for shard in shards]
    columns = next(filter(None, names), None)
    if columns is None:
        return shards, None
    first = names.index(columns)
    if place == TARGETS and len(columns) == 1:  # each agent may have another name for a single target
        return shards, None
    ordered = [list(shard) for shard in shards]
    for agent, shard in enumerate(ordered):
        shard[place] = in_order(shard[place], columns, f"agent {agent}", f"agent {first}")
    return ordered, columns


def _require_equal_widths(parts: dict[int, Rows]) -> None:
    first = min(parts)
    for agent, part in parts.items():
        for what, array, expected in (("features", part.X, parts[first].X), ("targets a row", part.y, parts[first].y)):
            if array.shape[1:] != expected.shape[1:]:
                raise InputError(
                    f"agent {agent} has {_row_shape(array)} {what} but agent {first} has {_row_shape(expected)}: "
                    "all agents need the same columns in the same order"
                )


def _row_shape(array: Matrix) -> str:
    return "×".join(map(str, array.shape[1:])) or "1"


def _common_device(shards: Sequence[Any]) -> torch.device:
    devices = {shard[FEATURES].device for shard in shards if isinstance(shard[FEATURES], torch.Tensor)}
    if len(devices) > 1:
        names = ", ".join(sorted(map(str, devices)))
        raise InputError(f"the shards are on several devices ({names}): move them to one")
    return devices.pop() if devices else CPU

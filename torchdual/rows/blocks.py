"""The places of agents' rows in blocks of one size, in which one kernel call serves many agents."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


class BlockRange:
    """Blocks that follow each other. ``owner`` has the agent of each, counted from the first one's."""

    owner: Tensor
    size: int
    n_blocks: int
    n_agents: int

    def spread(self, per_agent: Tensor) -> Tensor:
        """Give each block its agent's entry."""
        return per_agent if self.n_blocks == self.n_agents else per_agent[self.owner]

    def collect(self, per_block: Tensor) -> Tensor:
        """Sum the entries of each agent's blocks."""
        if self.n_blocks == self.n_agents:
            return per_block
        totals = per_block.new_zeros(self.n_agents, *per_block.shape[1:])
        return totals.index_add(0, self.owner.to(totals.device), per_block)

    def total(self, per_slot: Tensor) -> Tensor:
        """Sum all entries of ``(n_slots, …)`` over each agent's slots."""
        return self.collect(per_slot.reshape(self.n_blocks, -1).sum(1))

    def largest(self, per_slot: Tensor) -> Tensor:
        """The greatest of each agent's entries of a ``(n_slots,)`` vector, and at least 0."""
        per_block = per_slot.view(self.n_blocks, self.size).amax(1)
        return per_block.new_zeros(self.n_agents).scatter_reduce_(0, self.owner.to(per_slot.device), per_block, "amax")


class Blocks(nn.Module, BlockRange):
    """Cuts each agent's rows into blocks of one size, so uneven shards batch with little padding.

    A *slot* is a place in a block. Padding slots have weight zero.

    Attributes:
        starts: the first row of each block, and then the number of rows.
    """

    def __init__(self, counts: np.ndarray, largest: int) -> None:
        super().__init__()
        most = max(1, int(counts.max()))
        fewest = -(-most // largest)
        sizes = -(-most // (fewest * np.array([1024, 256, 64, 32, 16, 8, 6, 4, 3, 2, 1])))
        # A block costs about as much as sixteen more rows would.
        self.size = int(sizes[(np.maximum(1, -(-counts // sizes[:, None])).sum(1) * (sizes + 16)).argmin()])
        blocks = np.maximum(1, -(-counts // self.size))
        self.n_agents, self.n_blocks = len(counts), int(blocks.sum())
        self.n_slots = self.n_blocks * self.size
        lengths = np.full(self.n_blocks, self.size)
        lengths[blocks.cumsum() - 1] = counts - (blocks - 1) * self.size
        self.starts = np.concatenate([[0], lengths.cumsum()])
        self._owners = np.arange(len(counts)).repeat(blocks)
        self._is_row = (np.arange(self.size) < lengths[:, None]).ravel()
        self.register_buffer("owner", torch.from_numpy(self._owners), persistent=False)

    @cached_property
    def slots(self) -> np.ndarray:
        """The slot of each row."""
        return np.flatnonzero(self._is_row)

    def slots_of(self, rows: Tensor) -> Tensor:
        """The slots of ``(n_agents, k)`` rows, which each agent counts from its own first."""
        return rows + self.size * torch.searchsorted(self.owner, torch.arange(self.n_agents).to(self.owner))[:, None]

    def pad(self, per_row: np.ndarray, filling: Any = 0) -> Tensor:
        """Move rows to their slots, with ``filling`` between."""
        padded = np.full((self.n_slots, *per_row.shape[1:]), filling, per_row.dtype)
        if per_row.size == len(per_row):  # a mask is many times faster on a vector
            padded.ravel()[self._is_row] = per_row.ravel()
        else:
            padded[self._is_row] = per_row
        return torch.from_numpy(padded)


class Span(BlockRange):
    """The blocks from ``start`` to ``stop``.

    Attributes:
        rows, slots, agents: which of all they hold.
        is_row: for each of their slots, whether it is no padding.
    """

    def __init__(self, blocks: Blocks, start: int, stop: int) -> None:
        owners, stop = blocks._owners[start:stop], min(stop, blocks.n_blocks)
        self.size, self.n_blocks, self.n_slots = blocks.size, stop - start, (stop - start) * blocks.size
        self.rows = slice(int(blocks.starts[start]), int(blocks.starts[stop]))
        self.slots = slice(start * self.size, stop * self.size)
        self.agents = slice(int(owners[0]), int(owners[-1]) + 1)
        self.n_agents = self.agents.stop - self.agents.start
        self.owner, self.is_row = torch.from_numpy(owners - owners[0]), blocks._is_row[self.slots]

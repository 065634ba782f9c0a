"""Sums whose parts are rounded anew on every branch of the tree."""

from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from torchdual.graph import Tree
from torchdual.network.meter import Size
from torchdual.network.wire import Adder, to_bytes


class Coder(Protocol):
    """Turns rows into messages of one ``size``. It may remember what it has decoded on each of some numbered links."""

    size: Size

    def encode(self, links: Tensor, rows: Tensor) -> Tensor: ...
    def decode(self, links: Tensor, messages: Tensor) -> Tensor: ...


def climb(tree: Tree, rows: Tensor, coder: Coder) -> Tensor:
    """The total as it reaches the root, in a process that has all agents. An agent's link has its number."""
    levels, parents = torch.from_numpy(tree.levels), torch.from_numpy(tree.parents).long()
    for level in range(tree.depth, 0, -1):
        links = (levels == level).nonzero()[:, 0]
        rows.index_add_(0, parents[links].to(rows.device), coder.decode(links, coder.encode(links, rows[links])))
    return rows[tree.root]


class CodedAdder(Adder):
    """One site's share of such a sum. Link 0 leads to its parent, and the next ones to its children."""

    def __init__(self, coder: Coder, tree: Tree, rank: int) -> None:
        self.coder, self.is_leaf, self.is_root = coder, not tree.children(rank), rank == tree.root

    def seal(self, part: Tensor) -> bytes:
        self.total = part
        return self._send() if self.is_leaf else bytes(self.coder.size.bytes)

    def combine(self, sealed: Sequence[bytes], like: Tensor) -> bytes:
        messages = torch.frombuffer(bytearray(b"".join(sealed[1:])), dtype=torch.uint8).view(len(sealed) - 1, -1)
        for row in self.coder.decode(torch.arange(1, len(sealed)), messages):
            self.total = self.total + row
        return b"" if self.is_root else self._send()

    def open(self, sealed: bytes, like: Tensor) -> Tensor:
        return self.total

    def _send(self) -> bytes:
        link = torch.zeros(1, dtype=torch.long)
        self.coder.decode(link, message := self.coder.encode(link, self.total[None]))
        return to_bytes(message)

"""What one site sends and receives in each step of an exchange or a sum.

An operation is a generator of steps, so that several can share their messages. Parts are combined in a fixed order and
the total is copied from the root: all sites get the same bits, and so does a repeated run.
"""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterable
from typing import Any, Protocol

from torch import Tensor

from torchdual.graph import Tree
from torchdual.network.sent import Tally
from torchdual.network.transport import Transport
from torchdual.network.wire import Adder, from_bytes, to_bytes

Step = tuple[dict[int, bytes], dict[int, int]]
"""What goes to each site, and how many bytes come from each."""
Steps = Generator[Step, dict[int, bytes], Any]


class Rider(Protocol):
    """A few bytes that travel in the open beside a sum. Every site learns the greatest value of each."""

    def note(self) -> bytes:
        """This site's bytes. All sites give the same number."""

    def hear(self, notes: bytes) -> None:
        """Take in the greatest of each."""


class Operation:
    """Steps under way, and their ``result`` once ``step`` is None."""

    def __init__(self, steps: Steps) -> None:
        self._steps = steps
        self.result: Any = None
        self.step: Step | None = None
        self.take(None)

    def take(self, heard: Any) -> None:
        try:
            self.step = self._steps.send(heard)
        except StopIteration as end:
            self.step, self.result = None, end.value


def advance(transport: Transport, operations: Iterable[Operation]) -> None:
    """One step of all ``operations``, in at most one message to each neighbour."""
    steps = [(operation, operation.step) for operation in operations if operation.step]
    parts: defaultdict[int, list[bytes]] = defaultdict(list)
    lengths: defaultdict[int, int] = defaultdict(int)
    for _, (sent, awaited) in steps:
        for site, part in sent.items():
            parts[site].append(part)
        for site, length in awaited.items():
            lengths[site] += length
    outgoing = {site: b"".join(own) for site, own in parts.items() if any(own)}
    incoming = {site: length for site, length in lengths.items() if length}
    heard = transport.swap(outgoing, incoming) if outgoing or incoming else {}
    for operation, (_, awaited) in steps:
        operation.take({site: heard.get(site, b"")[:length] for site, length in awaited.items()})
        heard = {site: rest[awaited.get(site, 0) :] for site, rest in heard.items()}


def reduction(
    tree: Tree,
    rank: int,
    part: Tensor,
    adder: Adder,
    decide: Callable[[Tensor], Tensor] | None,
    like: Tensor,
    tally: Tally,
    rider: Rider | None = None,
) -> Steps:
    """Flat parts climb the tree, and the total, or what the root ``decide``s from it, comes down: ``2·depth`` steps.

    That answer has the size and type of ``like``.
    """
    children, parent, level = tree.children(rank), int(tree.parents[rank]), int(tree.levels[rank])
    sealed, note, depths = adder.seal(part), rider.note() if rider else b"", range(1, tree.depth + 1)
    cut, up, down = len(note), len(note) + len(sealed), len(note) + like.nbytes
    tally.bytes += (len(tree.parents) - 1) * (up + down)
    for speakers in reversed(depths):
        awaited = dict.fromkeys(children, up) if speakers == level + 1 else {}
        if heard := (yield {parent: note + sealed} if speakers == level else {}, awaited):
            note = bytes(map(max, note, *heard.values()))
            sealed = adder.combine([sealed, *(message[cut:] for message in heard.values())], part)
    answer = b""
    if not level:
        total = adder.open(sealed, part)
        answer = note + to_bytes(decide(total) if decide else total)
    for listeners in depths:
        sent = dict.fromkeys(children, answer) if listeners == level + 1 else {}
        heard = yield sent, {parent: down} if listeners == level else {}
        answer = heard.get(parent, answer)
    if rider:
        rider.hear(answer[:cut])
    return from_bytes(answer[cut:], like)

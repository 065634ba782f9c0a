"""What one site sends and receives in each step of an exchange or a sum.

An operation is a generator of steps, so that several can share their messages. Parts are combined in a fixed order and
the total is copied from the root: all sites get the same bits, and so does a repeated run.
"""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterable
from typing import Any

from torch import Tensor

from torchdual.errors import InputError
from torchdual.graph import Tree
from torchdual.network.transport import Transport
from torchdual.network.wire import Adder, from_bytes, to_bytes

Step = tuple[dict[int, bytes], dict[int, int]]
"""What goes to each site, and how many bytes come from each."""
Steps = Generator[Step, dict[int, bytes], Any]
HEAD = 256
"""The bytes of a message of unknown length that travel with that length. Most are no longer."""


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
    tree: Tree, rank: int, part: Tensor, adder: Adder, decide: Callable[[Tensor], Tensor] | None, like: Tensor
) -> Steps:
    """Flat parts climb the tree, and the total, or what the root ``decide``s from it, comes down: ``2·depth`` steps.

    That answer has the size and type of ``like``.
    """
    children, parent, level = tree.children(rank), int(tree.parents[rank]), int(tree.levels[rank])
    sealed, depths = adder.seal(part), range(1, tree.depth + 1)
    for speakers in reversed(depths):
        awaited = dict.fromkeys(children, len(sealed)) if speakers == level + 1 else {}
        if heard := (yield {parent: sealed} if speakers == level else {}, awaited):
            sealed = adder.combine([sealed, *heard.values()], part)
    answer = b""
    if not level:
        total = adder.open(sealed, part)
        answer = to_bytes(decide(total) if decide else total)
    for listeners in depths:
        sent = dict.fromkeys(children, answer) if listeners == level + 1 else {}
        heard = yield sent, {parent: like.nbytes} if listeners == level else {}
        answer = heard.get(parent, answer)
    return from_bytes(answer, like)


def circulate(transport: Transport, tree: Tree, own: bytes, limit: int) -> list[bytes]:
    """Every site's message, in no particular order. None may hold a line break, or be longer than ``limit``."""
    children, parent = tree.children(transport.rank), int(tree.parents[transport.rank])
    bundle = b"\n".join([own, *_receive(transport, children, transport.size * (limit + 1))])
    if parent >= 0:
        _send(transport, [parent], bundle)
        (bundle,) = _receive(transport, [parent], transport.size * (limit + 1))
    _send(transport, children, bundle)
    return bundle.split(b"\n")


def _send(transport: Transport, sites: list[int], message: bytes) -> None:
    for piece in (len(message).to_bytes(8) + message[:HEAD].ljust(HEAD), message[HEAD:]):
        if sites and piece:
            transport.swap(dict.fromkeys(sites, piece), {})


def _receive(transport: Transport, sites: list[int], limit: int) -> list[bytes]:
    heads = transport.swap({}, dict.fromkeys(sites, 8 + HEAD)) if sites else {}
    lengths = {site: int.from_bytes(heads[site][:8]) for site in sites}
    for site, length in lengths.items():
        if length > limit:
            transport.leave()
            raise InputError(f"site {site} announced a message of {length:,} bytes, and the limit is {limit:,}")
    rest = {site: length - HEAD for site, length in lengths.items() if length > HEAD}
    tails = transport.swap({}, rest) if rest else {}
    return [heads[site][8 : 8 + length] + tails.get(site, b"") for site, length in lengths.items()]

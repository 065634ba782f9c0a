"""What travels on a link. Parsing takes fixed fields and JSON, and refuses all else."""

import hashlib
import json
import struct
from collections.abc import Collection
from dataclasses import asdict, dataclass
from enum import IntEnum
from typing import Any, NamedTuple

from torchdual.federation.config import Pair

PROTOCOL = 4
"""The number of what sites say to each other. It must be raised whenever any message changes."""
PIECE = 2**18
"""The most bytes in a frame's body. Longer messages travel in pieces."""
HEADER = struct.Struct("!B8sQQ")
LARGEST_FRAME = HEADER.size + PIECE


class FrameError(ValueError):
    """A neighbour has sent something that the protocol does not allow."""


class OtherProtocol(FrameError):
    """A neighbour has greeted in another protocol. ``protocol`` and ``version`` are its own, where they are known."""

    def __init__(self, protocol: int | None, version: str | None) -> None:
        super().__init__("the protocol versions differ")
        self.protocol, self.version = protocol, version


class Kind(IntEnum):
    """What a frame is for. Frames of every kind also confirm the data that their sender has received."""

    VIEW = 1
    """Its body is the sender's view. Each connection begins with one."""
    DATA = 2
    PULSE = 3
    """A sign of life from a site that has sent all its data."""
    GOODBYE = 4
    """Its body says why the run has failed, and is empty if it has not."""
    FAREWELL = 5
    """The answer to a goodbye, after which the one who leaves hangs up."""
    WAITING = 6
    """A pulse from a site whose run cannot go on without more data from this neighbour."""


class Frame(NamedTuple):
    """Each message on a connection after the greeting is one frame."""

    kind: Kind
    view: bytes
    """The tag of the view that the numbers below belong to."""
    position: int
    """How many bytes of the sender's data come before this frame's."""
    received: int
    """How many bytes of data the sender has received."""
    body: bytes = b""

    def pack(self) -> bytes:
        return HEADER.pack(*self[:4]) + self.body

    @classmethod
    def parse(cls, raw: bytes) -> "Frame":
        if not HEADER.size <= len(raw) <= LARGEST_FRAME:
            raise FrameError(
                f"a frame has {len(raw):,} bytes, outside the limits of {HEADER.size} to {LARGEST_FRAME:,}"
            )
        kind, view, position, received = HEADER.unpack_from(raw)
        if kind not in list(Kind):
            raise FrameError(f"a frame is of the unknown kind {kind}")
        return cls(Kind(kind), view, position, received, raw[HEADER.size :])


def _fields(raw: bytes, what: str) -> dict[str, Any]:
    try:
        if len(raw) <= PIECE and isinstance(fields := json.loads(raw), dict):
            return fields
    except (ValueError, RecursionError):
        pass
    raise FrameError(f"a {what} cannot be read")


def _is_word(value: Any) -> bool:
    return isinstance(value, str) and len(value) <= 64 and value.isprintable()


@dataclass(frozen=True)
class Hello:
    """The greeting, which is the first message in each direction. Every protocol keeps its last two fields."""

    site: str
    federation: str
    life: str
    """A random name that is new at each start of the site. It is empty if the site is only checking its links."""
    version: str
    protocol: int = PROTOCOL

    def pack(self) -> bytes:
        return json.dumps(asdict(self)).encode()

    @classmethod
    def parse(cls, raw: bytes) -> "Hello":
        fields = _fields(raw, "greeting")
        if (protocol := fields.get("protocol")) != PROTOCOL:
            raise OtherProtocol(
                protocol if type(protocol) is int and abs(protocol) < 10**6 else None,
                fields["version"] if _is_word(fields.get("version")) else None,
            )
        words = [fields.get(name) for name in ("site", "federation", "life", "version")]
        if not all(map(_is_word, words)):
            raise FrameError("a greeting cannot be read")
        return cls(*words)  # type: ignore[arg-type]


@dataclass(frozen=True)
class View:
    """What a site knows of the federation's troubles. Views only grow, so sites that pass them on come to agree.

    Whenever its view changes, a site drops all data on its links and begins again.
    """

    restarts: int = 0
    lost: frozenset[Pair] = frozenset()
    """The links that have been given up."""

    def __or__(self, other: "View") -> "View":
        return View(max(self.restarts, other.restarts), self.lost | other.lost)

    def pack(self) -> bytes:
        return json.dumps({"restarts": self.restarts, "lost": sorted(self.lost)}).encode()

    @property
    def tag(self) -> bytes:
        return hashlib.sha256(self.pack()).digest()[:8]

    @classmethod
    def parse(cls, raw: bytes, links: Collection[Pair]) -> "View":
        fields, known = _fields(raw, "view"), [list(link) for link in links]
        restarts, lost = fields.get("restarts"), fields.get("lost")
        if type(restarts) is not int or not 0 <= restarts < 2**32:
            raise FrameError("a view cannot be read")
        if not isinstance(lost, list) or not all(link in known for link in lost):
            raise FrameError("a view names a link that the federation does not have")
        return cls(restarts, frozenset(map(tuple, lost)))

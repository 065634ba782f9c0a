"""What travels on a link. Parsing takes fixed fields and JSON, and refuses all else."""

import hashlib
import json
import struct
from collections.abc import Collection
from dataclasses import asdict, dataclass
from enum import IntEnum
from typing import Any, NamedTuple

from torchdual.federation.config import Pair

PROTOCOL = 1
PIECE = 2**18
"""The most bytes in a frame's body. Longer messages travel in pieces."""
HEADER = struct.Struct("!B8sQQ")
LARGEST_FRAME = HEADER.size + PIECE


class FrameError(ValueError):
    """A neighbour has sent something that the protocol does not allow."""


class Kind(IntEnum):
    VIEW = 1
    DATA = 2
    PULSE = 3
    GOODBYE = 4
    """Its body says why the run has failed, and is empty if it has not."""
    FAREWELL = 5
    """The answer to a goodbye, after which the one who leaves hangs up."""


class Frame(NamedTuple):
    kind: Kind
    view: bytes
    """The tag of the view that the numbers below belong to."""
    number: int
    """Of a piece of data, from 0."""
    received: int
    """How many pieces the sender has had."""
    body: bytes = b""

    def pack(self) -> bytes:
        return HEADER.pack(*self[:4]) + self.body

    @classmethod
    def parse(cls, raw: bytes) -> "Frame":
        if not HEADER.size <= len(raw) <= LARGEST_FRAME:
            raise FrameError(
                f"a frame has {len(raw):,} bytes, outside the limits of {HEADER.size} to {LARGEST_FRAME:,}"
            )
        kind, view, number, received = HEADER.unpack_from(raw)
        if kind not in list(Kind):
            raise FrameError(f"a frame is of the unknown kind {kind}")
        return cls(Kind(kind), view, number, received, raw[HEADER.size :])


def _fields(raw: bytes, what: str) -> dict[str, Any]:
    try:
        if len(raw) <= PIECE and isinstance(fields := json.loads(raw), dict):
            return fields
    except (ValueError, RecursionError):
        pass
    raise FrameError(f"a {what} cannot be read")


@dataclass(frozen=True)
class Hello:
    """The first message in each direction."""

    site: str
    federation: str
    life: str
    """Random for each start of a site's process. Empty if it is only checking its links."""
    version: str
    protocol: int = PROTOCOL

    def pack(self) -> bytes:
        return json.dumps(asdict(self)).encode()

    @classmethod
    def parse(cls, raw: bytes) -> "Hello":
        fields = _fields(raw, "greeting")
        if (protocol := fields.get("protocol")) != PROTOCOL:
            theirs = protocol if isinstance(protocol, int) and abs(protocol) < 10**6 else "unknown"
            raise FrameError(f"the protocol versions differ ({theirs} and {PROTOCOL}): install the same torchdual")
        words = [fields.get(name) for name in ("site", "federation", "life", "version")]
        if not all(isinstance(word, str) and len(word) <= 64 and word.isprintable() for word in words):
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

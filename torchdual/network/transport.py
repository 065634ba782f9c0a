"""The little that a way of moving bytes between sites must offer."""

import os
from collections.abc import Collection, Mapping
from typing import Any, Self

from torchdual.graph import Graph

TIMEOUT = 120.0


class Transport:
    """Moves bytes between this site and its neighbours. Exchanges, sums and their counts are built on top.

    A subclass sets ``rank`` and ``size`` and defines ``swap``. ``Sites(transport)`` is then what objectives take
    as ``sites=``. This base is the run with a single site.

    Attributes:
        rank: this site's number, from 0.
        size: the number of sites.
        timeout: the seconds for which another site may give no sign of life. One that is only busy is waited for.
        links: the pairs of sites that can talk, as a graph. None if any two can.
    """

    rank: int = 0
    size: int = 1
    timeout: float = TIMEOUT
    links: Graph | None = None
    process: int
    """The process that made it, which alone can use it."""

    def __new__(cls, *_: Any, **__: Any) -> Self:
        transport = super().__new__(cls)
        transport.process = os.getpid()
        return transport

    def swap(self, outgoing: Mapping[int, bytes], incoming: Mapping[int, int]) -> dict[int, bytes]:
        """Send one message to each site of ``outgoing``, and return one from each of ``incoming``.

        ``incoming`` gives the length that each must have. No message is empty, those between two sites arrive in
        order, and sending must not wait for receiving. Raises ``PeerError`` if a site is lost.
        """
        raise NotImplementedError(f"{type(self).__name__} must define swap(self, outgoing, incoming)")

    def post(self, notice: bytes) -> list[bytes] | None:
        """Every site's ``notice``, by way of the place where the sites found each other. None if there is none.

        It lets sites agree on a graph before any of them talks to another. Collective.
        """
        return None

    def keep_in_touch(self, neighbours: Collection[int]) -> None:
        """From now on, ask only these sites for signs of life."""

    def leave(self) -> None:
        """Drop out of the run, so that no site waits for this one."""

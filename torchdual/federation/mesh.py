"""A site's links: ordered bytes that outlast broken connections, and the news of sites that restart or stay away."""

import collections
import logging
import secrets
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

from torchdual.errors import PeerError
from torchdual.federation.config import Identity, pair
from torchdual.federation.frames import PIECE, Frame, FrameError, Kind, View

PULSE, TICK = 0.5, 0.25
LONGEST_LULL = 15.0
"""The seconds of silence after which a connection is replaced by a new one."""
MOST_UNREAD = 2**26
"""The bytes that a neighbour may send ahead of what the run is waiting for. Then it is no longer read."""
RECEIPT = 16
"""The pieces after which a site confirms them unasked, so that the sender can free them."""
GRACE = 2.0
"""The seconds for which messages that are under way may still arrive after bad news."""

log = logging.getLogger("torchdual")


class ViewChanged(PeerError):
    """The run has to begin again."""


@dataclass(eq=False)
class Connection:
    hang_up: Callable[[], object]
    is_open: bool = True


@dataclass(eq=False)
class Link:
    site: str
    life: str | None = None
    connection: Connection | None = None
    unconfirmed: collections.deque[bytes] = field(default_factory=collections.deque)
    confirmed: int = 0
    received: int = 0
    unread: bytearray = field(default_factory=bytearray)
    awaited: int = 0
    silence: float = 0.0
    has_left: bool = False
    was_told: bool = False
    """Whether this site's goodbye has been sent."""
    is_settled: bool = False
    """Whether it has been answered."""
    owes_farewell: bool = False
    trouble: str | None = None
    """Why the last try to connect failed."""


class Mesh:
    """Connections come and go on other threads, which hand their frames in and out here."""

    def __init__(self, identity: Identity, timeout: float) -> None:
        self.identity, self.timeout, self.life, self.view = identity, timeout, secrets.token_hex(16), View()
        self.links = {site: Link(site) for site in identity.federation.neighbours(identity.name)}
        self.closed = threading.Event()
        # Each link's sender waits apart from the run, since waking threads for nothing costs more than a short message.
        self._changed = threading.Condition(lock := threading.RLock())
        self._to_send = {site: threading.Condition(lock) for site in self.links}
        self._failure: tuple[str, float] | None = None
        self._goodbye: str | None = None
        threading.Thread(target=self._keep_time, name="torchdual clock", daemon=True).start()

    # For the run

    def swap(self, view: View, outgoing: Mapping[str, bytes], incoming: Mapping[str, int]) -> dict[str, bytes]:
        with self._changed:
            self._require(view)
            for site, message in outgoing.items():
                self.links[site].unconfirmed.extend(message[k : k + PIECE] for k in range(0, len(message), PIECE))
                self._to_send[site].notify_all()
            for site, length in incoming.items():
                self.links[site].awaited = length
            self._changed.notify_all()
            links = [self.links[site] for site in incoming]
            while lacking := [link for link in links if len(link.unread) < link.awaited]:
                gone = [link.site for link in lacking if link.has_left]
                if self._failure and (gone or time.monotonic() > self._failure[1] + GRACE):
                    raise PeerError(self._failure[0])
                if gone:
                    raise PeerError(f"site {gone[0]} left the run early; its own output says why")
                self._changed.wait(TICK)
                self._require(view)
            heard = {link.site: bytes(link.unread[: link.awaited]) for link in links}
            for link in links:
                del link.unread[: link.awaited]
                link.awaited = 0
            return heard

    def _wake_all(self) -> None:
        for condition in (self._changed, *self._to_send.values()):
            condition.notify_all()

    def _require(self, view: View) -> None:
        if self._goodbye is not None:
            raise PeerError(self._goodbye or "this site has left the federation: join it again")
        if view != self.view:
            raise ViewChanged(
                "a site was restarted or a link was lost, and only an estimator's fit can begin again by itself"
            )

    def close(self, failure: str | None) -> None:
        """Say goodbye once the neighbours have all that they are owed. After a ``failure`` they get only a moment."""
        with self._changed:
            if self._goodbye is not None:
                return
            self._goodbye, began = failure or "", time.monotonic()
            self._wake_all()
            while any(time.monotonic() - began < self._patience(link) for link in self.links.values()):
                self._changed.wait(TICK)
            self.closed.set()
            for link in self.links.values():
                self._drop(link)

    def _patience(self, link: Link) -> float:
        """For how many seconds a site that leaves waits for this link."""
        if link.is_settled or link.life is None or not self.is_wanted(link.site):
            return 0.0
        if link.has_left or self._goodbye:
            return GRACE if link.connection else 0.0
        return self.timeout if link.unconfirmed else min(self.timeout, LONGEST_LULL)

    # For the connections

    def is_wanted(self, site: str) -> bool:
        return (
            not (self.closed.is_set() or self.links[site].is_settled)
            and pair(self.identity.name, site) not in self.view.lost
        )

    def note_trouble(self, site: str, trouble: str) -> None:
        link = self.links[site]
        if trouble != link.trouble and not link.has_left and self._goodbye is None:
            log.info("waiting for site %s: %s", site, trouble)
        link.trouble = trouble

    def attach(self, site: str, life: str, connection: Connection) -> None:
        """From now on ``connection`` carries the link to ``site``."""
        with self._changed:
            link = self.links[site]
            self._drop(link)
            if link.life not in (None, life):
                log.info("site %s is back after a restart", site)
                self._widen(View(self.view.restarts + 1))
            link.life, link.connection, link.silence, link.trouble = life, connection, 0.0, None
            link.has_left = link.was_told = link.owes_farewell = False

    def detach(self, site: str, connection: Connection) -> None:
        with self._changed:
            connection.is_open = False
            if self.links[site].connection is connection:
                self._drop(self.links[site])

    def _drop(self, link: Link) -> None:
        if connection := link.connection:
            link.connection, connection.is_open = None, False
            connection.hang_up()
        self._wake_all()

    def _widen(self, view: View) -> None:
        if (view := self.view | view) != self.view:
            self.view = view
            for link in self.links.values():
                link.unconfirmed, link.unread = collections.deque(), bytearray()
                link.confirmed = link.received = link.awaited = 0
                if not self.is_wanted(link.site):
                    self._drop(link)
            self._wake_all()

    def frames_for(self, site: str, connection: Connection) -> Iterator[bytes]:
        """All that is to be sent on a connection. It begins with whatever the last one may have lost."""
        link, view, number, told, last = self.links[site], None, 0, 0, time.monotonic()
        while True:
            with self._changed:
                number = max(number if view == self.view else 0, link.confirmed)
                if not connection.is_open:
                    return
                if view != self.view:
                    view, kind, body = self.view, Kind.VIEW, self.view.pack()
                elif number - link.confirmed < len(link.unconfirmed):
                    kind, body = Kind.DATA, link.unconfirmed[number - link.confirmed]
                elif self._goodbye is not None and not link.was_told:
                    link.was_told, kind, body = True, Kind.GOODBYE, self._goodbye.encode()[:2000]
                elif link.owes_farewell:
                    link.owes_farewell, kind, body = False, Kind.FAREWELL, b""
                elif link.received >= told + RECEIPT or time.monotonic() >= last + PULSE:
                    kind, body = Kind.PULSE, b""
                else:
                    self._to_send[site].wait(TICK)
                    continue
                frame = Frame(kind, self.view.tag, number, told := link.received, body)
                number, last = number + (kind == Kind.DATA), time.monotonic()
            yield frame.pack()

    def take(self, site: str, connection: Connection, raw: bytes) -> None:
        """Take a frame in. Raises ``FrameError`` for one that no site would send."""
        link, frame = self.links[site], Frame.parse(raw)
        with self._changed:
            while connection.is_open and len(link.unread) > link.awaited + MOST_UNREAD:
                link.silence = 0.0
                self._changed.wait(TICK)
            if not connection.is_open:
                return
            link.silence = 0.0
            if frame.kind == Kind.VIEW:
                self._widen(View.parse(frame.body, self.identity.federation.links))
            if frame.view == self.view.tag:  # otherwise the neighbour is about to learn of ours, and to begin again
                self._take_data(link, frame)
            if frame.kind == Kind.GOODBYE:
                link.has_left = link.owes_farewell = True
                if frame.body and not self._failure:
                    self._failure = frame.body[:2000].decode(errors="replace"), time.monotonic()
            if frame.kind == Kind.FAREWELL and link.was_told:
                link.is_settled = True
                self._drop(link)
            if frame.kind != Kind.DATA or link.received % RECEIPT == 0:
                self._wake_all()
            elif len(link.unread) >= link.awaited > 0:
                self._changed.notify_all()

    @staticmethod
    def _take_data(link: Link, frame: Frame) -> None:
        if frame.received > link.confirmed + len(link.unconfirmed):
            raise FrameError("a frame confirms data that was never sent")
        while link.confirmed < frame.received:
            link.unconfirmed.popleft()
            link.confirmed += 1
        if frame.kind == Kind.DATA and frame.number > link.received:
            raise FrameError("a piece of data is out of order")
        if frame.kind == Kind.DATA and frame.number == link.received:
            link.unread += frame.body
            link.received += 1

    def _keep_time(self) -> None:
        # Ticks are counted instead of reading the clock: a process that was itself suspended must not blame others.
        while not self.closed.wait(TICK):
            with self._changed:
                for link in self.links.values():
                    link.silence += TICK
                    if link.silence > min(LONGEST_LULL, max(self.timeout / 2, 3 * PULSE)):
                        self._drop(link)
                    if link.silence > self.timeout and not link.has_left and self._goodbye is None:
                        self._widen(View(lost=frozenset([pair(self.identity.name, link.site)])))

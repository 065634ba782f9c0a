"""Tell a dead or frozen site from a slow one, and find out which it is.

A timeout on the run's own messages can do neither: a site that waits for a frozen one looks frozen itself, and so does
one with much to compute. So background threads ask the neighbours for signs of life, over a group of their own, and
pass bad news on. The one who asks sets the pace, since sites may differ in their timeouts.
"""

import contextlib
import queue
import threading
import time
from collections.abc import Callable
from datetime import timedelta
from enum import IntEnum
from typing import Any

import torch

FOREVER = timedelta(days=365)
PULSE, SLOWEST_PULSE = 1.0, 30.0
"""The range of the seconds between signs of life. Routers forget connections that are idle for much longer."""
TICK = 0.25
GRACE = 2.0
"""Seconds in which messages that a vanished site had already sent may still arrive."""


class News(IntEnum):
    """What a pulse says about a site."""

    ALIVE = 0
    LEFT = 1
    DIED = 2
    SILENT = 3
    ASKING = 4
    """It is alive, and wants an answer."""


def sever(group: Any) -> None:
    """Fail all that waits on a gloo group. It has no call for that, but closes every connection when a wait expires."""
    for peer in range(group.size()):
        if peer != group.rank():
            with contextlib.suppress(RuntimeError):
                group.recv([torch.empty(1)], peer, 1).wait(timedelta(milliseconds=1))


class Watch:
    """Keeps the first bad news about any site, and passes it on, so that all sites name the same one.

    Args:
        group: a gloo group of all sites, used for nothing else.
        timeout: gives the seconds of silence after which a site is given up.
        alarm: called, from another thread, once waiting for the other sites has become pointless.

    Attributes:
        neighbours: the sites that are asked and told. Any other is answered if it asks, and may go without a word.
    """

    def __init__(self, group: Any, timeout: Callable[[], float], alarm: Callable[[], None]) -> None:
        self._group, self._timeout, self._alarm, self._rank = group, timeout, alarm, group.rank()
        # The seconds since a peer was last heard or, if it owes an answer, since it was asked.
        self._silence = {peer: 0.0 for peer in range(group.size()) if peer != self._rank}
        self._asked: set[int] = set()
        self._gone: set[int] = set()
        self.neighbours: set[int] = set()
        self._outboxes: dict[int, queue.SimpleQueue[News]] = {peer: queue.SimpleQueue() for peer in self._silence}
        self._news = (News.ALIVE, self._rank, self._rank)  # what happened, to which site, and which site saw it
        self._lock, self._ended, self._stopped = threading.Lock(), threading.Event(), threading.Event()
        self._speakers = [self._spawn(self._speak, peer) for peer in self._silence]
        self._others = [*(self._spawn(self._listen, peer) for peer in self._silence), self._spawn(self._keep_time)]

    @staticmethod
    def _spawn(work: Callable[..., None], *arguments: Any) -> threading.Thread:
        thread = threading.Thread(target=work, args=arguments, name="torchdual watch", daemon=True)
        thread.start()
        return thread

    def _note(self, news: News, site: int, witness: int) -> None:
        with self._lock:
            if not self._ended.is_set():
                self._news = (news, site, witness)
                self._ended.set()
                for outbox in self._outboxes.values():
                    outbox.put(news)

    @property
    def has_ended(self) -> bool:
        return self._ended.is_set()

    @property
    def _pace(self) -> float:
        """The silence after which a site is asked. It has the rest of the timeout to answer."""
        return min(max(self._timeout() / 10, PULSE), SLOWEST_PULSE)

    def _speak(self, peer: int) -> None:
        with contextlib.suppress(RuntimeError):  # the listener reports a lost connection
            while (news := self._outboxes[peer].get()) in (News.ALIVE, News.ASKING):
                self._group.send([torch.tensor([news, 0, 0])], peer, 0).wait(FOREVER)
            if peer in self.neighbours:
                self._group.send([torch.tensor(self._news)], peer, 0).wait(FOREVER)

    def _listen(self, peer: int) -> None:
        pulse = torch.zeros(3, dtype=torch.long)
        try:
            while int(pulse[0]) in (News.ALIVE, News.ASKING):
                # Two sites that ask at once have answered each other.
                if pulse[0] == News.ASKING and peer not in self._asked:
                    self._outboxes[peer].put(News.ALIVE)
                self._silence[peer] = 0.0
                self._asked.discard(peer)
                self._group.recv([pulse], peer, 0).wait(FOREVER)
            news, site, witness = pulse.tolist()
            self._note(News(news), site % self._group.size(), witness % self._group.size())
        except (RuntimeError, ValueError):
            self._gone.add(peer)
            if peer in self.neighbours:
                self._note(News.DIED, peer, self._rank)

    def _keep_time(self) -> None:
        # Ticks are counted instead of reading the clock: a process that was itself suspended must not blame others.
        while not self._ended.wait(TICK):
            for peer in self.neighbours & self._silence.keys():
                self._silence[peer] += TICK
                if peer in self._gone:
                    self._note(News.DIED, peer, self._rank)
                elif peer in self._asked:
                    if self._silence[peer] > self._timeout() - self._pace:
                        self._note(News.SILENT, peer, self._rank)
                elif self._silence[peer] >= self._pace:
                    self._silence[peer] = 0.0
                    self._asked.add(peer)
                    self._outboxes[peer].put(News.ASKING)
        # A site that leaves in good order may just have finished first. If it is still needed, waiting fails by itself.
        if self._news[0] == News.SILENT or (self._news[0] == News.DIED and not self._stopped.wait(GRACE)):
            self._alarm()

    def explain(self, name: Callable[[int], str]) -> str | None:
        """Why the run's messages have stopped, if the reason is known or becomes known shortly."""
        if not self._ended.wait(GRACE):
            return None
        news, site, witness = self._news
        if news == News.LEFT:
            return f"{name(site)} left the run early; its own output says why"
        if news == News.DIED:
            return f"{name(site)} died, or its connection was closed"
        if witness != self._rank:
            return f"{name(site)} stopped answering {name(witness)}: it is frozen, or the link between them is down"
        silent = [peer for peer, seconds in self._silence.items() if peer in self._asked and seconds > TICK]
        who = ", ".join(map(name, silent if len(silent) == len(self.neighbours & self._silence.keys()) else [site]))
        return f"{who} stopped answering for {self._timeout():g} s: frozen, or the link from {name(witness)} is down"

    def stop(self) -> None:
        """Say goodbye, or pass on the bad news, and end the threads. One left in gloo would abort Python's exit."""
        self._note(News.LEFT, self._rank, self._rank)
        self._stopped.set()
        deadline = time.monotonic() + PULSE
        for speaker in self._speakers:
            speaker.join(max(0.0, deadline - time.monotonic()))
        sever(self._group)
        for thread in (*self._speakers, *self._others):
            thread.join(GRACE)

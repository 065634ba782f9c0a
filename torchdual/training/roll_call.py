"""Signals and clocks differ from site to site, yet all sites must stop, or save, after the same step."""

import math
import signal
import time

from torchdual.network import Network
from torchdual.training.signals import StopSignals

SECONDS = 1.0
"""The time between roll calls to aim for: how long Ctrl-C takes to act."""
THRIFT = 5.0
"""On links so slow that a roll call takes over a fifth of that time, the calls are spaced by this times their own."""
GROWTH = 8.0
"""The most by which the steps between two calls multiply, since later steps may take longer than the first."""


class RollCall:
    """Pools the sites' wishes in one small message about every second. Its timing has no effect on the iterates.

    Attributes:
        signal: the name of the signal that some site has received, once all know of it.
    """

    def __init__(self, network: Network, signals: StopSignals, checkpoint_seconds: float) -> None:
        self.network, self.signals, self.checkpoint_seconds = network, signals, checkpoint_seconds
        self.signal: str | None = None
        self._spacing = self._steps_left = 1
        self._called = self._saved = time.monotonic()
        self._trip = 0.0

    def after_step(self) -> bool:
        """Returns whether a checkpoint is due. Collective."""
        self._steps_left -= 1
        if self._steps_left:
            return False
        now = time.monotonic()
        number, since_call, since_save = self.signals.received or 0, now - self._called, now - self._saved
        if self.network.n_sites > 1:
            *wishes, trips = zip(*self.network.share([number, since_call, since_save, self._trip]), strict=True)
            number, since_call, since_save = map(max, wishes)
            # The site that came last waited for no other, so the least of the times is that of the links.
            pace = min(max(SECONDS, THRIFT * min(trips)), self.checkpoint_seconds) / max(since_call, 1e-6)
            self._spacing = max(1, math.floor(self._spacing * min(GROWTH, pace)))
        self._steps_left, self._called = self._spacing, time.monotonic()
        self._trip = self._called - now
        self.signal = signal.Signals(int(number)).name if number else None
        return since_save >= self.checkpoint_seconds

    def note_checkpoint(self) -> None:
        self._saved = time.monotonic()

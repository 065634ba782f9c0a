"""Let Ctrl-C and SIGTERM end a run between two steps, where its state is whole."""

import os
import signal
import threading
from typing import Any, ClassVar


class StopSignals:
    """Inside this context a signal is only noted in ``received``. A second Ctrl-C has its usual effect.

    A second SIGTERM has none, because a launcher may pass on one that its whole process group has already had.

    Args:
        sigterm: whether to delay SIGTERM at all. It should end the process at once when there is nothing to save.
    """

    last_user: ClassVar[int | None] = None
    """The process that last entered such a context."""
    stands_for_ctrl_c: ClassVar[signal.Signals | None] = None
    """The signal by which a launcher passes Ctrl-C on."""

    def __init__(self, sigterm: bool = True) -> None:
        self._numbers = {signal.SIGINT, *[signal.SIGTERM] * sigterm, self.stands_for_ctrl_c or signal.SIGINT}
        self.received: int | None = None
        self._usual: dict[signal.Signals, Any] = {}

    def __enter__(self) -> "StopSignals":
        StopSignals.last_user = os.getpid()
        if threading.current_thread() is threading.main_thread():
            for number in self._numbers:
                if signal.getsignal(number) not in (None, signal.SIG_IGN):
                    self._usual[number] = signal.signal(number, self._note)
        return self

    def _note(self, number: int, frame: Any) -> None:
        self.received = self.received or (signal.SIGINT if number == self.stands_for_ctrl_c else number)
        if number == signal.SIGINT:
            signal.signal(number, self._usual[signal.SIGINT])

    def __exit__(self, *exception: Any) -> None:
        for number, handler in self._usual.items():
            signal.signal(number, handler)

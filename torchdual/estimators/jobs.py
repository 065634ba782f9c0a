"""Refuse fits that a parallel search has taken out of reach of the other sites."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from weakref import WeakKeyDictionary

from torchdual.errors import InputError
from torchdual.network import Sites, Transport
from torchdual.network.current import chosen_elsewhere, is_chosen

ADVICE = (
    "Set n_jobs=1, or choose the penalty with an estimator such as DualLogisticRegressionCV, which pools its scores"
)
_turns: WeakKeyDictionary[Transport, threading.RLock] = WeakKeyDictionary()


@contextmanager
def joint_fit(sites: Sites, sent_by: int | None) -> Iterator[None]:
    """The context of a fit. ``sent_by`` is the process that pickled the estimator while it was one of several sites."""
    if sites.size == 1:
        if not is_chosen() and (sent_by == os.getppid() or chosen_elsewhere()):
            raise InputError(
                "this estimator was sent to a worker, which cannot reach the other sites and would fit this site's "
                f"rows alone. {ADVICE}"
            )
        yield
        return
    turn = _turns.setdefault(sites.transport, threading.RLock())
    if sites.transport.process != os.getpid() or not turn.acquire(blocking=False):
        raise InputError(f"sites can train only one model at a time, in the process that joined them. {ADVICE}")
    try:
        yield
    finally:
        turn.release()

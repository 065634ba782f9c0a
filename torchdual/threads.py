"""The setting in which torchdual computes, whatever the caller's."""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import scipy.linalg  # noqa: F401  (loads the BLAS libraries, so that the controller finds them)
import threadpoolctl
import torch


@functools.cache
def _blas() -> Any:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


class _OneThread(threading.local):
    """Torch keeps a count for each Python thread, and BLAS one for the process, which the last to leave restores."""

    depth = 0
    _lock, _users, _limit, _usual = threading.Lock(), 0, None, 1

    def __enter__(self) -> None:
        self.depth += 1
        if self.depth == 1:
            with _OneThread._lock:
                own = torch.get_num_threads()
                if not _OneThread._users:
                    _OneThread._usual, _OneThread._limit = own, _blas().limit(limits=1)
                _OneThread._users += 1
                # A Python thread that starts during another's run inherits that run's count, not the caller's.
                self._restore = own if own > 1 else _OneThread._usual
                torch.set_num_threads(1)

    def __exit__(self, *exception: Any) -> None:
        self.depth -= 1
        if not self.depth:
            with _OneThread._lock:
                torch.set_num_threads(self._restore)
                _OneThread._users -= 1
                if not _OneThread._users and _OneThread._limit:
                    _OneThread._limit.restore_original_limits()


_one_thread = _OneThread()


@contextmanager
def computing() -> Iterator[None]:
    """Compute on one thread and outside inference mode, and then put both back. Also a decorator.

    A run is thousands of short kernels. Threads spin at the end of each, which makes it fifty times slower as soon as
    another process wants a core. Inference mode would hide every gradient from autograd.
    """
    with _one_thread:
        if torch.is_inference_mode_enabled():
            with torch.inference_mode(False):
                yield
        else:
            yield

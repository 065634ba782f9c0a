"""Which sites a process trains with when it is told nothing."""

import copyreg
import functools
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

import torch.distributed as dist

from torchdual.network.gloo import Gloo
from torchdual.network.sites import Sites

_chosen: ContextVar[Sites | None] = ContextVar("sites", default=None)
_open: list[Sites] = []


@contextmanager
def using(sites: Sites) -> Iterator[Sites]:
    """Inside this context ``current_sites`` returns ``sites``."""
    token = _chosen.set(sites)
    _open.append(sites)
    try:
        yield sites
    finally:
        _open.remove(sites)
        _chosen.reset(token)


def is_chosen() -> bool:
    return _chosen.get() is not None


def chosen_elsewhere() -> bool:
    """Whether this is a worker thread beside one that has joined a federation, which it does not inherit."""
    return threading.current_thread() is not threading.main_thread() and any(sites.names for sites in _open)


def alone() -> AbstractContextManager[Sites]:
    """Inside this context a process trains by itself, on its own rows, even under a process group."""
    return using(Sites())


def current_sites() -> Sites:
    """The processes of ``torch.distributed``'s default group if there is one, and otherwise this process only."""
    if chosen := _chosen.get():
        return chosen
    if not (dist.is_available() and dist.is_initialized()) or dist.get_world_size() == 1:
        return Sites()
    return _over(Gloo.of_default_group())


_over = functools.lru_cache(maxsize=1)(Sites)


def _copy(sites: Sites) -> tuple[Any, ...]:
    """Connections cannot be copied: a copy of an objective uses the sites of the process that it lives in."""
    return (Sites, ()) if sites.size == 1 else (current_sites, ())


copyreg.pickle(Sites, _copy)

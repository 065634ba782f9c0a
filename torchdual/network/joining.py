"""Find the other sites of a run in a store, and connect to them."""

import secrets
import time
from datetime import timedelta

import torch.distributed as dist

from torchdual.errors import PeerError
from torchdual.network.current import current_sites
from torchdual.network.gloo import Gloo, time_to_connect, time_to_start
from torchdual.network.sites import Sites
from torchdual.text import listing


def join(store: dist.Store, rank: int, size: int, timeout: float) -> Sites:
    """Make the default process group. From then on the sites watch each other, however long one reads its files."""
    patience = time_to_start(timeout)
    try:
        attempt = _report(store, rank, patience) if rank else _await_reports(store, size, patience)
    except RuntimeError as error:
        raise PeerError(f"site {rank} could not meet the others: {error}") from None
    try:
        own_store = dist.PrefixStore(attempt, store)
        dist.init_process_group("gloo", store=own_store, rank=rank, world_size=size, timeout=time_to_connect(timeout))
    except RuntimeError as error:
        raise PeerError(
            f"site {rank} could not connect to the others. Unless one of them has just died, set GLOO_SOCKET_IFNAME to "
            f"the interface that reaches them. Gloo says: {error}"
        ) from None
    transport = Gloo.of_default_group()
    transport.timeout, transport.owns_default_group = timeout, True
    try:
        transport.connect()
    except BaseException:
        dist.destroy_process_group()
        raise
    return current_sites()


def _await_reports(store: dist.Store, size: int, patience: timedelta) -> str:
    """At site 0: wait for all sites, and give them a name that no earlier attempt had.

    After a restart torchrun's store still holds the addresses of the dead workers, which gloo would try, and its count
    of restarts differs from host to host. So each site posts a new random word, and site 0 answers to that word.
    """
    attempt = secrets.token_hex(8)
    deadline, missing = time.monotonic() + patience.total_seconds(), list(range(1, size))
    while missing := [site for site in missing if not store.check([f"torchdual/{attempt}/{site}"])]:
        if time.monotonic() > deadline:
            complaint = f"site {listing(missing)} did not join the run within {patience.total_seconds():g} s"
            store.set(f"torchdual/{attempt}/verdict", complaint)
            raise PeerError(complaint)
        for site in missing:
            if store.check([f"torchdual/hello/{site}"]):
                store.set(f"torchdual/answer/{store.get(f'torchdual/hello/{site}').decode()}", attempt)
        time.sleep(0.05)
    store.set(f"torchdual/{attempt}/verdict", "go")
    return attempt


def _report(store: dist.Store, rank: int, patience: timedelta) -> str:
    """At any other site: learn the attempt's name, and wait until site 0 has heard from all."""

    def hear(key: str, wait: timedelta, trouble: str) -> str:
        try:
            store.wait([key], wait)
        except RuntimeError as error:
            if "timeout" not in str(error).lower():  # a file store has no exception class for it
                raise
            raise PeerError(f"site 0 {trouble} within {wait.total_seconds():g} s") from None
        return store.get(key).decode()

    word = secrets.token_hex(8)
    store.set(f"torchdual/hello/{rank}", word)
    attempt = hear(f"torchdual/answer/{word}", patience, "did not join the run")
    store.set(f"torchdual/{attempt}/{rank}", "here")
    # Site 0 knows who is missing, so it must be the first to give up.
    verdict = hear(f"torchdual/{attempt}/verdict", patience + timedelta(seconds=5), "joined but did not start the run")
    if verdict != "go":
        raise PeerError(verdict)
    return attempt

"""``torchdual train`` as one site of a process group."""

import os
import secrets
import time
from argparse import Namespace
from datetime import timedelta

import torch.distributed as dist

from torchdual.cli import train
from torchdual.cli.failures import Outcome
from torchdual.errors import InputError, PeerError
from torchdual.network.gloo import GlooSites, time_to_connect
from torchdual.text import listing


def join_torchrun(arguments: Namespace) -> Outcome:
    """Find the other sites through the variables that torchrun sets."""
    patience = time_to_connect(arguments.timeout)
    try:
        store, rank, size = next(dist.rendezvous("env://", timeout=patience))
        store = dist.PrefixStore(_name_attempt(store, rank, size, patience), store)
    except ValueError as error:
        raise InputError(f"RANK and WORLD_SIZE are set, but the run cannot be joined: {error}") from None
    except RuntimeError as error:
        raise PeerError(f"site {os.environ['RANK']} could not meet the others: {error}") from None
    return train_at_site(arguments, store, rank, size)


def _name_attempt(store: dist.Store, rank: int, size: int, patience: timedelta) -> str:
    """A name that the living sites share and no earlier attempt had.

    After a restart torchrun's store still holds the addresses of the dead workers, which gloo would try, and its count
    of restarts differs from host to host. So each site posts a new random word, and site 0 answers to that word.
    """
    word = secrets.token_hex(8)
    if rank:
        store.set(f"torchdual/hello/{rank}", word)
        try:
            store.wait([f"torchdual/answer/{word}"], patience)
        except dist.DistStoreError:
            raise PeerError(f"site 0 did not join the run within {patience.total_seconds():g} s") from None
        name = store.get(f"torchdual/answer/{word}").decode()
        store.set(f"torchdual/{name}/{rank}", "here")
        return name
    deadline, missing = time.monotonic() + patience.total_seconds(), list(range(1, size))
    while missing := [site for site in missing if not store.check([f"torchdual/{word}/{site}"])]:
        if time.monotonic() > deadline:
            raise PeerError(f"site {listing(missing)} did not join the run within {patience.total_seconds():g} s")
        for site in missing:
            if store.check([f"torchdual/hello/{site}"]):
                store.set(f"torchdual/answer/{store.get(f'torchdual/hello/{site}').decode()}", word)
        time.sleep(0.05)
    return word


def train_at_site(arguments: Namespace, store: dist.Store, rank: int, size: int) -> Outcome:
    try:
        dist.init_process_group(
            "gloo", store=store, rank=rank, world_size=size, timeout=time_to_connect(arguments.timeout)
        )
    except RuntimeError as error:
        raise PeerError(
            f"site {rank} could not connect to the others. Across hosts, set GLOO_SOCKET_IFNAME to the interface that "
            f"reaches them. Gloo says: {error}"
        ) from None
    sites = GlooSites.of_default_group()
    sites.timeout, sites.owns_default_group = arguments.timeout, True
    try:
        code = train.run(arguments)
        sites.meet()  # none reports success before the model is written
        return code, None
    finally:
        sites.leave()
        dist.destroy_process_group()

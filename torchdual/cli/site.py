"""``torchdual train`` as one site of a process group."""

import os
from argparse import Namespace

import torch.distributed as dist

from torchdual.cli import train
from torchdual.cli.failures import Outcome
from torchdual.errors import InputError, PeerError
from torchdual.network import Sites
from torchdual.network.gloo import time_to_start
from torchdual.network.joining import join


def join_torchrun(arguments: Namespace) -> Outcome:
    """Find the other sites through the variables that torchrun sets."""
    try:
        store, rank, size = next(dist.rendezvous("env://", timeout=time_to_start(arguments.timeout)))
    except ValueError as error:
        raise InputError(f"RANK and WORLD_SIZE are set, but the run cannot be joined: {error}") from None
    except RuntimeError as error:
        raise PeerError(f"site {os.environ['RANK']} could not meet the others: {error}") from None
    return train_at_site(arguments, join(store, rank, size, arguments.timeout))


def train_at_site(arguments: Namespace, sites: Sites) -> Outcome:
    try:
        return train.run(arguments, sites), None
    finally:
        sites.leave()
        dist.destroy_process_group()

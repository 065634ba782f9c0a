"""Sites that talk through ``torch.distributed``'s gloo backend.

Only tensors travel, into buffers that the receiver has sized. The ``*_object`` collectives, which unpickle, are never
used.
"""

import atexit
import itertools
import json
import socket
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, ClassVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

import torchdual
from torchdual.errors import InputError, PeerError
from torchdual.network import collectives
from torchdual.network.sites import Sites, require_equal, to_json
from torchdual.network.watch import FOREVER, PULSE, Watch, sever

LARGEST_MESSAGE = 2**24
"""The bytes of JSON that one site may announce."""
GREETING = 96
"""The bytes of the first message between two sites. It must stay as it is, so that any two versions can compare."""
HEAD = 36
"""The bytes of a message that travel with its length. Most are no longer, and so need a single reduction."""
OVERHEAD = 420
"""The bytes that a message costs beside its contents: gloo's two notices and preamble, and the headers of TCP."""
SLOWEST_START = 60.0
"""The seconds that a site gets to start, however short the timeout."""


def time_to_start(timeout: float) -> timedelta:
    """How long to wait for sites that are still starting, and so cannot yet show that they are alive."""
    return timedelta(seconds=min(max(timeout, SLOWEST_START), FOREVER.total_seconds()))


def time_to_connect(timeout: float) -> timedelta:
    """The timeout for a new group of sites that have all started. Gloo waits five times this long to be called."""
    return time_to_start(timeout) / 5


class GlooSites(Sites):
    """The processes of the default group. They connect at the first collective call, in groups of their own.

    The user's own collectives, backend and timeout are therefore left alone.

    Attributes:
        owns_default_group: set it if that group is a new gloo group that nothing else uses, to save making another.
    """

    _latest: ClassVar["GlooSites | None"] = None

    def __init__(self) -> None:
        self.rank, self.size, self._world = dist.get_rank(), dist.get_world_size(), dist.group.WORLD
        self._group: Any = None
        self._watch: Watch | None = None
        self._hosts: list[str] = []
        self._turns = itertools.count()
        self._failure: str | None = None
        self.owns_default_group = False

    @classmethod
    def of_default_group(cls) -> "GlooSites":
        """The same object for as long as the group lasts and this site has not left it."""
        latest = cls._latest
        if latest is None or latest._world is not dist.group.WORLD or latest._failure:
            cls._latest = cls()
            if latest is not None:
                latest.leave()
                cls._latest.timeout = latest.timeout
        assert cls._latest is not None
        return cls._latest

    def __reduce__(self) -> tuple[Any, ...]:
        """Connections cannot be copied: a copy of an objective uses the sites of the process that it lives in."""
        from torchdual.network.current import current_sites

        return current_sites, ()

    def connect(self) -> None:
        """Connect now instead of at the first collective call."""
        with self._talking():
            pass

    def _connect(self) -> None:
        on_gloo = dist.get_backend() == "gloo"
        if on_gloo and not self.owns_default_group:
            dist.barrier()  # unlike making a group, it waits for a late site and notices a dead one
        patience = time_to_connect(self.timeout) if on_gloo else time_to_start(self.timeout)
        pulses = dist.new_group(backend="gloo", timeout=patience)
        self._group = self._world if self.owns_default_group else dist.new_group(backend="gloo", timeout=patience)
        self._watch = Watch(pulses, lambda: max(self.timeout, 2 * PULSE), lambda: sever(self._group))
        atexit.register(self.leave)
        greeting = f"{torchdual.__version__} {socket.gethostname()}".encode()[:GREETING].ljust(GREETING)
        heard = collectives.gather_directly(self, _as_tensor(greeting)[None], [1] * self.size)
        words = [row.numpy().tobytes().decode(errors="replace").strip().partition(" ") for row in heard]
        self._hosts = [host for _, _, host in words]
        require_equal([{"torchdual version": version} for version, _, _ in words])

    @contextmanager
    def _talking(self) -> Iterator[None]:
        """Connect if need be, and turn gloo's errors into one that names the site at fault."""
        if self._failure:
            raise PeerError(self._failure)
        try:
            if self._group is None:
                self._connect()
            yield
        except RuntimeError as error:
            reason = self._watch.explain(self._name) if self._watch else None
            self._failure = reason or f"site {self.rank} lost its connection to the others: {error}"
            self.leave()
            raise PeerError(self._failure) from error
        except BaseException:
            self.leave()  # half of an exchange cannot be taken back
            raise

    def _name(self, site: int) -> str:
        return f"site {site} (on {self._hosts[site]})" if len(set(self._hosts)) > 1 else f"site {site}"

    def leave(self) -> None:
        self._failure = self._failure or f"site {self.rank} has left the run: build the objective again to start anew"
        watch, self._watch = self._watch, None
        if watch:
            atexit.unregister(self.leave)
            watch.stop()
            sever(self._group)

    def _reduce(self, values: Tensor, combine: collectives.Combine) -> Tensor:
        # Slices take two messages to every site, which pays once those are a small part of the whole.
        if values.nbytes > 10 * OVERHEAD * self.size:
            return collectives.reduce_in_slices(self, values.detach(), combine)
        return collectives.reduce_by_tree(self, values.detach(), combine, next(self._turns))

    def sum(self, values: Tensor) -> Tensor:
        return self._reduce(values, torch.add)

    def max(self, values: Tensor) -> Tensor:
        return self._reduce(values, torch.maximum)

    def gather(self, own: Tensor, counts: Sequence[int]) -> Tensor:
        if sum(counts) * own.shape[1:].numel() * own.element_size() > OVERHEAD * self.size:
            return collectives.gather_directly(self, own.detach(), counts)
        return super().gather(own, counts)

    def _gather_bytes(self, own: bytes, lengths: list[int]) -> list[bytes]:
        everything = self.gather(_as_tensor(own), lengths) if any(lengths) else _as_tensor(b"")
        return [part.numpy().tobytes() for part in everything.split(lengths)]

    def share(self, message: Any) -> list[Any]:
        text = to_json(message).encode()
        head = min(len(text), 2**32 - 1).to_bytes(4) + text[:HEAD].ljust(HEAD)
        heads = self._gather_bytes(head, [len(head)] * self.size)
        lengths = [int.from_bytes(head[:4]) for head in heads]
        for site, length in enumerate(lengths):
            if length > LARGEST_MESSAGE:
                raise InputError(
                    f"site {site} announced a message of {length:,} bytes, and the limit is {LARGEST_MESSAGE:,}: "
                    "does it have a class or a category for nearly every row?"
                )
        tails = self._gather_bytes(text[HEAD:], [max(0, length - HEAD) for length in lengths])
        return [_parse(heads[site][4 : 4 + length] + tails[site], site) for site, length in enumerate(lengths)]

    def swap(self, outgoing: Mapping[int, Tensor], incoming: Mapping[int, Tensor]) -> None:
        landing = {site: t if t.is_cpu else torch.empty_like(t, device="cpu") for site, t in incoming.items()}
        with self._talking():
            transfers = [self._group.recv([tensor], site, 0) for site, tensor in landing.items()]
            transfers += [self._group.send([tensor.cpu().contiguous()], site, 0) for site, tensor in outgoing.items()]
            for transfer in transfers:
                transfer.wait(FOREVER)
        for site, tensor in incoming.items():
            if not tensor.is_cpu:
                tensor.copy_(landing[site])


def _as_tensor(text: bytes) -> Tensor:
    return torch.tensor(np.frombuffer(text, np.uint8))


def _parse(text: bytes, site: int) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise PeerError(f"site {site} sent a message that is not JSON: is it running something else?") from None

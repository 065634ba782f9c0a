"""The processes of a run. Each is a site, and hosts one agent or a block of them."""

import hashlib
import itertools
import json
import math
import reprlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchdual.errors import InputError, PeerError

TIMEOUT = 120.0


class Sites:
    """What a transport must offer. This class is the run with a single site, where nothing has to travel.

    Every method is collective: all sites call it in the same order. All receive bit-identical results, so that they
    take the same decisions.

    Attributes:
        timeout: the seconds for which another site may give no sign of life. One that is only busy is waited for.
    """

    rank: int = 0
    size: int = 1
    timeout: float = TIMEOUT

    def sum(self, values: Tensor) -> Tensor:
        """The element-wise sum over sites."""
        return values

    def max(self, values: Tensor) -> Tensor:
        """The element-wise maximum over sites."""
        return values

    def gather(self, own: Tensor, counts: Sequence[int]) -> Tensor:
        """Every site's rows, in rank order. Site ``r`` has ``counts[r]`` of them."""
        everything = own.new_zeros(sum(counts), *own.shape[1:])
        everything.split(list(counts))[self.rank].copy_(own)
        return self.sum(everything)

    def share(self, message: Any) -> list[Any]:
        """Every site's small JSON-serializable ``message``, in rank order."""
        return [message]

    def swap(self, outgoing: Mapping[int, Tensor], incoming: Mapping[int, Tensor]) -> None:
        """Send one tensor to each neighbouring site, and fill one (contiguous, already sized) from each."""

    def leave(self) -> None:
        """Drop out of the run, so that no site waits for this one. Not collective."""

    def block(self, n_agents: int) -> range:
        """The agents that this site hosts when ``n_agents`` are spread evenly over the sites. Not collective."""
        if n_agents < self.size:
            raise InputError(f"{self.size} processes need at least as many agents, not {n_agents}")
        return range(self.rank * n_agents // self.size, (self.rank + 1) * n_agents // self.size)

    def any(self, condition: bool) -> bool:
        """Whether ``condition`` holds at some site."""
        return bool(self.max(torch.tensor([int(condition)])))

    def meet(self, message: Any = None, settings: Mapping[str, Any] | None = None) -> list[Any]:
        """:meth:`share` a message, :meth:`agree` on ``settings`` and learn of bad input elsewhere, all in one trip."""
        if self.size == 1:
            return [message]
        digest = hashlib.sha256(to_json(dict(settings)).encode()).hexdigest()[:12] if settings else ""
        digests, messages = zip(*self._hear([digest, message]), strict=True)
        if len(set(digests)) > 1:
            require_equal(self.share(dict(settings or {})))
        return list(messages)

    def _hear(self, word: list[Any] | str) -> list[Any]:
        """Every site's word at a meeting. One that is text is a complaint, and is raised."""
        words = self.share(word)
        for site, theirs in enumerate(words):
            if isinstance(theirs, str):
                raise InputError(theirs if words.count(theirs) == self.size else f"site {site}: {theirs}")
        return words

    def agree(self, settings: Mapping[str, Any]) -> None:
        """Raise at every site, naming the site and the difference, unless all were given the same ``settings``."""
        self.meet(settings=settings)

    @contextmanager
    def together(self, *, wait: bool = True) -> Iterator[None]:
        """Run a block without collective calls. Bad input at one site then ends it at all, with that site named.

        Args:
            wait: whether the sites meet at the end of the block. If not, which saves a trip, they hear of bad input
                when they next :meth:`meet` or :meth:`agree`. No other collective call may come before that, nor
                anything that may raise or would do harm in a run that has failed.
        """
        if self.size == 1:
            yield
            return
        try:
            yield
        except PeerError:
            raise
        except (ValueError, OSError) as error:
            try:
                self._hear(str(error))
            except InputError as first:
                raise first from error
        except BaseException:
            self.leave()
            raise
        if wait:
            self.meet()


def to_json(message: Any) -> str:
    """Compact JSON, with arrays as lists and other objects in print."""
    return json.dumps(
        message, separators=(",", ":"), default=lambda item: item.tolist() if hasattr(item, "tolist") else str(item)
    )


def require_equal(settings: Sequence[Mapping[str, Any]]) -> None:
    """Name the first site whose settings are not those of site 0."""
    for site, theirs in enumerate(settings[1:], 1):
        for name, there, here in differences(theirs, settings[0]):
            raise InputError(f"site {site} has {name} = {there}, but site 0 has {here}")


def differences(these: Mapping[str, Any], those: Mapping[str, Any]) -> Iterator[tuple[str, str, str]]:
    """The name of each setting that differs, and both values in print. Of long lists, the first entries that differ."""
    printer = reprlib.Repr()
    printer.maxstring = printer.maxother = 80
    for name in {**those, **these}:
        this, that = these.get(name), those.get(name)
        # A step size that comes from an eigenvalue may differ in its last digits from one machine to the next.
        if this == that or (
            isinstance(this, float) and isinstance(that, float) and math.isclose(this, that, rel_tol=1e-12)
        ):
            continue
        if isinstance(this, list) and isinstance(that, list) and max(len(this), len(that)) > printer.maxlist:
            index = next(i for i in itertools.count() if this[i : i + 1] != that[i : i + 1])
            first, second = (printer.repr(side[index]) if side[index:] else "nothing" for side in (this, that))
            yield f"{name}[{index}]", first, second
        else:
            yield name, printer.repr(this), printer.repr(that)

"""The sites of a federation, as one of them sees them."""

import copyreg
import hashlib
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from torch import Tensor

from torchdual.errors import InputError, PeerError
from torchdual.federation.frames import View
from torchdual.federation.key_agreement import KeyAgreement
from torchdual.federation.masks import Masks
from torchdual.federation.mesh import ViewChanged
from torchdual.federation.transport import Federated
from torchdual.network import Sites, current_sites
from torchdual.network.dialogue import Question
from torchdual.network.gate import Kind, Outgoing
from torchdual.network.guards import Guards
from torchdual.network.wire import Adder
from torchdual.text import listing

T = TypeVar("T")
LEAST_FOR_MASKS = 3

log = logging.getLogger("torchdual")


@dataclass
class Position:
    """How far this site's program has come, which all copies of its sites share."""

    jobs: int = 0
    has_talked: bool = False
    """Outside of a job, where nothing can be repeated."""
    in_job: bool = False


class _NoSecrets(Adder):
    """Stands in for the masks until the sites have agreed on them, so that no number can leave without."""

    hides = True

    def seal(self, part: Tensor) -> bytes:
        if part.numel():
            raise PeerError("the sites have no masks in common since the last failure: join the federation again")
        return b""


class Members(Sites):
    """Sites that agree on masks, and that begin a job again when one of them is restarted or lost."""

    transport: Federated

    def __init__(self, transport: Federated, guards: Guards, unmasked: bool) -> None:
        super().__init__(transport, _NoSecrets())
        self.guards, self._unmasked, self._position = guards, unmasked, Position()
        self._view: View | None = None

    def retry(self, job: Callable[[Sites, bool], T]) -> T:
        """A job should end soon after its last trip: from then on, a site that is lost can no longer come back."""
        if self._position.in_job:
            return job(self, False)
        result = self._until_done(lambda: job(self, self._view != View()))
        self._position.jobs += 1
        return result

    def assemble(self) -> None:
        """Wait until all sites are there."""
        self._until_done(lambda: None)

    def _until_done(self, work: Callable[[], T]) -> T:
        self._position.in_job = True
        try:
            while True:
                try:
                    if self._view != self.transport.mesh.view:
                        self._begin()
                    return work()
                except ViewChanged:
                    continue
        finally:
            self._position.in_job = False

    def _begin(self) -> None:
        """Number the sites that are left, and give each pair a new secret."""
        transport, position = self.transport, self._position
        self.adder = _NoSecrets()
        transport.follow_view()
        self._take_place()
        self.names, lost = transport.names, sorted(transport.view.lost)
        self.absent = sorted(transport.identity.federation.certificates.keys() - {*self.names})
        self.variant = f"without-{hashlib.sha256(repr(lost).encode()).hexdigest()[:8]}" if lost else ""
        require_enough_for_masks(self.size, self._unmasked)
        agreement = KeyAgreement(transport.identity)
        words: dict[str, Any] = {"key": agreement.offer, "jobs done": [position.jobs, position.has_talked]}
        words["least rows"] = self.guards.min_category_rows
        heard = self.private().ask(Question(words, settings={"`unmasked=`": self._unmasked})).words
        if len(set(map(str, heard["jobs done"]))) > 1:
            raise PeerError("a site was restarted after the others had finished earlier work with it: start all again")
        self._strictest = max(heard["least rows"])
        self.adder = Adder() if self._unmasked else Masks(self.rank, agreement.secrets(self.names, heard["key"]))
        if self.absent:
            log.warning("going on without site %s", listing(self.absent))
        elif lost:
            log.warning("going on without the link %s", listing("–".join(link) for link in lost))
        self._view, transport.topic = transport.view, self._topic

    @property
    def _topic(self) -> str:
        return "masked sum, or its total" if self.masked else "numbers, not masked"

    def record(self, outgoing: Sequence[Outgoing]) -> None:
        """Write this site's words to the record of ``log_sent``. The transport adds the size of every message."""
        words = {item.name: item.content for item in outgoing if item.kind is Kind.WORD}
        if words:
            self.transport.write_record(to="all", what="own words", text=words)

    def _meet(self, word: list[Any] | str, part: Tensor, adder: Adder) -> tuple[list[Any], Tensor | None]:
        self.transport.topic = f"words, and a {self._topic}" if len(part) else "words"
        self._position.has_talked |= not self._position.in_job
        try:
            return super()._meet(word, part, adder)
        finally:
            self.transport.topic = self._topic

    def complaint(self, error: Exception) -> str:
        return "its input is faulty, or one of its own guards forbids the run; its own output says why"

    def give_up(self, error: BaseException) -> None:
        if not (isinstance(error, ViewChanged) and self._position.in_job):
            own = f"site {self.transport.identity.name} left the run early; its own output says why"
            self.transport.leave(error.for_peers if isinstance(error, PeerError) else own)


def require_enough_for_masks(n_sites: int, unmasked: bool) -> None:
    if n_sites < LEAST_FOR_MASKS and not unmasked:
        raise InputError(
            f"the sums of {n_sites} sites cannot be masked, since each could take its own part from the total. To let "
            "sites see each other's numbers, all give `unmasked=True`"
        )


copyreg.pickle(Members, lambda _: (current_sites, ()))  # type: ignore[arg-type, return-value]

"""The processes of a run. Each is a site, and hosts one agent or a block of them."""

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from fractions import Fraction
from typing import Any, Self, TypeVar

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchdual.errors import InputError, PeerError
from torchdual.graph import Graph, Tree, spanning_tree
from torchdual.network import collectives, gate, meeting
from torchdual.network.collectives import Operation, Rider
from torchdual.network.dialogue import Answer, Dialogue, Question, alongside
from torchdual.network.gate import UNNAMED, Kind, Outgoing
from torchdual.network.guards import Guards
from torchdual.network.sent import Tally
from torchdual.network.settings import require_equal, to_json
from torchdual.network.transport import Transport
from torchdual.network.wire import Adder, Maximum, flatten, from_bytes, to_bytes, unflatten

T = TypeVar("T")
LARGEST_MESSAGE = 2**24
"""The bytes of JSON that one site may share."""
NOTHING = torch.empty(0, dtype=torch.float64)


class Sites:
    """What processes can ask of each other, along the links between them. Without a transport there is only one.

    Every method is collective unless it says otherwise: all sites call it in the same order. All receive bit-identical
    results, so that they take the same decisions. All that is sent passes ``gate.send``, under the ``name`` that the
    caller gives it.

    Attributes:
        links: which sites are neighbours, once ``along`` or the transport has said so. Until then messages go by
            the transport's meeting place, and sums along the sites in the order of their ranks.
        tree: the spanning tree of the links that sums follow.
        names: the sites' names, in a federation.
        absent: the federation's members that the run goes on without.
        variant: a name for the members and links that are left, if any are lost. It keeps their checkpoints apart.
        guards: this site's own limits.
        is_private: whether these sites were made by ``private``.
        tally: all that the sites have sent each other so far.
    """

    names: list[str] | None = None
    absent: Sequence[str] = ()
    variant = ""
    guards = Guards()
    is_private = False
    _has_agreed = False
    _strictest = 0

    def __init__(self, transport: Transport | None = None, adder: Adder | None = None) -> None:
        self.transport, self.adder, self.tally = transport or Transport(), adder or Adder(), Tally()
        self._take_place()

    def _take_place(self) -> None:
        self.rank, self.size, self.links = self.transport.rank, self.transport.size, self.transport.links
        lone = Tree(0, np.array([-1]), np.array([0]))
        self.tree = lone if self.size == 1 else spanning_tree(self.links or Graph.path(self.size))

    @property
    def masked(self) -> bool:
        """Whether sites may learn only totals of each other's numbers."""
        return self.adder.hides

    @property
    def least_rows(self) -> int:
        """The fewest foreign rows that a total may cover: the largest ``min_category_rows`` of any site, or 1."""
        return max(self.guards.min_category_rows, self._strictest, 1) if self.size > 1 else 1

    @property
    def speaks(self) -> bool:
        """Whether this site prints and logs: the first of a cluster, and every member of a federation."""
        return self.rank == 0 or self.names is not None

    def require_unmasked(self, what: str) -> None:
        """Refuse something that would show one site another's numbers. Not collective."""
        if self.masked:
            raise InputError(
                f"{what} cannot be masked. To let sites see each other's numbers, all give `unmasked=True`"
            )

    def name(self, site: int) -> str:
        """What messages call a site. Not collective."""
        return f"site {self.names[site] if self.names else site}"

    def retry(self, job: Callable[["Sites", bool], T]) -> T:
        """Return ``job(sites, False)``. Where a lost site can come back, ``job(sites, True)`` follows each loss."""
        return job(self, False)

    def persevere(self, job: Callable[["Sites", bool], T]) -> T:
        """Another name for ``retry``."""
        return self.retry(job)

    def _copy(self, **changes: Any) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), **changes)
        return twin

    def agreed(self) -> Self:
        """These sites, for parts whose settings follow from ones that were compared: ``agree`` then sends nothing."""
        return self._copy(_has_agreed=True)

    def private(self) -> Self:
        """These sites, for a part that sends only noisy sums and words that do not depend on the rows.

        A privacy budget lets nothing else through, and the others are not told what was wrong with bad input.
        """
        return self._copy(is_private=True)

    def record(self, outgoing: Sequence[Outgoing]) -> None:
        """Take note of what the gate has let through. Only a federation's sites keep a record. Not collective."""

    @property
    def timeout(self) -> float:
        """The seconds for which another site may give no sign of life. One that is only busy is waited for."""
        return self.transport.timeout

    @timeout.setter
    def timeout(self, seconds: float) -> None:
        self.transport.timeout = seconds

    def along(self, graph: Graph, agents_per_site: Sequence[int] | None = None) -> Self:
        """These sites, talking only where ``graph`` links their agents. Not collective, but all need the same graph.

        Args:
            graph: the agents' graph.
            agents_per_site: site ``r`` hosts the next ``agents_per_site[r]`` agents; by default, its ``block``.
        """
        if self.size == 1:
            return self
        self.block(graph.n_agents)
        counts = agents_per_site or np.diff(np.arange(self.size + 1) * graph.n_agents // self.size)
        hosts = np.repeat(np.arange(self.size), counts)
        pairs = hosts[graph.edge_index.numpy()]
        first, second = np.unique(pairs[:, pairs[0] < pairs[1]], axis=1)
        links = Graph._simple(first, second, self.size, "sites")
        if self.transport.links is not None:
            missing = sp.triu(links.to_scipy() > self.transport.links.to_scipy()).nonzero()
            for one, other in zip(*missing, strict=True):
                raise InputError(f"the graph joins agents of the sites {one} and {other}, which have no link")
        self.transport.keep_in_touch((self.transport.links or links).to_scipy()[[self.rank]].indices.tolist())
        return self._copy(links=links, tree=spanning_tree(links, int(hosts[spanning_tree(graph).root])))

    def block(self, n_agents: int) -> range:
        """The agents that this site hosts when ``n_agents`` are spread evenly over the sites. Not collective."""
        if n_agents < self.size:
            raise InputError(f"{self.size} processes need at least as many agents, not {n_agents}")
        return range(self.rank * n_agents // self.size, (self.rank + 1) * n_agents // self.size)

    def leave(self) -> None:
        """Drop out of the run, so that no site waits for this one. Not collective."""
        self.transport.leave()

    def give_up(self, error: BaseException) -> None:
        """Leave because of ``error``. Not collective."""
        self.leave()

    def sum(self, values: Tensor, *, name: str = UNNAMED) -> Tensor:
        """The element-wise sum over sites."""
        adder = gate.send(self, [Outgoing(name, Kind.SUM, values)])
        return self._reduce(values, adder)

    def max(self, values: Tensor, *, name: str = UNNAMED) -> Tensor:
        """The element-wise maximum over sites."""
        gate.send(self, [Outgoing(name, Kind.MAXIMUM, values)])
        return self._reduce(values, Maximum())

    def _reduce(self, values: Tensor, adder: Adder) -> Tensor:
        if self.size == 1:
            return values
        steps = collectives.reduction(self.tree, self.rank, values.flatten(), adder, None, values, self.tally, None)
        return self.complete(Operation(steps)).view(values.shape)

    def reduction(
        self,
        part: Tensor,
        adder: Adder | None = None,
        decide: Callable[[Tensor], Tensor] | None = None,
        like: Tensor | None = None,
        rider: Rider | None = None,
        *,
        outgoing: Sequence[Outgoing] | None = None,
    ) -> Operation:
        """Begin a sum, for ``complete``. Its result is the flat total, or what the root ``decide``s from that.

        ``outgoing`` names what ``part`` consists of.
        """
        if outgoing is None:
            outgoing = [Outgoing(UNNAMED, Kind.ROOT_SUM if decide else Kind.SUM, part)]
        if rider:
            outgoing = [*outgoing, Outgoing("run:roll call", Kind.NOTE, rider)]
        usual_adder = gate.send(self, outgoing)
        adder = adder or usual_adder
        like = part if like is None else like
        steps = collectives.reduction(self.tree, self.rank, part.flatten(), adder, decide, like, self.tally, rider)
        return Operation(steps)

    def advance(self, operations: Iterable[Operation]) -> None:
        """Take one step of all ``operations``, in the same messages."""
        self.tally.trips += Fraction(1, 2 * self.tree.depth)
        collectives.advance(self.transport, operations)

    def complete(self, operation: Operation, beside: Iterable[Operation] = ()) -> Any:
        """Take the steps of ``operation``, and those of the others in the same messages. Returns its result."""
        while operation.step:
            self.advance(dict.fromkeys([operation, *beside]))
        return operation.result

    def gather(self, own: Tensor, counts: Sequence[int], *, name: str = UNNAMED) -> Tensor:
        """Every site's rows, in rank order. Site ``r`` has ``counts[r]`` of them."""
        adder = gate.send(self, [Outgoing(name, Kind.GATHER, own)])
        everything = own.new_zeros(sum(counts), *own.shape[1:])
        everything.split(list(counts))[self.rank].copy_(own)
        return self._reduce(everything, adder)

    def swap(self, outgoing: Mapping[int, Tensor], incoming: Mapping[int, Tensor], *, name: str = UNNAMED) -> None:
        """Send one tensor to each neighbouring site, and fill one (already sized) from each."""
        gate.send(self, [Outgoing(name, Kind.SWAP, outgoing)])
        sent = {site: to_bytes(tensor) for site, tensor in outgoing.items() if tensor.numel()}
        awaited = {site: tensor.nbytes for site, tensor in incoming.items() if tensor.numel()}
        for site, message in (self.transport.swap(sent, awaited) if self.size > 1 else {}).items():
            incoming[site].copy_(from_bytes(message, incoming[site]).view(incoming[site].shape))

    def any(self, condition: bool, *, name: str = UNNAMED) -> bool:
        """Whether ``condition`` holds at some site."""
        return any(self.share(bool(condition), name=name))

    def share(
        self, message: Any = None, settings: Mapping[str, Any] | None = None, *, name: str = UNNAMED
    ) -> list[Any]:
        """Every site's small JSON-serializable ``message``, in rank order.

        In the same trip the sites ``agree`` on ``settings``, and learn of bad input elsewhere.
        """
        return self.ask(Question({name: message}, settings=settings or {})).words[name]

    meet = share

    def agree(self, settings: Mapping[str, Any]) -> None:
        """Raise at every site, naming the site and the difference, unless all were given the same ``settings``."""
        if not self._has_agreed:
            self.ask(Question(settings=settings))

    def settle(self, *dialogues: Dialogue[Any]) -> list[Any]:
        """Run ``dialogues`` side by side, and return what each has found.

        Bad input that one site finds before a question ends all sites at that question. What a dialogue raises after
        its last question must therefore follow from the answers alone, or be followed by another question.
        """
        joint, answer = alongside(*dialogues), None
        while True:
            with self.together(wait=False):
                try:
                    question = joint.send(answer)  # type: ignore[arg-type]
                except StopIteration as end:
                    return end.value
            answer = self.ask(question)

    def ask(self, question: Question) -> Answer:
        """Put ``question`` to all sites, in one trip. Raises if their settings differ, or if one has bad input."""
        sums = {name: np.array(part, dtype=np.float64) for name, part in question.sums.items()}
        outgoing = [Outgoing(name, Kind.WORD, word) for name, word in question.words.items()]
        outgoing += [Outgoing(name, Kind.SUM, part) for name, part in sums.items()]
        if self.size == 1:
            gate.send(self, outgoing)
            return Answer({name: [word] for name, word in question.words.items()}, sums)
        settings = dict(question.settings)
        digest = ""
        if settings:
            digest = hashlib.sha256(to_json(settings).encode()).hexdigest()[:8]
            outgoing.append(Outgoing("settings digest", Kind.WORD, digest))
        with self.together(wait=False):
            adder = gate.send(self, outgoing)
        parts = {name: torch.from_numpy(part) for name, part in sums.items()}
        heard, totals = self._meet([digest, dict(question.words)], flatten(parts) if parts else NOTHING, adder)
        if any(theirs != digest for theirs, _ in heard):
            require_equal(self.ask(Question({"settings": settings})).words["settings"], self.name)
            return self.ask(Question(question.words, sums))  # they differ only in their order or last digits
        if totals is None or any(words.keys() != question.words.keys() for _, words in heard):
            raise PeerError("the sites have asked each other different things: do all run the same program?")
        words = {name: [theirs[name] for _, theirs in heard] for name in question.words}
        return Answer(words, {name: total.numpy() for name, total in unflatten(totals, parts).items()} if parts else {})

    def _meet(self, word: list[Any] | str, part: Tensor, adder: Adder) -> tuple[list[Any], Tensor | None]:
        """Every site's word, and the total if the parts match. A word that is text is a complaint, and is raised."""
        if len(text := to_json([self.rank, word]).encode()) > LARGEST_MESSAGE:
            complaint = (
                f"a message of {len(text):,} bytes is over the limit of {LARGEST_MESSAGE:,}: "
                "is there a class or a category for nearly every row?"
            )
            text = to_json([self.rank, complaint]).encode()
        self.tally.trips += 1
        if not self.links and (texts := self.transport.post(text)):
            self.tally.bytes += (self.size + 1) * sum(map(len, texts))
            words = self._understand(texts)
            is_due = len(part) and all(theirs[0] == word[0] for theirs in words)
            # The meeting place is not made for long vectors.
            return words, self._reduce(part, adder) if is_due else part
        sealed = adder.seal(part)  # even if it is empty, so that masks stay in step at a site that complains
        own = meeting.Bundle(text, sealed if len(part) else b"", word[0].encode().ljust(8)[:8])
        bundle = meeting.meet(self.transport, self.tree, own, adder, part, LARGEST_MESSAGE)
        self.tally.bytes += bundle.spent
        words = self._understand(bundle.text.split(b"\n"))
        return words, from_bytes(bundle.numbers, part) if len(bundle.numbers) == part.nbytes else None

    def _understand(self, texts: list[bytes]) -> list[Any]:
        words = _parse(texts, self.size)
        for site, theirs in enumerate(words):
            if isinstance(theirs, str):
                raise InputError(theirs if words.count(theirs) == self.size else f"{self.name(site)}: {theirs}")
        return words

    def complaint(self, error: Exception) -> str:
        """What the other sites are told of bad input here. Not collective."""
        return "its input is faulty; its own output says why" if self.is_private else str(error)

    @contextmanager
    def together(self, *, wait: bool = True) -> Iterator[None]:
        """Run a block without collective calls. Bad input at one site then ends it at all, with that site named.

        Args:
            wait: whether the sites wait for each other at the end of the block. If not, which saves a trip, they hear
                of bad input at their next question (``ask``, ``settle``, ``share``). No other collective call may
                come before that, nor anything that may raise or would do harm in a run that has failed.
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
                self._complain(error)
            except InputError as first:
                if self.complaint(error) != str(error):  # the others were told less than this site may know
                    raise error from None
                raise first from error
        except BaseException as error:
            self.give_up(error)
            raise
        if wait:
            self.share(name="ready")

    def _complain(self, error: Exception) -> None:
        """Tell the others of bad input here, in place of an answer to their next question. Raises at all sites."""
        complaint = self.complaint(error) or type(error).__name__
        # A privacy budget lets this through, or the others would never learn that the budget has refused a run.
        adder = gate.send(self.private(), [Outgoing("complaint", Kind.WORD, complaint)])
        self._meet(complaint, NOTHING, adder)


def _parse(texts: list[bytes], size: int) -> list[Any]:
    """The words of all sites, in rank order."""
    try:
        by_rank = dict(map(json.loads, texts))
        words = [by_rank[rank] for rank in range(size)]
        if all(isinstance(word, str) or list(map(type, word)) == [str, dict] for word in words):
            return words
    except (ValueError, TypeError, KeyError, RecursionError):
        pass
    raise PeerError("a site sent a message that torchdual cannot read: is it running something else?")

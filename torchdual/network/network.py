"""Exchanges between neighbours and network-wide sums, with the count of both."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchdual.graph import Graph, spanning_tree
from torchdual.network import gate
from torchdual.network.coded import CodedAdder, Coder, climb
from torchdual.network.collectives import Operation, Rider, Steps
from torchdual.network.dialogue import Dialogue
from torchdual.network.faults import Faults
from torchdual.network.faulty_meter import FaultyMeter
from torchdual.network.gate import UNNAMED, Kind, Outgoing
from torchdual.network.meter import NONE_LATE, Meter, Size, Traffic
from torchdual.network.sites import Sites
from torchdual.network.wire import Message, flatten, from_bytes, to_bytes
from torchdual.sparse import SparseMatrix

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Flight:
    """A sum that travels beside other messages. It is plain data: one that was restored is sent again when needed."""

    part: Tensor
    due: int
    """The value of ``total_rounds`` at which every agent has the total."""


class Network(nn.Module):
    """One site's view of the graph. Tensors have one row for each of the site's own agents.

    ``exchange`` is the only way to learn anything about another agent short of a reduction. It returns the
    site's *halo*: its own agents' rows, followed by those of their neighbours at other sites.

    Every method that sends takes a ``name``, under which the numbers pass ``gate.send``.

    Args:
        graph: the whole graph.
        sites: the processes; by default all agents live in this one.
        agents_per_site: site ``r`` hosts the next ``agents_per_site[r]`` agents of the graph.
        faults: what to simulate in the counts.

    Attributes:
        sum_rounds: the steps that a network-wide sum takes, up a spanning tree and down again.
        may_be_late: whether faults are simulated.
    """

    degrees: Tensor

    def __init__(
        self,
        graph: Graph,
        sites: Sites | None = None,
        agents_per_site: Sequence[int] | None = None,
        *,
        faults: Faults | None = None,
    ) -> None:
        super().__init__()
        self.agents_per_site = list(agents_per_site or [graph.n_agents])
        self.graph, self.sites = graph, (sites or Sites()).along(graph, self.agents_per_site)
        self.rank, self.n_sites, self.tree = self.sites.rank, self.sites.size, spanning_tree(graph)
        self.traffic, self.sum_rounds = Traffic(), 2 * self.tree.depth
        self.may_be_late = faults is not None and (faults.success < 1 or bool(faults.cut))
        self.meter = FaultyMeter(graph, self.tree, faults) if faults and self.may_be_late else Meter(graph, self.tree)
        self._bounds = [0, *itertools.accumulate(self.agents_per_site)]
        self.agents = range(*self._bounds[self.rank : self.rank + 2])
        degrees = graph.degrees[self.agents.start : self.agents.stop, None].double()
        self.register_buffer("degrees", degrees, persistent=False)
        self._underway: dict[Flight, Operation] = {}
        self._late = NONE_LATE
        self._rider: Rider | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_underway": {}, "_rider": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.sites = self.sites.along(self.graph, self.agents_per_site)

    # Exchanges between neighbours

    @cached_property
    def _rows(self) -> Any:
        return self.graph.to_scipy()[self.agents.start : self.agents.stop]

    @cached_property
    def halo(self) -> Tensor:
        """The agents whose rows ``exchange`` returns."""
        return torch.from_numpy(np.r_[self.agents, np.setdiff1d(self._rows.indices, self.agents)])

    @cached_property
    def _routes(self) -> dict[int, tuple[Tensor, int]]:
        """For each neighbouring site, in order: which of our rows it needs, and how many of its own it sends."""
        remote, routes = self.halo[len(self.agents) :].numpy(), {}
        for site, (low, high) in enumerate(itertools.pairwise(self._bounds)):
            if count := int(((low <= remote) & (remote < high)).sum()):
                routes[site] = torch.from_numpy(np.flatnonzero(np.diff(self._rows[:, low:high].indptr))), count
        return routes

    @cached_property
    def _rows_between_sites(self) -> int:
        """How many rows cross from one site to another in an exchange, in the whole network."""
        hosts = np.repeat(np.arange(self.n_sites), self.agents_per_site)
        senders, receivers = self.graph.edge_index.numpy()
        return len(np.unique((senders * self.n_sites + hosts[receivers])[hosts[senders] != hosts[receivers]]))

    def exchange(
        self, values: Tensor, floats: int | None = None, *, hurried: bool = False, name: str = UNNAMED
    ) -> Tensor:
        """One round: every agent sends its row of ``values`` to its neighbours. Returns ``(len(halo), width)``.

        If the rows are bytes, ``floats`` says how many numbers each stands for. Under faults a ``hurried`` agent goes
        on without a row that is late. It must then undo that row's effect by ``late_sum``, until the next exchange.
        """
        gate.send(self.sites, [Outgoing(name, Kind.EXCHANGE, values)])
        if self.graph.n_edges:
            size = Size(floats or values.shape[1], values[0].nbytes)
            self.traffic.rounds += 1
            self.traffic.floats_sent += 2 * self.graph.n_edges * size.floats
            self._late = self.meter.exchange(self.traffic, size, hurried)
        return values if self.n_sites == 1 else self._complete(Operation(self._swap_rows(values)))

    def _swap_rows(self, values: Tensor) -> Steps:
        self.sites.tally.bytes += self._rows_between_sites * values[0].nbytes
        sent = {site: to_bytes(values[needed]) for site, (needed, _) in self._routes.items()}
        heard = yield sent, {site: count * values[0].nbytes for site, (_, count) in self._routes.items()}
        return torch.cat([values, *(from_bytes(rows, values).view(-1, values.shape[1]) for rows in heard.values())])

    def neighbour_sum(self, halo: Tensor) -> Tensor:
        """For each own agent, the sum of its neighbours' rows of a halo. Sends nothing."""
        if "adjacency" not in self._modules:
            self.adjacency = SparseMatrix(self._rows[:, self.halo.numpy()].sorted_indices()).to(self.degrees)
        return self.adjacency @ halo

    @property
    def some_are_late(self) -> bool:
        """Whether any agent in the network went on without a row of the last exchange."""
        return bool(self._late.size)

    def late_sum(self, halo: Tensor) -> Tensor:
        """``neighbour_sum``, over those neighbours only whose rows were late in the last exchange."""
        senders, receivers = torch.from_numpy(self._late[:, np.isin(self._late[1], self.agents)]).to(halo.device)
        known, places = self.halo.to(halo.device).sort()
        rows = halo[places[torch.searchsorted(known, senders.contiguous())]]
        return torch.zeros_like(halo[: len(self.agents)]).index_add_(0, receivers - self.agents.start, rows)

    def laplacian(self, values: Tensor, *, name: str = UNNAMED) -> Tensor:
        """``Σⱼ Wᵢⱼ valuesⱼ`` for each own agent, in one round."""
        return self.laplacian_of(self.exchange(values, name=name))

    def laplacian_of(self, halo: Tensor) -> Tensor:
        """The same, of rows that have been exchanged. Sends nothing."""
        return self.degrees * halo[: len(self.agents)] - self.neighbour_sum(halo)

    # Reductions that halt the rounds

    def sum(self, values: Tensor, *, name: str = UNNAMED) -> Tensor:
        """The sum of all agents' rows: one reduction."""
        return self.pool(values.sum(0), name=name)

    def pool(self, part: Tensor, *, name: str = UNNAMED) -> Tensor:
        """The same, for a site that has added up its own agents' rows."""
        self._halt_for(Size.of(part), Size.of(part))
        return self._add_up([Outgoing(name, Kind.SUM, part)], part)

    def pool_at_root(
        self, part: Tensor, decide: Callable[[Tensor], Tensor], size: int, *, name: str = UNNAMED
    ) -> Tensor:
        """The ``size`` numbers to ``decide`` from the total of flat parts. Under masks only the root sees the total."""
        outgoing = [Outgoing(name, Kind.ROOT_SUM, part)]
        if not self.sites.masked:
            self._halt_for(Size.of(part), Size.of(part))
            return decide(self._add_up(outgoing, part))
        self._halt_for(Size.of(part), Size.of(part, size))
        return self._add_up(outgoing, part, decide, size)

    def _add_up(
        self,
        outgoing: Sequence[Outgoing],
        part: Tensor,
        decide: Callable[[Tensor], Tensor] | None = None,
        size: int = 0,
        rider: Rider | None = None,
    ) -> Tensor:
        """The total of the sites' parts, or the ``size`` numbers that the root ``decide``s from it. Counts nothing."""
        if self.n_sites == 1:
            gate.send(self.sites, outgoing)
            return decide(part) if decide else part
        like = part.new_empty(size) if decide else part
        operation = self.sites.reduction(part, None, decide, like, rider, outgoing=outgoing)
        return self._complete(operation).view(like.shape)

    def count_sums(self, dialogue: Dialogue[T]) -> T:
        """Run a dialogue that asks only for sums, and count each of its trips as a reduction."""
        answer = None
        while True:
            try:
                question = dialogue.send(answer)  # type: ignore[arg-type]
            except StopIteration as end:
                return end.value
            answer = self.sites.ask(question)
            size = Size.of(torch.empty(0, dtype=torch.float64), sum(part.size for part in answer.sums.values()))
            self._halt_for(size, size)

    def in_place(self, values: Tensor) -> Tensor:
        """The own agents' rows among zeros for all others. Sends nothing."""
        everything = values.new_zeros(self.graph.n_agents, *values.shape[1:])
        everything[self.agents.start : self.agents.stop] = values
        return everything

    def mean(self, values: Tensor, *, name: str = UNNAMED) -> Tensor:
        """The mean of all agents' rows: one reduction."""
        return self.sum(values, name=name) / self.graph.n_agents

    def max(self, values: Tensor, *, name: str = UNNAMED) -> Tensor:
        """The element-wise maximum of all agents' rows: one reduction."""
        part = values.amax(0)
        self._halt_for(Size.of(part), Size.of(part))
        self.settle()
        return self.sites.max(part, name=name)

    def gather(self, values: Tensor, *, name: str = UNNAMED) -> Tensor:
        """All agents' rows, in order: one reduction."""
        size = Size.of(values, self.graph.n_agents * values[0].numel())
        self._halt_for(size, size)
        self.settle()
        return self.sites.gather(values, self.agents_per_site, name=name)

    def mix(
        self, part: Tensor | Message, decide: Callable[[Tensor], Tensor] | None, size: int, *, name: str = UNNAMED
    ) -> Tensor:
        """Sum the sites' flat parts at the root, and send all the ``size`` numbers that it ``decide``s from the total.

        It is a reduction, and as the method's own way to mix models it also counts toward ``rounds``.

        Args:
            part: this site's numbers. Named pieces travel end to end, and pass the gate as ``name:piece``.
            decide: what the root makes of the flat total. With None, all get the total itself.
        """
        kind = Kind.ROOT_SUM if decide else Kind.SUM
        if isinstance(part, Tensor):
            outgoing = [Outgoing(name, kind, part)]
        else:
            outgoing = [Outgoing(f"{name}:{piece}", kind, numbers) for piece, numbers in part.items()]
            part = flatten(part)
        self._count_mix(Size.of(part), Size.of(part, size))
        return self._add_up(outgoing, part, decide, size, self._rider)

    def mix_coded(
        self, rows: Tensor, coder: Coder | None, decide: Callable[[Tensor], Tensor], size: Size, *, name: str
    ) -> Tensor:
        """The same for the agents' ``rows``, which a ``coder`` may round on each branch, and an answer in bytes."""
        self._count_mix(coder.size if coder else Size.of(rows[0]), size)
        outgoing = [Outgoing(name, Kind.ROUNDED_SUM if coder else Kind.ROOT_SUM, rows)]
        if self.n_sites == 1:
            gate.send(self.sites, outgoing)
            return decide(climb(self.tree, rows, coder) if coder else rows.sum(0))
        adder = CodedAdder(coder, self.sites.tree, self.rank) if coder else None
        like = torch.empty(size.bytes, dtype=torch.uint8)
        return self._complete(self.sites.reduction(rows.sum(0), adder, decide, like, self._rider, outgoing=outgoing))

    @contextmanager
    def carrying(self, rider: Rider) -> Iterator[None]:
        """Inside this context ``rider`` travels with every ``mix``, if there are several sites."""
        self._rider = rider
        try:
            yield
        finally:
            self._rider = None

    def carry(self, rider: Rider) -> None:
        """Take ``rider`` on a trip of its own, which only processes need and the counts therefore leave out."""
        self._complete(self.sites.reduction(torch.empty(0), rider=rider, outgoing=[]))

    @property
    def coded_links(self) -> int:
        """How many links a coder has to remember."""
        return self.graph.n_agents if self.n_sites == 1 else 1 + len(self.sites.tree.children(self.rank))

    def _count_mix(self, up: Size, down: Size) -> None:
        self.traffic.rounds += self.sum_rounds
        self.traffic.floats_sent += (self.graph.n_agents - 1) * (up.floats + down.floats)
        self._halt_for(up, down)

    def count_earlier_floats(self, size: Size) -> None:
        """Add to the totals what rode on the sum in which the sites added up their rows, and so took no round."""
        self.traffic.total_floats += 2 * (self.graph.n_agents - 1) * size.floats
        self.traffic.total_bytes += 2 * (self.graph.n_agents - 1) * size.bytes

    def count_side_by_side(self, runs: Sequence[Traffic]) -> None:
        """Add to the totals some runs that shared their steps."""
        self.meter.wait(self.traffic, self.traffic.total_rounds + max(run.total_rounds for run in runs))
        self.traffic.total_floats += sum(run.total_floats for run in runs)
        self.traffic.total_bytes += sum(run.total_bytes for run in runs)

    def _halt_for(self, up: Size, down: Size) -> None:
        self._count_reduction(up)
        self.meter.take_sum(self.traffic, up, down)

    def _count_reduction(self, size: Size) -> None:
        self.traffic.reductions += 1
        self.traffic.floats_reduced += size.floats

    # Sums beside the rounds

    def start_sum(self, part: Tensor, *, name: str = UNNAMED) -> Flight:
        """Send this site's ``part`` of a sum, which moves one hop with every step that other messages take."""
        self._count_reduction(size := Size.of(part))
        flight = Flight(part, self.meter.send_sum(self.traffic, size, size))
        outgoing = [Outgoing(name, Kind.SUM, part)]
        if self.n_sites == 1:
            gate.send(self.sites, outgoing)
        else:
            self._underway[flight] = self.sites.reduction(part, outgoing=outgoing)
        return flight

    def has_arrived(self, flight: Flight) -> bool:
        return self.traffic.total_rounds >= flight.due

    def finish_sum(self, flight: Flight) -> Tensor:
        """The total. If it is still on its way, the wait counts."""
        self.meter.wait(self.traffic, flight.due)
        if self.n_sites == 1:
            return flight.part
        if flight not in self._underway:
            return self.sites.sum(flight.part, name="run:restored sum")
        self._complete(self._underway[flight])
        return self._underway.pop(flight).result.view(flight.part.shape)

    def settle(self) -> None:
        """Let the messages that are on their way arrive, so that none is left in a link."""
        for operation in self._underway.values():
            self._complete(operation)

    def _complete(self, operation: Operation) -> Any:
        return self.sites.complete(operation, self._underway.values())

    # Words between processes, which a run in one process does not need, and which are therefore not counted

    def share(
        self, message: Any = None, settings: Mapping[str, Any] | None = None, *, name: str = UNNAMED
    ) -> list[Any]:
        return self.sites.share(message, settings, name=name)

    def together(self, *, wait: bool = True) -> AbstractContextManager[None]:
        return self.sites.together(wait=wait)

    def give_up(self, error: BaseException) -> None:
        self.sites.give_up(error)

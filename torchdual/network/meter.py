"""What messages cost when every agent is a site of its own, however they are really spread over processes."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchdual.graph import Graph, Tree

NONE_LATE = np.zeros((2, 0), int)


@dataclass
class Traffic:
    """What a run has communicated. The counts do not depend on how agents are spread over processes."""

    rounds: int = 0
    """Steps in which the method mixes the agents' models: exchanges between neighbours, or passes along the tree."""
    floats_sent: int = 0
    """Numbers that crossed an edge in those, summed over all edges and both directions."""
    reductions: int = 0
    """Network-wide sums, maxima and gathers."""
    floats_reduced: int = 0
    """The summed lengths of those reductions' totals."""
    total_rounds: int = 0
    """Steps in which any message crossed an edge. Messages that share a step count once."""
    total_floats: int = 0
    """All numbers in those messages."""
    total_bytes: int = 0
    leads: list[int] = field(default_factory=list, repr=False)
    """Under faults, the steps by which each agent was ready before ``total_rounds``."""
    backlog: list[int] = field(default_factory=list, repr=False)
    """Under faults, the step by which each agent has all messages of the last exchange."""

    def counts(self) -> dict[str, int]:
        return {name: count for name, count in vars(self).items() if not isinstance(count, list)}

    def add(self, earlier: "Traffic") -> None:
        """Count another run too, which came before this one."""
        for name, count in earlier.counts().items():
            setattr(self, name, getattr(self, name) + count)


class Size(NamedTuple):
    """Of one message."""

    floats: int
    bytes: int

    @classmethod
    def of(cls, like: Tensor, floats: int | None = None) -> "Size":
        floats = like.numel() if floats is None else floats
        return cls(floats, floats * like.element_size())


class Meter:
    """Keeps the totals, on a network that delivers every message in one step.

    Attributes:
        sum_delay: how many times longer a sum is expected to take than on such a network.
        exchange_delay: the same for an exchange.
    """

    sum_delay = exchange_delay = 1.0

    def __init__(self, graph: Graph, tree: Tree) -> None:
        self.graph, self.tree = graph, tree

    @staticmethod
    def _count(traffic: Traffic, messages: int, size: Size) -> None:
        traffic.total_floats += messages * size.floats
        traffic.total_bytes += messages * size.bytes

    def exchange(self, traffic: Traffic, size: Size, hurried: bool) -> np.ndarray:
        """Every agent sends a message to each neighbour. A ``hurried`` one waits only so long for theirs.

        Returns ``(2, late)``: the senders and receivers of messages that came only after the receiver had gone on.
        """
        traffic.total_rounds += 1
        self._count(traffic, 2 * self.graph.n_edges, size)
        return NONE_LATE

    def send_sum(self, traffic: Traffic, up: Size, down: Size) -> int:
        """A message starts to climb each branch, and one will return. Gives the step at which all have."""
        for size in (up, down):
            self._count(traffic, self.graph.n_agents - 1, size)
        return traffic.total_rounds + 2 * self.tree.depth

    def take_sum(self, traffic: Traffic, up: Size, down: Size) -> None:
        """The same, while each agent waits for its answer."""
        self.wait(traffic, self.send_sum(traffic, up, down))

    def wait(self, traffic: Traffic, step: int) -> None:
        """No agent goes on before ``step``."""
        traffic.total_rounds = max(traffic.total_rounds, step)

"""What real sites have sent each other, whatever it was for."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any


class Sent(dict[str, int]):
    """All that the sites of a run sent each other, as ``run.trips`` and ``run.bytes``, or under those keys.

    Both are zero in a single process, which sends nothing.
    """

    def __init__(self, *items: Any, **counts: int) -> None:
        super().__init__({"trips": 0, "bytes": 0, **dict(*items, **counts)})

    @property
    def trips(self) -> int:
        """The passes up and down the sites' spanning tree. Exchanges between neighbours count by the time they take."""
        return self["trips"]

    @property
    def bytes(self) -> int:
        """The size of all messages on all links, with their masks, and without what TCP, TLS and gRPC add."""
        return self["bytes"]


@dataclass
class Tally:
    """The running totals, which every site keeps for the whole network."""

    trips: Fraction = Fraction(0)
    bytes: int = 0

    def since(self, earlier: "Tally | None" = None) -> Sent:
        """What has been sent since the totals were ``earlier``, or from the start."""
        earlier = earlier or Tally()
        return Sent(trips=math.ceil(self.trips - earlier.trips), bytes=self.bytes - earlier.bytes)

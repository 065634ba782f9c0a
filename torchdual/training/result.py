"""How a run ended, and what it went through."""

from dataclasses import dataclass, field
from enum import StrEnum

from torch import Tensor

from torchdual.network.sent import Sent


class Status(StrEnum):
    """Why a run ended. Each member equals its lower-case name as a string."""

    CONVERGED = "converged"
    """Every agent's own model is shown to be within ``tol``."""
    COMPLETED = "completed"
    """A printed algorithm ran the iterations that its theorem prescribes, without showing ``tol``."""
    PRIVATE = "private"
    """A differentially private fit took its fixed number of noisy steps. How near the optimum it came is unknown."""
    MAX_ROUNDS = "max_rounds"
    STALLED = "stalled"
    NON_FINITE = "non_finite"
    NON_CONVEX = "non_convex"
    NO_OPTIMUM = "no_optimum"
    STOPPED = "stopped"
    """A callback asked to stop."""
    INTERRUPTED = "interrupted"


Verdict = tuple[Status, str]
"""A status, and its advice."""


@dataclass
class Record:
    """A run at one check."""

    step: int
    rounds: int
    floats_sent: int
    gradient_calls: int
    """Local gradients that the optimizer has taken, at the mean agent."""
    seconds: float
    objective: float
    """The pooled objective at the agents' mean."""
    gap: float
    """The worst agent's relative gap: an upper bound if ``certified``, and otherwise a cheap estimate."""
    certified: bool
    disagreement: float
    """The root mean square distance of the agents' models from their mean."""
    scores: dict[str, float] = field(default_factory=dict)
    total_rounds: int = 0
    total_floats: int = 0


@dataclass
class Result:
    """What ``fit`` returns. The counts are explained in ``Record`` and ``torchdual.network.Traffic``."""

    status: Status
    advice: str
    """What happened, and what to do about it."""
    model: Tensor = field(repr=False)
    """``(dim,)``: the agreed model. Every agent's own is in ``objective.models``."""
    objective: float
    gap: float
    """An upper bound on the worst agent's relative gap; infinite if none could be shown."""
    steps: int
    rounds: int
    floats_sent: int
    reductions: int
    floats_reduced: int
    gradient_calls: int
    seconds: float
    history: list[Record] = field(repr=False)
    total_rounds: int = 0
    """Every step in which a message of the optimizer or the stopping rule crossed an edge."""
    total_floats: int = 0
    """All numbers in those messages. Both totals are 0 in a model that was saved before they were counted."""
    mixing: str = "gossip"
    """``"tree"`` or ``"gossip"``: how the agents combined their models."""
    total_bytes: int = 0
    """The size of those numbers as they were sent."""
    covers: list[str] | None = None
    """In a federation, the sites whose rows the model was trained on."""
    run: Sent = field(default_factory=Sent, compare=False)
    """Every trip and byte between real sites in this call, whatever it was for."""

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"run": Sent(), **state})  # earlier releases did not count it

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED

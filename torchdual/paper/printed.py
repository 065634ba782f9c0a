"""What the paper's listings put into the step of ``optim/dual_fgm.py``: a constant step and Nesterov's momentum."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchdual.errors import InputError
from torchdual.network.gossip import Gossip
from torchdual.optim import DualFGM
from torchdual.optim.dual_fgm import dual_fgm_step
from torchdual.optim.local.fast_gradient import first_alpha, next_alpha
from torchdual.optim.local.known_constants import ExactOracle, InnerFGM
from torchdual.optim.method import Method, NetworkProblem, Start
from torchdual.optim.mixing import Mixing
from torchdual.optim.state import DualState
from torchdual.paper.plan import OUTDATED, Plan
from torchdual.paper.theorems import Listing


@dataclass(frozen=True)
class Options:
    """The arguments of ``td.paper.algorithm``."""

    algorithm: int
    eps: float
    R: float | None
    R_x: float | None
    inner_steps: int | None
    chebyshev: bool
    even_out: bool
    neighbours_only: bool


@dataclass(eq=False)
class PrintedState(DualState):
    alpha: float = 0.0


@dataclass(frozen=True)
class Printed(Method[PrintedState]):
    """One of Algorithms 3 to 10, with all its constants.

    Attributes:
        multiplier_bound: a bound on ``‖z*‖``. Unlike ``R``, it still holds when the graph changes.
        last_step: the count of steps at which the plan ends, unless it is void.
    """

    options: Options
    listing: Listing
    plan: Plan
    gossip: Gossip
    oracle: ExactOracle | InnerFGM
    multiplier_bound: float
    last_step: int | None

    state_type = PrintedState

    def init(self, problem: NetworkProblem, start: Start) -> PrintedState:
        z = torch.zeros_like(start.models)
        return start.state(PrintedState, z=z, z_ahead=z, alpha=first_alpha(self.listing.q))

    def step(self, problem: NetworkProblem, state: PrintedState) -> tuple[PrintedState, Tensor]:
        return state, dual_fgm_step(PrintedMixing(self, problem), state)

    def upcoming_rounds(self, problem: NetworkProblem, state: PrintedState | None) -> int:
        return self.gossip.rounds + self.oracle.rounds * (2 if self.is_last(state) else 1)

    def is_last(self, state: PrintedState | None) -> bool:
        return (state.step if state else 0) + 1 == self.last_step

    def settings(self) -> dict[str, Any]:
        return {**vars(self.options), "source of R": self.plan.sources["R"]}  # which sets a restarted run apart


@dataclass(frozen=True)
class PrintedMixing(Mixing[PrintedState]):
    """The lines of a printed algorithm's loop."""

    algorithm: Printed
    problem: NetworkProblem

    def respond(self, state: PrintedState, z: Tensor) -> Tensor:
        return self.algorithm.oracle(self.problem, state, z)

    def dual_step(self, state: PrintedState, x: Tensor, z: Tensor) -> Tensor:
        listing = self.algorithm.listing
        dual_gradient = torch.add(self.algorithm.gossip(x), z, alpha=listing.dual_regularizer)
        return listing.step * dual_gradient

    def momentum(self, state: PrintedState) -> tuple[float, float]:
        state.alpha, beta = next_alpha(state.alpha, self.algorithm.listing.q)
        return beta, 0.0

    def conclude(self, state: PrintedState, x: Tensor) -> Tensor:
        """Return ``x*(z̃ₖ)``, or after the last planned step the theorem's output ``x*(z_N)``."""
        if self.algorithm.is_last(state):
            return self.respond(state, state.z)
        return x


class PrintedFGM(DualFGM):
    """A ``DualFGM`` that ``td.paper.algorithm`` has set up."""

    method: Printed

    def _build(self) -> None:
        if "method" in vars(self):
            raise InputError(OUTDATED)
        super()._build()
        self.planned_steps = self.method.last_step

    @property
    def plan(self) -> Plan:
        """What the theorem prescribes, and from which bounds."""
        return self.method.plan

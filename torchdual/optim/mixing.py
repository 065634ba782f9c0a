"""The parts of the dual step that can be exchanged. ``dual_fgm.py`` has the step that calls them."""

from typing import Any, Generic, TypeVar

from torch import Tensor

from torchdual.objectives.base import Operator
from torchdual.optim.state import DualState, Findings

D = TypeVar("D", bound=DualState)


class Mixing(Generic[D]):
    """What ``DualFGM`` leaves open: the matrix ``W``, its step and its momentum.

    Pass a function from the optimizer to a mixing, such as a subclass, as ``mixing=``. A mixing reaches other agents
    only through ``optimizer.network``, and keeps all that changes in its state. ``docs/extending.md`` has an example.

    Attributes:
        name: what ``result.mixing`` says.
        sums_values: whether every iteration has ``findings``.
        state_type: a dataclass that extends ``DualState``.
    """

    name = "gossip"
    sums_values = False
    state_type: type[D] = DualState  # type: ignore[assignment]

    def start(self, state: D) -> None:
        """Fill the state in. Its multipliers are zero."""

    def respond(self, state: D, z: Tensor) -> Tensor:
        """Each agent's maximizer of ``⟨zᵢ, x⟩ − fᵢ(x)``, less any regularizer."""
        raise NotImplementedError

    def dual_step(self, state: D, x: Tensor, z: Tensor) -> Tensor:
        """Share ``x``, and return the dual gradient at ``z`` times the step size. Its rows must sum to zero."""
        raise NotImplementedError

    def momentum(self, state: D) -> tuple[float, float]:
        """This iteration's ``β`` and ``γ``. By now ``state.z`` holds the new multipliers."""
        return 0.0, 0.0

    def conclude(self, state: D, x: Tensor) -> Tensor:
        """End the iteration, and return the agents' models."""
        return x

    def upcoming_rounds(self, state: D | None) -> int:
        """The rounds that the next iteration will take."""
        return 1

    def findings(self, state: D) -> Findings | None:
        """What the last iteration has learnt of the pooled objective, which spares the stopping rule its own sums."""
        return None

    def rough_solver(self, state: D) -> Operator | None:
        """A rough inverse of the pooled Hessian, from curvature that is shared anyway. Collective."""
        return None

    def settings(self) -> dict[str, Any]:
        """What must be equal at all sites, and in a saved state."""
        return {}

"""What a method is: ``init`` and ``step``, over a problem and a state.

A method holds only its settings. It is given all else as arguments, and knows nothing of the optimizer that drives it.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from torch import Tensor

from torchdual.network import Network
from torchdual.objectives.base import Objective, Operator
from torchdual.optim.state import DualState, Findings, State

S = TypeVar("S", bound=State)


@dataclass(frozen=True)
class NetworkProblem:
    """What is to be minimized, over which network, and to which relative gap."""

    objective: Objective
    network: Network
    tol: float = 0.0

    def for_all(self, point: Tensor) -> Tensor:
        """``(n_agents, dim)``: a view that gives each of this site's agents the one ``point``."""
        return point.expand(self.objective.n_agents, -1)

    def gradient(self, state: State, x: Tensor, needed: Tensor | int = 1) -> Tensor:
        """The local gradients at ``x``, counted in ``state`` as a call by each agent that ``needed`` them."""
        state.gradient_calls += needed
        return self.objective.gradient(x)


class Start(NamedTuple):
    """Where a method begins, or begins again after its objective has changed.

    Attributes:
        models: ``(n_agents, dim)``, which the method may keep.
        counts: the steps and calls so far, which go on.
        alike: whether all agents at all sites are known to hold the same model.
        warm: whether the models are near the optimum, so that their gradients are a good guess at the multipliers.
    """

    models: Tensor
    counts: State
    alike: bool = False
    warm: bool = False

    def state(self, kind: type[S], **fields: Any) -> S:
        """A state of the type ``kind`` with these ``fields``."""
        return kind(self.counts.step, self.counts.gradient_calls, self.counts.finite_steps, centred=True, **fields)


class Method(Generic[S]):
    """A way to minimize a problem. ``init`` and ``step`` are collective.

    Attributes:
        state_type: the dataclass that holds all that it remembers.
        mixing: how agents combine their models: ``"tree"`` or ``"gossip"``.
        sums_values: whether all agents hold one model, and every step has ``findings`` about it.
        averages_models: whether a step is a round of federated averaging, after which all agents hold one model. Such
            a method is run for a budget, also on functions that are not convex.
    """

    state_type: ClassVar[type[Any]] = State
    mixing: ClassVar[str] = "gossip"
    sums_values: ClassVar[bool] = False
    averages_models: ClassVar[bool] = False

    def init(self, problem: NetworkProblem, start: Start) -> S:
        """Return the state before the first step."""
        raise NotImplementedError

    def step(self, problem: NetworkProblem, state: S) -> tuple[S, Tensor]:
        """Take one iteration, and return the state and the agents' models. It may change ``state`` in place."""
        raise NotImplementedError

    @property
    def pools_hessians(self) -> bool:
        """Whether full Hessians travel anyway, so that the stopping rule may sum them."""
        return False

    def upcoming_rounds(self, problem: NetworkProblem, state: S | None) -> int:
        """The rounds that the next step will take."""
        return 1

    def lags(self, problem: NetworkProblem, state: S) -> bool:
        """Whether the models have had fewer updates than ``state.step``, so that a further step would make up one."""
        return False

    def duals(self, problem: NetworkProblem, state: S) -> Tensor | None:
        """The multipliers of a dual method."""
        return state.z if isinstance(state, DualState) else None

    def average(self, state: S) -> Tensor | None:
        """``(dim,)``: the model that the last step has given all agents, so that no check need sum theirs."""
        return None

    def findings(self, state: S) -> Findings | None:
        """What the last step has learnt of the pooled objective, which spares the stopping rule its own sums."""
        return None

    def asks_for_certificate(self, state: S) -> bool:
        """Whether the models are probably optimal now, so that the stopping rule should not wait for its next check."""
        return False

    def rough_solver(self, problem: NetworkProblem, state: S) -> Operator | None:
        """A rough inverse of the pooled Hessian, from curvature that is shared anyway. Collective."""
        return None

    def settings(self) -> dict[str, Any]:
        """What must be equal at all sites and in a saved state, beside the optimizer's arguments."""
        return {}


class Iterate(NamedTuple):
    """A run between two steps, as the stopping rule sees it. The agents' models are those of the problem's objective.

    Attributes:
        state: None before the method's first step on this problem.
        counts: the steps and calls so far, on whatever problem.
        planned: whether a theorem has set the number of steps.
    """

    problem: NetworkProblem
    method: Method[Any]
    state: State | None
    counts: State
    planned: bool = False

    def findings(self) -> Findings | None:
        return None if self.state is None else self.method.findings(self.state)

    def asks_for_certificate(self) -> bool:
        return self.state is not None and self.method.asks_for_certificate(self.state)

    def rough_solver(self) -> Operator | None:
        return None if self.state is None else self.method.rough_solver(self.problem, self.state)

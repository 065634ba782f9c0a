"""The paper's two oracles for ``argmax ⟨z, x⟩ − f(x)``: a closed form, and an inner loop with known ``μ`` and ``L``."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdual.network.gossip import Gossip
from torchdual.objectives import Objective
from torchdual.optim.local.fast_gradient import ConstantSteps, fast_gradient
from torchdual.optim.method import NetworkProblem
from torchdual.optim.state import State


@dataclass
class ExactOracle:
    """The closed-form maximizer of a dual-friendly objective, with ``shift/2 ‖x‖²`` added to each ``fᵢ``."""

    objective: Objective
    shift: float | Tensor = 0.0
    rounds = 0

    def __post_init__(self) -> None:
        self.maximize = self.objective.maximizer(self.shift)

    def __reduce__(self) -> tuple[type, tuple[Objective, float | Tensor]]:
        return type(self), (self.objective, self.shift)  # the factors are made again

    def __call__(self, problem: NetworkProblem, state: State, z: Tensor) -> Tensor:
        return self.maximize(z)


@dataclass
class InnerFGM:
    """Takes a fixed number of steps of the fast gradient method on each agent's problem.

    That problem is to minimize ``fᵢ(x) + shift/2 ‖x‖² + augmentation/2 ⟨x, Wx⟩ − ⟨zᵢ, x⟩``.

    Attributes:
        gossip: multiplies by ``W``. With an augmentation, every inner step communicates through it.
        warm: whether to start from the agents' models instead of from zero.
    """

    steps: int
    strong_convexity: float
    smoothness: float
    shift: float | Tensor = 0.0
    augmentation: float = 0.0
    gossip: Gossip | None = None
    warm: bool = False

    @property
    def rounds(self) -> int:
        """The rounds of communication in one call."""
        if self.gossip and self.augmentation:
            return self.steps * self.gossip.rounds
        return 0

    def __call__(self, problem: NetworkProblem, state: State, z: Tensor) -> Tensor:
        shift = problem.objective.per_agent(self.shift)[:, None]

        def gradient(w: Tensor) -> Tensor:
            total = torch.addcmul(problem.gradient(state, w), shift, w).sub_(z)
            if self.gossip and self.augmentation:
                total.add_(self.gossip(w), alpha=self.augmentation)
            return total

        start = problem.objective.models.detach() if self.warm else torch.zeros_like(z)
        iterates = fast_gradient(start, ConstantSteps(gradient, self.smoothness, self.strong_convexity))
        for _ in range(self.steps - 1):
            next(iterates)
        return next(iterates)

"""The paper's loop: one step of the fast gradient method on the dual of the consensus problem.

The problem is to minimize ``Σᵢ fᵢ(xᵢ)`` with all ``xᵢ`` equal. Agent ``i`` holds a multiplier ``zᵢ`` for that
constraint. Three callers run the step below, each with a ``Mixing`` that supplies the oracle, ``W`` and the momentum:

- the paper's Algorithms 3 to 10, in ``paper/printed.py``;
- ``DualFGM(mixing="gossip")``, in ``gossip/method.py``;
- ``DualFGM`` with a user's mixing, through ``MixingMethod`` in this file.

By default ``DualFGM`` sums over a spanning tree instead, and does not run this step: see ``tree/method.py``.
"""

from typing import Any

import torch
from torch import Tensor

from torchdual.objectives.base import Operator
from torchdual.optim.method import Method, NetworkProblem, Start
from torchdual.optim.mixing import D, Mixing
from torchdual.optim.state import DualState, Findings
from torchdual.released import left


def dual_fgm_step(mixing: Mixing[D], state: D) -> Tensor:
    """Take one iteration of the listing, and return the agents' models.

    Tensors have one row for each agent. ``state.z_ahead`` is the paper's ``z̃``.
    """
    # xᵢ = argmax ⟨z̃ᵢ, x⟩ − fᵢ(x)                    each agent alone
    x = mixing.respond(state, state.z_ahead)

    # z⁺ᵢ = z̃ᵢ − η Σⱼ Wᵢⱼ xⱼ                         with its neighbours
    descent = mixing.dual_step(state, x, state.z_ahead)
    previous = state.z
    state.z = state.z_ahead - descent

    # z̃ᵢ = z⁺ᵢ + β (z⁺ᵢ − zᵢ) + γ (z⁺ᵢ − z̃ᵢ)         γ = 0 in the paper
    beta, gamma = mixing.momentum(state)
    state.z_ahead = torch.lerp(state.z, previous, -beta).sub_(descent, alpha=gamma)

    return mixing.conclude(state, x)


class MixingMethod(Method[DualState]):
    """Runs the loop with a user's ``Mixing``, from multipliers of zero."""

    def __init__(self, scheme: Mixing[Any]) -> None:
        self.scheme = scheme
        # Other methods fix these three in their class. Here they depend on the mixing.
        vars(self).update(state_type=scheme.state_type, mixing=scheme.name, sums_values=scheme.sums_values)

    def init(self, problem: NetworkProblem, start: Start) -> DualState:
        state = start.state(self.state_type)
        state.z = torch.zeros_like(start.models)
        self.scheme.start(state)
        state.z_ahead = state.z
        return state

    def step(self, problem: NetworkProblem, state: DualState) -> tuple[DualState, Tensor]:
        return state, dual_fgm_step(self.scheme, state)

    def upcoming_rounds(self, problem: NetworkProblem, state: DualState | None) -> int:
        return self.scheme.upcoming_rounds(state)

    def findings(self, state: DualState) -> Findings | None:
        return self.scheme.findings(state)

    def rough_solver(self, problem: NetworkProblem, state: DualState) -> Operator | None:
        return self.scheme.rough_solver(state)

    def settings(self) -> dict[str, Any]:
        return self.scheme.settings()


__getattr__ = left(__name__)

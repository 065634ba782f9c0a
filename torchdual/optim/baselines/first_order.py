"""The updates of the first-order baselines. ``optimizers.py`` has their equations and references.

The primal ones mix with ``I − cΛ``, where ``Λ`` is the Metropolis Laplacian scaled to a largest eigenvalue of 1. EXTRA
and NIDS are written with a multiplier instead of two past iterates: the iterates are the same, and rounding errors do
not pile up.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdual.network.gossip import Metropolis
from torchdual.optim.local.fast_gradient import next_alpha
from torchdual.optim.local.known_constants import ExactOracle, InnerFGM
from torchdual.optim.method import Method, NetworkProblem, Start
from torchdual.optim.state import UNSET, DualState, State


@dataclass(eq=False)
class PrimalState(State):
    x: Tensor = UNSET
    correction: Tensor = UNSET
    """EXTRA's and NIDS's multiplier."""
    gradient: Tensor = UNSET
    tracker: Tensor = UNSET
    """Each agent's estimate of the mean gradient."""
    y: Tensor = UNSET
    v: Tensor = UNSET
    alpha: float = 0.0
    """With ``y`` and ``v``, Acc-DNGD's momentum."""


@dataclass(frozen=True)
class Primal(Method[PrimalState]):
    """A method in which agents step along their gradients, and average with their neighbours."""

    step_size: float
    laplacian: Metropolis

    state_type = PrimalState

    def init(self, problem: NetworkProblem, start: Start) -> PrimalState:
        return start.state(PrimalState, x=start.models, correction=torch.zeros_like(start.models))


class ExtraMethod(Primal):
    def step(self, problem: NetworkProblem, state: PrimalState) -> tuple[PrimalState, Tensor]:
        x, pull = state.x, 4 / 3 * self.laplacian(state.x)
        state.x = x - pull - self.step_size * problem.gradient(state, x) - state.correction
        state.correction = state.correction + pull / 2
        return state, state.x


class NidsMethod(Primal):
    def step(self, problem: NetworkProblem, state: PrimalState) -> tuple[PrimalState, Tensor]:
        trial = state.x - self.step_size * problem.gradient(state, state.x) - state.correction
        pull = self.laplacian(trial)
        state.x, state.correction = trial - pull, state.correction + pull
        return state, state.x


class GradientTracking(Primal):
    def init(self, problem: NetworkProblem, start: Start) -> PrimalState:
        state = start.state(PrimalState, x=start.models)
        state.tracker = state.gradient = problem.gradient(state, state.x)
        return state

    def step(self, problem: NetworkProblem, state: PrimalState) -> tuple[PrimalState, Tensor]:
        x, tracker = self._mix(state.x, state.tracker)
        state.x = x - self.step_size * state.tracker
        self._track(problem, state, tracker, state.x)
        return state, state.x

    def _mix(self, *parts: Tensor) -> tuple[Tensor, ...]:
        """``(I − Λ)`` times each of ``parts``, sent together in one round."""
        message = torch.cat(parts, 1)
        return (message - self.laplacian(message)).chunk(len(parts), 1)

    @staticmethod
    def _track(problem: NetworkProblem, state: PrimalState, mixed: Tensor, point: Tensor) -> None:
        """Update each agent's estimate of the mean gradient with the change in its own."""
        gradient = problem.gradient(state, point)
        state.tracker, state.gradient = mixed + gradient - state.gradient, gradient


@dataclass(frozen=True)
class AcceleratedTracking(GradientTracking):
    """``curvature`` is ``μ`` in the strongly convex form, and otherwise ``L``."""

    curvature: float
    strongly_convex: bool
    decay: float

    def init(self, problem: NetworkProblem, start: Start) -> PrimalState:
        state = super().init(problem, start)
        state.y, state.v, state.alpha = state.x, state.x, math.sqrt(self.step_size * (self.curvature or 1.0))
        return state

    def step(self, problem: NetworkProblem, state: PrimalState) -> tuple[PrimalState, Tensor]:
        k, alpha, s = state.step, state.alpha, state.tracker
        eta = self.step_size / (k + 1) ** self.decay
        y, v, tracker = self._mix(state.y, state.v, s)
        x = y - eta * s
        if self.strongly_convex:
            v = torch.lerp(v, y, alpha) - eta / alpha * s
            y = (x + alpha * v) / (1 + alpha)
        else:
            v = v - eta / alpha * s
            state.alpha, _ = next_alpha(alpha * ((k + 1) / (k + 2)) ** (self.decay / 2), 0.0)
            y = torch.lerp(x, v, state.alpha)
        state.x, state.y, state.v = x, y, v
        self._track(problem, state, tracker, y)
        return state, x


@dataclass(frozen=True)
class DualAscentMethod(Method[DualState]):
    step_size: float
    oracle: ExactOracle | InnerFGM

    state_type = DualState

    def init(self, problem: NetworkProblem, start: Start) -> DualState:
        return start.state(DualState, z=torch.zeros_like(start.models))

    def step(self, problem: NetworkProblem, state: DualState) -> tuple[DualState, Tensor]:
        x = self.oracle(problem, state, state.z)
        state.z = state.z - self.step_size * problem.network.laplacian(x, name="gossip:models")
        return state, x

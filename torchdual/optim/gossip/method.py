"""The dual method in gossip, and ADMM. In both, ``W`` is the graph's Laplacian weighted by the agents' curvature.

A *stage* is a few steps during which the local problems keep one proximal centre. ``stages.py`` has the local problems
and the exchanges, and ``docs/method.md`` the formulas.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdual.objectives.base import Operator
from torchdual.optim.curvature.forms import Curvature
from torchdual.optim.dual_fgm import dual_fgm_step
from torchdual.optim.gossip.stages import ADAPTIVE_STAGES, Stages
from torchdual.optim.gossip.state import GossipState
from torchdual.optim.local.problem import Oracle
from torchdual.optim.method import Method, NetworkProblem, Start
from torchdual.optim.mixing import Mixing

STAGE_LENGTH = 0.5
"""A stage takes this many steps for each unit of the square root of its condition number."""
SECOND_MOMENTUM = 0.9
"""The ratio of ``γ`` to ``β``. The second momentum is that of the optimized gradient method of Kim and Fessler."""
RELAXATION = 1.8
"""ADMM's over-relaxation. It diverges at 2."""


@dataclass(frozen=True)
class StagedMethod(Method[GossipState]):
    """What gossip and ADMM have in common: they solve local problems in the norm of shared curvature, in stages.

    Attributes:
        compression: the bits for each number of a message, unless they are exact.
    """

    curvature: Curvature
    oracle: Oracle
    compression: int | None

    state_type = GossipState

    @property
    def pools_hessians(self) -> bool:
        return self.curvature.is_full

    def _stages(self, problem: NetworkProblem, state: GossipState) -> Stages:
        return Stages(problem, state, self.curvature, self.oracle, self.compression)

    def upcoming_rounds(self, problem: NetworkProblem, state: GossipState | None) -> int:
        """A step exchanges the models once. New weights take another exchange, and one more for each hop."""
        if state is None:
            # Weights may have to cross the whole graph to reach an agent without rows.
            most_hops = problem.network.sum_rounds if problem.objective.empty_agents else 0
            return 2 + most_hops
        if state.stale:
            return 2 + state.hops
        return 1

    def asks_for_certificate(self, state: GossipState) -> bool:
        has_taken_one_step = state.stage == 0 and state.stage_step == 1
        return state.starts_at_optimum and has_taken_one_step

    def rough_solver(self, problem: NetworkProblem, state: GossipState) -> Operator | None:
        form = self.curvature.form(problem.objective, state)
        return form.pooled_solver(problem.network, state.hessians, state.floor)


class GossipMethod(StagedMethod):
    """The paper's Algorithm 8 in the norm of the curvature, restarted around a new centre every few rounds.

    ``docs/method.md`` derives the constants and gives the argument for convergence.
    """

    def init(self, problem: NetworkProblem, start: Start) -> GossipState:
        state = start.state(GossipState, hurries=problem.network.may_be_late)
        self._stages(problem, state).start(start)
        state.z_ahead = state.z
        return state

    def step(self, problem: NetworkProblem, state: GossipState) -> tuple[GossipState, Tensor]:
        stages = self._stages(problem, state)
        if state.stage_step == 0:
            stages.open(state.x, stages.stiffness)
        models = dual_fgm_step(GossipMixing(stages), state)
        state.stage_step += 1
        if state.stage_step >= _stage_length(state, stages.gap):
            # The next stage starts without momentum, around a new centre.
            state.z = state.z_ahead
            state.anchor = stages.anchor(state.weighted_x, state.disagreement)
            state.misheard_in_anchor = 0.5
            stages.recentre_l1()
            stages.close(most_imbalance=4.0)
        return state, models


@dataclass(frozen=True)
class GossipMixing(Mixing[GossipState]):
    """What gossip puts into the dual step: proximal local problems, the weighted Laplacian, and two momenta."""

    stages: Stages

    def respond(self, state: GossipState, z: Tensor) -> Tensor:
        return self.stages.solve(z)

    def dual_step(self, state: GossipState, x: Tensor, z: Tensor) -> Tensor:
        return _step_size(state) * self.stages.share()

    def momentum(self, state: GossipState) -> tuple[float, float]:
        root_q = _root_of_conditioning(state, self.stages.gap)
        full = (1 - root_q) / (1 + root_q)
        # Full momentum from a stage's first round overshoots, and moving the centre amplifies that on long graphs.
        beta = min(full, (state.stage_step + 2) / (state.stage_step + 3.5))
        gamma = SECOND_MOMENTUM * beta if state.stage < ADAPTIVE_STAGES else 0.0
        # If a neighbour's model was late, the next local problem needs the factor with which it has entered z̃.
        state.misheard_in_z = (1 + beta + gamma) * _step_size(state)
        state.misheard_in_anchor = 0.0
        return beta, gamma

    def conclude(self, state: GossipState, x: Tensor) -> Tensor:
        return self.stages.models()


def _step_size(state: GossipState) -> float:
    """Return ``s/2``. It is safe for any weights, because the weighted Laplacian is at most twice ``blockdiag(S)``."""
    return state.stiffness / 2


def _root_of_conditioning(state: GossipState, gap: float) -> float:
    """Return ``√q``, where ``1/q`` is the condition number of a stage's dual problem if the weights are exact."""
    sigma = state.sigma * state.scale
    return math.sqrt(sigma / (1 + sigma) * gap / 2) / state.stage_factor


def _stage_length(state: GossipState, gap: float) -> int:
    # Late stages lengthen without bound, so their errors have a finite sum whatever the true conditioning.
    growth = max(1.0, state.stage / ADAPTIVE_STAGES) ** 0.25
    return max(2, round(STAGE_LENGTH * growth / _root_of_conditioning(state, gap)))


class ADMMMethod(StagedMethod):
    """Over-relaxed ADMM, which moves the centre in every round. Its stages only say when an audit may be sent."""

    def init(self, problem: NetworkProblem, start: Start) -> GossipState:
        # Over-relaxation amplifies errors, so local solves are tighter, and no late model is guessed.
        state = start.state(GossipState, forcing=0.1)
        self._stages(problem, state).start(start)
        state.relaxed = state.x
        return state

    def step(self, problem: NetworkProblem, state: GossipState) -> tuple[GossipState, Tensor]:
        stages = self._stages(problem, state)
        if state.stage_step == 0:
            # With approximate weights the best penalty is the geometric mean of the curvatures that they misjudge.
            penalty = stages.stiffness / math.sqrt(state.scale * stages.gap * (2 - stages.gap))
            stages.open(state.relaxed, penalty)
        x = stages.solve(state.z)
        disagreement = stages.share()
        state.z = state.z - RELAXATION * state.stiffness / 2 * disagreement
        state.relaxed = torch.lerp(state.relaxed, x, RELAXATION)
        # The anchor is linear in the relaxed models, so it follows without another exchange.
        state.anchor = torch.lerp(state.anchor, stages.anchor(state.weighted_x, disagreement), RELAXATION)

        models = stages.models()
        stages.recentre_l1()
        state.stage_step += 1
        if state.stage_step >= max(2, round(STAGE_LENGTH / math.sqrt(stages.gap))):
            stages.close(most_imbalance=8.0)
        return state, models

"""The rounds of FedAvg, FedProx and SCAFFOLD. ``federated.py`` has their equations and references.

Every random draw follows from the seed, the step and the agent's number. So a run does not depend on how agents are
spread over processes, and a checkpoint holds no generator.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import repeat

import numpy as np
import torch
from torch import Tensor

from torchdual.objectives.base import Operator
from torchdual.optim.method import Method, NetworkProblem, Start
from torchdual.optim.state import UNSET, State


@dataclass(eq=False)
class LocalSGDState(State):
    model: Tensor = UNSET
    """``(dim,)``: the last round's average."""
    controls: Tensor = UNSET
    """SCAFFOLD's ``cᵢ``: each agent's mean gradient in the last round in which it took part."""
    control: Tensor = UNSET
    """``(dim,)``: SCAFFOLD's ``c``, their mean by rows."""


@dataclass(frozen=True)
class LocalSGD(Method[LocalSGDState]):
    """A round of FedAvg, or of FedProx if ``mu`` is above zero."""

    lr: float
    local_steps: int
    batch_size: int | None
    participation: float
    seed: int
    mu: float = 0.0

    state_type, mixing, averages_models = LocalSGDState, "tree", True

    def init(self, problem: NetworkProblem, start: Start) -> LocalSGDState:
        return start.state(LocalSGDState)

    def step(self, problem: NetworkProblem, state: LocalSGDState) -> tuple[LocalSGDState, Tensor]:
        weights, x = self._sample(problem, state), problem.objective.models.detach()
        y = x
        for gradient in self._gradients(problem, state, weights):
            y = y - self.lr * (gradient(y) + self.mu * (y - x))
        self._aggregate(problem, state, weights, y)
        return state, problem.for_all(state.model) if len(state.model) else x

    def average(self, state: LocalSGDState) -> Tensor | None:
        return state.model if len(state.model) else None

    def upcoming_rounds(self, problem: NetworkProblem, state: LocalSGDState | None) -> int:
        return problem.network.sum_rounds

    def _sample(self, problem: NetworkProblem, state: State) -> Tensor:
        """``(n_agents, 1)``: the share of all rows that each agent holds, or 0 if it sits this round out."""
        objective, n = problem.objective, problem.objective.total_agents
        places = np.random.default_rng([self.seed, state.step]).permutation(n)[problem.network.agents]
        chosen = objective.per_agent(torch.from_numpy(places < max(1, round(self.participation * n))))
        return (chosen * objective.sizes() / n)[:, None]

    @staticmethod
    def _aggregate(
        problem: NetworkProblem, state: LocalSGDState, weights: Tensor, models: Tensor, *others: Tensor
    ) -> Tensor:
        """In one sum, make the weighted mean of ``models`` the state's, and return the weighted sum of ``others``."""
        part = weights[:, 0] @ torch.cat([torch.ones_like(weights), models, *others], 1)
        totals = problem.network.mix(part, None, len(part), name="fedavg:models")
        weight, model, rest = totals.tensor_split([1, 1 + problem.objective.dim])
        if weight > 0:  # the chosen agents may all be without rows
            state.model = model / weight
        return rest

    def _gradients(self, problem: NetworkProblem, state: State, weights: Tensor) -> Iterator[Operator]:
        """For each local step, the gradient of each chosen agent's mean loss on a batch, plus the whole penalty."""
        objective = problem.objective

        def gradient(batch: tuple[Tensor, Tensor] | None, x: Tensor) -> Tensor:
            state.gradient_calls += weights[:, 0] > 0
            # A local function holds its agent's share of the pooled loss, and an equal part of the penalty.
            own = objective.batch_gradient(x, *batch) if batch else objective.gradient(x)
            ridge = objective.l2_weights * x
            return torch.where(weights > 0, (own - ridge) / weights + objective.total_agents * ridge, 0.0)

        batches = self._batches(problem, state, self.batch_size) if self.batch_size else repeat(None, self.local_steps)
        return (partial(gradient, batch) for batch in batches)

    def _batches(self, problem: NetworkProblem, state: State, size: int) -> Iterator[tuple[Tensor, Tensor]]:
        """The arguments of ``batch_gradient``. Agents go through their rows in an order that each pass draws anew."""
        counts, like = problem.objective.rows_per_agent, problem.objective.models
        rows = np.zeros((self.local_steps, len(counts), max(1, min(size, max(counts)))), int)
        factors = np.zeros(rows.shape[1:])
        for place, (agent, count) in enumerate(zip(problem.network.agents, counts, strict=True)):
            if own := min(size, count):
                random, needed = np.random.default_rng([self.seed, state.step, 1 + agent]), own * self.local_steps
                order = np.concatenate([random.permutation(count) for _ in range(math.ceil(needed / count))])
                rows[:, place, :own], factors[place, :own] = order[:needed].reshape(-1, own), count / own
        return zip(torch.from_numpy(rows).to(like.device), repeat(torch.from_numpy(factors).to(like)))


class ControlledSGD(LocalSGD):
    """A round of SCAFFOLD."""

    def init(self, problem: NetworkProblem, start: Start) -> LocalSGDState:
        controls = torch.zeros_like(start.models)
        return start.state(LocalSGDState, controls=controls, control=controls[0].clone())

    def step(self, problem: NetworkProblem, state: LocalSGDState) -> tuple[LocalSGDState, Tensor]:
        weights, x = self._sample(problem, state), problem.objective.models.detach()
        y, controls = x, torch.zeros_like(x)
        for gradient in self._gradients(problem, state, weights):
            slope = gradient(y)
            y = y - self.lr * (slope - state.controls + state.control)
            controls += slope / self.local_steps  # the paper's cᵢ − c + (x − y)/(Kη), without its cancellation
        state.control = state.control + self._aggregate(problem, state, weights, y, controls - state.controls)
        state.controls = torch.where(weights > 0, controls, state.controls)
        return state, problem.for_all(state.model) if len(state.model) else x

"""Run methods toward an optimum that another solver found, and tune their steps. Only the referee sees the optimum."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch

import torchdual as td
from torchdual.optim import DecentralizedOptimizer

DIVERGED = 1e8
PAPER_STEPS = {"Acc-DNGD": 0.1, "EXTRA": 1.0, "DIGing": 0.1}


def topologies(n_agents: int) -> dict[str, td.Graph]:
    """The paper does not give its edge probability. This one is 0.1 at 100 agents, and keeps χ nearly constant."""
    p = min(1.0, 5 * math.log10(n_agents) / n_agents)
    return {"ring": td.Graph.ring(n_agents), "Erdős–Rényi": td.Graph.erdos_renyi(n_agents, p)}


@dataclass
class Trace:
    """The worst agent's distances to the optimum and to the agents' mean, over the optimum's norm, at every step."""

    rounds: list[int] = field(default_factory=list)
    distance: list[float] = field(default_factory=list)
    consensus: list[float] = field(default_factory=list)
    reached: bool = False
    step: float = math.nan
    floats_sent: int = 0
    gradient_calls: int = 0

    @property
    def score(self) -> tuple[float, float]:
        """Fewer rounds to the target is better. Short of it, a smaller distance over the run's last twentieth."""
        tail = np.nan_to_num(self.distance[-1 - len(self.distance) // 20 :], nan=math.inf)
        return (self.rounds[-1], 0.0) if self.reached else (math.inf, float(tail.max()))


@dataclass
class Race:
    """One problem on one graph. A run ends within ``target`` of the optimum, or after ``budget`` rounds."""

    objective: td.Objective
    graph: td.Graph
    optimum: np.ndarray
    target: float
    budget: int

    def follow(self, iterates: Iterable[tuple[int, np.ndarray]], budget: float = math.inf) -> Trace:
        trace, scale = Trace(), np.linalg.norm(self.optimum)
        for rounds, models in iterates:
            if trace.rounds and rounds > self.budget:
                break
            trace.rounds.append(rounds)
            trace.distance.append(_farthest(models - self.optimum) / scale)
            trace.consensus.append(_farthest(models - models.mean(0)) / scale)
            trace.reached = trace.distance[-1] <= self.target
            if trace.reached or rounds >= min(budget, self.budget) or not trace.distance[-1] < DIVERGED:
                break
        return trace

    @torch.inference_mode()
    def run(self, method: Callable[..., DecentralizedOptimizer], budget: float = math.inf, **options: Any) -> Trace:
        models = self.objective.models.detach().zero_().numpy()
        optimizer = method(self.objective, self.graph, **options)

        def iterates() -> Iterator[tuple[int, np.ndarray]]:
            while True:
                optimizer.step()
                # The others are given their constants free of charge, as in the paper.
                yield optimizer.traffic.total_rounds if method is td.DualFGM else optimizer.traffic.rounds, models

        trace = self.follow(iterates(), budget)
        trace.step, trace.floats_sent = optimizer.defaults.get("step", math.nan), optimizer.traffic.total_floats
        trace.gradient_calls = int(optimizer.run_state["gradient_calls"].max())
        return trace

    def tune(self, method: Callable[..., DecentralizedOptimizer], horizon: int) -> Trace:
        """The run with the step that does best in ``horizon`` rounds.

        From the default step, the search climbs by factors of 2, then √2, then ⁴√2, for as long as that helps.
        """
        best = self.run(method, horizon)
        start, at, seen = best.step, 0, {0}
        for stride in (4, -4, 2, -2, 1, -1):
            while at + stride not in seen:
                seen.add(at + stride)
                trial = self.run(method, min(horizon, best.score[0]), step=start * 2 ** ((at + stride) / 4))
                if trial.score >= best.score:
                    break
                best, at = trial, at + stride
        return best if best.reached or horizon >= self.budget else self.run(method, step=best.step)

    def pair(
        self, name: str, method: Callable[..., DecentralizedOptimizer], step: float | None, horizon: int
    ) -> list[tuple[str, str, Trace]]:
        """A baseline with the paper's ``step``, and with the better of that and a tuned one."""
        printed = self.run(method, step=step)
        tuned = min(self.tune(method, horizon), printed, key=lambda trace: trace.score)
        return [(name, "paper's step", printed), (name, "tuned", tuned)]

    def baselines(self, horizon: int, step_scale: float = 1.0) -> Iterator[tuple[str, str, Trace]]:
        """The primal baselines, and the project's default method."""
        for name, method in {"Acc-DNGD": td.AccDNGD, "EXTRA": td.EXTRA, "DIGing": td.DIGing}.items():
            yield from self.pair(name, method, PAPER_STEPS[name] * step_scale, horizon)
        yield "NIDS", "tuned", self.tune(td.NIDS, horizon)
        yield from self.ours()

    def ours(self) -> Iterator[tuple[str, str, Trace]]:
        for mixing in ("gossip", "tree"):
            yield "DualFGM", mixing, self.run(td.DualFGM, mixing=mixing)

    def printed(self, number: int, **options: Any) -> Trace:
        """A printed algorithm. Its inner loop is cut to what the target needs, a fraction of the theorem's ``T``."""
        method: Callable[..., Any] = partial(td.paper.algorithm, number, **options)
        if number < 7:
            return self.run(method)
        line = method(self.objective, self.graph).scheme.listing
        root = math.sqrt(line.smoothness / line.strong_convexity)
        return self.run(method, inner_steps=math.ceil(root * math.log(100 / self.target)))


def _farthest(offsets: np.ndarray) -> float:
    return math.sqrt(np.einsum("ij,ij->i", offsets, offsets).max())

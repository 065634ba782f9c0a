"""The ways to train that ``compare`` knows. Each gives its scores along the way, and what they cost."""

import copy
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.base import clone
from torch import Tensor

from torchdual.comparison.split import Split
from torchdual.data.splits import group
from torchdual.estimators.gain import _alone
from torchdual.graph import Graph, spanning_tree
from torchdual.optim.baselines import FedAvg, FedProx, Scaffold
from torchdual.rows.agreement import agree

MOST_TRIALS = 20
"""Enough halvings or doublings to move the step by a factor of 100,000."""
MOST_POINTS = 50
"""The rounds that are scored, evenly spaced on a logarithmic axis."""


class Point(NamedTuple):
    """Each agent's score, once so much has been sent."""

    trips: float
    bytes: int
    scores: Sequence[float | None]


class Entry(NamedTuple):
    """One method's run.

    Attributes:
        gap: the relative gap of the pooled objective, for a method that seeks its optimum.
        tuned: the setting that was searched for, and ``tuning`` the trips, bytes and seconds of the runs that lost.
    """

    curve: list[Point]
    seconds: float
    gap: float = math.nan
    tuned: float = math.nan
    tuning: Sequence[float] = (0, 0, 0.0)


class Trial(NamedTuple):
    """A baseline's run with one step size. Its ``path`` has the network's rounds and bytes, and the model then."""

    objective: float
    seconds: float
    path: list[tuple[int, int, Tensor]]


@dataclass
class Contest:
    """The problem that all methods are given. ``local`` holds the arguments that the baselines share."""

    model: Any
    split: Split
    graph: Graph
    rounds: int
    local: Mapping[str, Any]
    personal_penalty: float | str

    def alone(self) -> Entry:
        rows, joint, started = self.split.training, self._pooled[0], time.perf_counter()
        scores = [
            _alone(joint, rows[rows.agents == agent], judged, None, math.inf)[0]
            for agent, judged in enumerate(self.split.judged)
        ]
        return Entry([Point(0, 0, scores)], time.perf_counter() - started)

    def pooled(self) -> Entry:
        (model, seconds), rows = self._pooled, self.split.training
        numbers = min(math.prod(rows.X.shape), 1.5 * (rows.X.nnz if sp.issparse(rows.X) else np.count_nonzero(rows.X)))
        return Entry([Point(1, round(8 * (numbers + rows.y.size)), self.split.scores(model))], seconds, gap=0.0)

    def dual_fgm(self) -> Entry:
        models: list[Tensor] = []

        def keep(model: Tensor) -> dict[str, float]:
            models.append(model.clone())  # to be scored once the clock has stopped
            return {}

        fitted, seconds = self._fit({"solver": "fgm"}, validation=keep)
        result = fitted.result_
        width = result.total_bytes / result.total_floats
        path = [
            (at.total_rounds, round(width * at.total_floats), x) for at, x in zip(result.history, models, strict=True)
        ]
        return self._entry([*path[:-1], (result.total_rounds, result.total_bytes, result.model)], seconds)

    def personal(self) -> Entry:
        search, searched = fitted, seconds = self._fit({"personal_penalty": self.personal_penalty})
        if self.personal_penalty == "auto":  # a second fit tells the cost of the model from that of its search
            fitted, seconds = self._fit({"personal_penalty": search.personal_penalty_})
        whole, own = search.result_, fitted.result_
        tuning = (
            self._trips(whole.total_rounds - own.total_rounds),
            whole.total_bytes - own.total_bytes,
            searched - seconds,
        )
        point = Point(self._trips(own.total_rounds), own.total_bytes, self.split.scores(fitted))
        return Entry([point], seconds, tuned=fitted.personal_penalty_, tuning=tuning)

    def baseline(self, kind: type[FedAvg]) -> Entry:
        """Try powers of two as the step, until the best has two that are no better on each side.

        The best ends with the least training objective, so the scored rows have no part in the choice.
        """
        trials = {self._safe_power: self._try(kind, 2.0**self._safe_power)}
        while True:
            best = min(trials, key=lambda power: (trials[power].objective, power))
            untried = [power for power in (best + 1, best - 1, best + 2, best - 2) if power not in trials]
            if not untried or len(trials) == MOST_TRIALS:
                break
            trials[untried[0]] = self._try(kind, 2.0 ** untried[0])
        won = trials.pop(best)
        costs = [(self._trips(lost.path[-1][0]), lost.path[-1][1], lost.seconds) for lost in trials.values()]
        return self._entry(won.path, won.seconds)._replace(
            tuned=2.0**best, tuning=list(map(sum, zip(*costs, strict=True)))
        )

    def _try(self, kind: type[FedAvg], lr: float) -> Trial:
        """The optimizer is stepped directly, so that a baseline is charged for no check of the stopping rule."""
        scored, path, started = set(np.geomspace(1, self.rounds, MOST_POINTS).round()), [], time.perf_counter()
        optimizer = kind(self._build_objective(), self.graph, lr=lr, faults=self.model.faults, **self.local)
        for step in range(1, self.rounds + 1):
            optimizer.step()
            if step in scored:
                model = optimizer.objective.models.detach()[0].clone()
                path.append((optimizer.traffic.total_rounds, optimizer.traffic.total_bytes, model))
        seconds, value = time.perf_counter() - started, self._value(path[-1][2])
        return Trial(value if math.isfinite(value) else math.inf, seconds, path)

    def _fit(self, settings: Mapping[str, Any], *, is_pooled: bool = False, **options: Any) -> tuple[Any, float]:
        rows, model = self.split.training, clone(self.model).set_params(**settings)
        started = time.perf_counter()
        model.fit(
            rows.X, rows.y, rows.weights, agents=None if is_pooled else rows.agents, offset=rows.offsets, **options
        )
        return model, time.perf_counter() - started

    @cached_property
    def _pooled(self) -> tuple[Any, float]:
        """The estimator fitted to all rows in one place, and its seconds."""
        return self._fit({"n_agents": 1, "graph": "ring", "faults": None, "compression": None}, is_pooled=True)

    def _build_objective(self) -> Any:
        rows = self.split.training
        spec = self.model._spec()
        weights = spec.family.row_weights(rows.y, rows.weights)
        shards = group(rows.agents, self.graph.n_agents, rows.X, rows.y, weights, rows.offsets)
        facts = spec.family.adapt(agree(shards, None, spec.family.needs))
        mean_loss = spec.family.mean_loss(facts, spec.intercept)
        return mean_loss.with_penalty(*spec.penalty.l2_and_l1(facts.total_weight))

    @cached_property
    def objective(self) -> Any:
        return self._build_objective()

    @cached_property
    def _safe_power(self) -> int:
        """The power of two nearest to the step of gradient descent, which is one over the largest curvature."""
        curvature = float(self.objective.largest_curvature(self.objective.models.detach()).sum())
        return -round(math.log2(curvature or 1.0))

    def _value(self, model: Tensor) -> float:
        return float(self.objective(model).sum())

    def _trips(self, rounds: int) -> float:
        return rounds / (2 * spanning_tree(self.graph).depth)

    def _entry(self, path: list[tuple[int, int, Tensor]], seconds: float) -> Entry:
        scorer, curve = copy.copy(self._pooled[0]), []
        for rounds, sent, model in path:
            scorer.coef_, scorer.intercept_ = scorer._family().coefficients(self.objective, model)
            curve.append(Point(self._trips(rounds), sent, self.split.scores(scorer)))
        least = self._value(scorer.result_.model)
        return Entry(curve, seconds, max(0.0, self._value(path[-1][2]) - least) / max(abs(least), 1e-300))


BASELINES = {"fedavg": FedAvg, "fedprox": FedProx, "scaffold": Scaffold}
CONTENDERS: dict[str, Callable[[Contest], Entry]] = {
    "alone": Contest.alone,
    "pooled": Contest.pooled,
    **{name: partial(Contest.baseline, kind=kind) for name, kind in BASELINES.items()},
    "dual-fgm": Contest.dual_fgm,
    "personal": Contest.personal,
}

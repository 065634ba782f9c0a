"""Whole runs, stopping rule included: what faults cost, and what compression and warm starts save."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import torchdual as td
from recipes.bench.measure import Row
from recipes.bench.problems import TOL, Problem, flatten

METHODS: dict[str, dict[str, Any]] = {"default": {}, "gossip": {"mixing": "gossip"}, "ADMM": {"solver": "admm"}}
SEEDS = range(5)


def _fit(problem: Problem, model: Any) -> td.Result:
    model.fit(problem.X, problem.y, agents=problem.owners)
    if not (model.result_.converged and problem.gap(flatten(model.agent_coef_, model.agent_intercept_)) <= TOL):
        raise RuntimeError(f"{model} did not reach the gap on {problem.name}")
    return model.result_


def _span(ratios: Any) -> str:
    return f"{min(ratios):.2f} to {max(ratios):.2f}"


def faults(problem: Problem) -> Iterator[Row]:
    for name, options in METHODS.items():

        def rounds(faults: td.Faults | None, options: Any = options) -> int:
            return _fit(problem, td.DualLogisticRegression(faults=faults, **options)).total_rounds

        calm = rounds(None)
        yield {
            "method": name,
            "total rounds": calm,
            "30% lost": _span([rounds(td.Faults(loss=0.3, seed=seed)) / calm for seed in SEEDS]),
            "30% asleep": _span([rounds(td.Faults(asleep=0.3, seed=seed)) / calm for seed in SEEDS]),
            "a link cut": rounds(td.Faults(cut={(0, 1): 20})) / calm,
        }


def compression(problem: Problem) -> Iterator[Row]:
    for name, options in METHODS.items():
        plain, small = (_fit(problem, td.DualLogisticRegression(compression=on, **options)) for on in (False, True))
        yield {
            "method": name,
            "kB without": plain.total_bytes / 1000,
            "bytes": small.total_bytes / plain.total_bytes,
            "rounds": small.total_rounds / plain.total_rounds,
        }


def members(problem: Problem) -> Iterator[Row]:
    def warm_over_cold(before: Problem, after: Problem) -> float:
        _fit(before, model := td.DualLogisticRegression(warm_start=True))
        return _fit(after, model).total_rounds / _fit(after, td.DualLogisticRegression()).total_rounds

    def without(agent: int) -> Problem:
        kept = problem.owners != agent
        return Problem(problem.name, problem.X[kept], problem.y[kept], problem.graph, problem.owners[kept]).solve()

    smaller = [without(agent) for agent in np.unique(problem.owners)]
    yield {
        "an agent leaves": _span([warm_over_cold(problem, rest) for rest in smaller]),
        "an agent joins": _span([warm_over_cold(rest, problem) for rest in smaller]),
    }

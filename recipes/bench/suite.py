"""The default estimator against Newton's method on exact sums, and against the fastest pooled solver."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import torchdual as td
from recipes.bench.contenders import fewest_iterations
from recipes.bench.measure import Row, in_turns, timed
from recipes.bench.problems import TOL, Problem, flatten
from torchdual.fitting.options import Options, Solver

POOLED = ("newton-cg", "newton-cholesky", "lbfgs", "sag", "saga")
"""The first has no time limit, so it is the surest. liblinear penalises the intercept, and never reaches the gap."""


class _Newton(Solver):
    def build(self, objective: td.Objective, graph: td.Graph) -> td.Newton:
        return td.Newton(objective, graph)


class ByNewton(td.DualLogisticRegression):
    """The default estimator with ``td.Newton`` as its optimizer."""

    def _options(self, *arguments: Any) -> Options:
        return replace(super()._options(*arguments), solver=_Newton())


def _fastest_pooled(problem: Problem, X: Any) -> tuple[str, Callable[[], Any]]:
    """A solver is given up once a fit that is still short of the gap takes twice the best time."""
    best, found = math.inf, ("", lambda: None)
    for solver in POOLED:
        if model := fewest_iterations(problem, solver, X, 2 * best)[0]:

            def job(model: Any = model) -> Any:
                return model.fit(X, problem.y)

            if (seconds := timed(job)[1]) < best:
                best, found = seconds, (solver, job)
    return found


def compare(problem: Problem) -> Row:
    ours, newton = (kind(C=problem.C, graph=problem.graph) for kind in (td.DualLogisticRegression, ByNewton))
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        solver, pooled = _fastest_pooled(problem, problem.X)
        dense = _fastest_pooled(problem, problem.X.toarray())[1] if sp.issparse(problem.X) else pooled
        seconds = in_turns(
            lambda: ours.fit(problem.X, problem.y, agents=problem.owners),
            lambda: newton.fit(problem.X, problem.y, agents=problem.owners),
            pooled,
            dense,
        )
    for model in (ours, newton):
        if not (model.result_.converged and problem.gap(flatten(model.coef_, model.intercept_)) <= TOL):
            raise RuntimeError(f"{type(model).__name__} did not reach the gap on {problem.name}")
    return {
        "total rounds": ours.result_.total_rounds,
        "× Newton's rounds": ours.result_.total_rounds / newton.result_.total_rounds,
        "total floats": ours.result_.total_floats,
        "ms": 1000 * seconds[0],
        "× Newton's time": seconds[0] / seconds[1],
        "fastest pooled": solver,
        "× its time": seconds[0] / seconds[2],
        "× any layout": seconds[0] / min(seconds[2:]),
    }

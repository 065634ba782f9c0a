"""Each way of solving a problem, run to the same true gap.

torchdual's solvers stop by their own rule and pay for it. The others are stopped against the known optimum, free of
charge, and are tuned on the very problem that they are timed on.
"""

import json
import math
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import torchdual as td
from recipes.bench.measure import Row, peak_megabytes, timed
from recipes.bench.problems import TOL, Problem, flatten
from torchdual.optim import SOLVERS

BASELINE_ROUNDS, TUNING_ROUNDS, BASELINE_SECONDS = 2000, 200, 10.0


def ours(problem: Problem, solver: str, options: dict[str, Any] | None = None, max_rounds: int | None = None) -> Row:
    """From the pooled arrays to a certified model: dealing rows, building the objective and all checks are timed."""

    def train() -> tuple[Any, td.Result]:
        optimizer = SOLVERS[solver](problem.objective(), problem.graph, **options or {})
        return optimizer, td.fit(optimizer, tol=TOL, max_rounds=max_rounds, progress=False)

    (optimizer, result), seconds = timed(train)
    peak, models = peak_megabytes(), optimizer.objective.models.detach().numpy()
    models = np.unique(models, axis=0) if result.mixing == "tree" else models
    if len(models) * len(problem.y) > 1e8:  # too many to evaluate: take those that a second-order model ranks worst
        offsets = models - result.model.numpy()
        hessian = optimizer.objective.hessian(optimizer.objective.models.detach()).sum(0).numpy()
        models = models[np.argsort(((offsets @ hessian) * offsets).sum(1))[-20:]]
    gap = problem.gap(models)
    counts = {"rounds": result.total_rounds, "floats": result.total_floats, "gradients": result.gradient_calls}
    return {"reached": result.converged and gap <= TOL, "gap": gap, **counts, "seconds": seconds, "peak MB": peak}


def fewest_iterations(problem: Problem, solver: str, X: Any, seconds: float = math.inf) -> tuple[Any, float]:
    """A pooled model with the fewest iterations (within 3%) that reach the gap, or None; and its gap."""

    def gap_after(iterations: int) -> float:
        model = problem.pooled(solver=solver, tol=1e-16, max_iter=iterations).fit(X, problem.y)
        return problem.gap(flatten(model.coef_, model.intercept_))

    low, high, start = 0, 4, time.perf_counter()
    while (gap := gap_after(high)) > TOL:
        if high > 8000 or time.perf_counter() - start > seconds:
            return None, gap
        low, high, start = high, 2 * high, time.perf_counter()
    while high - low > max(1, 0.03 * high):
        middle = (low + high) // 2
        low, high, gap = (low, middle, there) if (there := gap_after(middle)) <= TOL else (middle, high, gap)
    return problem.pooled(solver=solver, tol=1e-16, max_iter=high), gap


def pooled(problem: Problem, solver: str) -> Row:
    with threadpool_limits(1):
        model, gap = fewest_iterations(problem, solver, problem.X)
        seconds = timed(lambda: model.fit(problem.X, problem.y))[1] if model else math.nan
    return {
        "reached": gap <= TOL,
        "gap": gap,
        "gradients": int(model.n_iter_[0]) if model else None,
        "seconds": seconds,
    }


def _race(problem: Problem, build: Callable[[Any], Any], rounds: int) -> Row:
    start = time.perf_counter()
    optimizer = build(problem.objective())
    seconds, models = time.perf_counter() - start, optimizer.objective.models.detach().numpy()
    while optimizer.traffic.rounds < rounds and seconds < BASELINE_SECONDS:
        start = time.perf_counter()
        for _ in range(max(1, min(optimizer.steps // 25, rounds - optimizer.traffic.rounds))):
            optimizer.step()
        seconds += time.perf_counter() - start
        gap = problem.gap(models.mean(0, keepdims=True))  # no worse than the worst agent's, and far cheaper
        if gap == math.inf or (gap <= TOL and problem.gap(models) <= TOL):
            break
    gap, traffic = problem.gap(models), optimizer.traffic
    counts = {"rounds": traffic.total_rounds, "floats": traffic.total_floats}
    gradients = int(optimizer.run_state["gradient_calls"].max())
    return {"reached": gap <= TOL, "gap": gap, **counts, "gradients": gradients, "seconds": seconds}


def baseline(problem: Problem, name: str) -> Row:
    """Double the step from half the safe one while a short run improves, then run the best and √2 times it in full."""
    method = getattr(td, name)
    safe = method(problem.objective(), problem.graph).step_size

    def attempt(step: float, rounds: int) -> Row:
        return _race(problem, lambda objective: method(objective, problem.graph, step=step), rounds)

    def rank(row: Row) -> tuple[float, int]:
        return max(row["gap"], TOL), row["rounds"]

    step, best = safe / 2, attempt(safe / 2, TUNING_ROUNDS)
    for _ in range(12):
        if rank(row := attempt(2 * step, TUNING_ROUNDS)) >= rank(best):
            break
        step, best = 2 * step, row
    return min((attempt(factor * step, BASELINE_ROUNDS) for factor in (1, 2**0.5)), key=rank)


def printed(problem: Problem) -> Row:
    return _race(problem, lambda objective: td.paper.algorithm(7, objective, problem.graph, eps=TOL), BASELINE_ROUNDS)


def peer(problem: Problem, python: str, seconds: float) -> Row:
    """decent-bench's NIDS under its own interpreter: the best of a grid of steps, then run for ``seconds``."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "problem.npz")
        arrays = {"X": problem.X.toarray(), "edges": problem.graph.edge_index.numpy(), "owners": problem.owners}
        np.savez(file, y=problem.y, C=problem.C, **arrays)
        command = [python, str(Path(__file__).with_name("peer.py")), str(file), str(seconds)]
        run = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    gap = problem.gap(np.array(run.pop("models")))
    floats = run["rounds"] * 2 * problem.graph.n_edges * problem.X.shape[1]
    return {"reached": gap <= TOL, "gap": gap, "floats": floats, "gradients": run["rounds"], **run}

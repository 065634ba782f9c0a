"""What single parts cost: a round, a spectrum, a user's module, an oracle, logging, cross-validation, and threads."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from sklearn.linear_model import LogisticRegressionCV
from sklearn.model_selection import StratifiedKFold
from torch import nn

import torchdual as td
from recipes.bench.measure import Row, in_turns, timed
from recipes.bench.problems import TOL, Problem
from torchdual.data.splits import group

ROUNDS = 40


def per_round(problem: Problem) -> Row:
    optimizer = td.DualFGM(problem.objective(), problem.graph, mixing="gossip")
    optimizer.step()
    start, first = time.perf_counter(), optimizer.traffic.rounds
    while optimizer.traffic.rounds < ROUNDS:
        optimizer.step()
    return {"ms a round": 1000 * (time.perf_counter() - start) / (optimizer.traffic.rounds - first)}


def spectrum(graph: td.Graph) -> Row:
    start = time.perf_counter()
    return {"chi": graph.chi, "normalized gap": graph.normalized_gap, "seconds": time.perf_counter() - start}


def _side_by_side(plain: Callable[[], Any], other: Callable[[], Any]) -> Row:
    first, second = in_turns(plain, other)
    return {"plain seconds": first, "ratio": second / first}


def _train(problem: Problem, objective: Any, log_dir: str | None = None, **options: Any) -> td.Result:
    result = td.fit(td.DualFGM(objective, problem.graph, **options), tol=TOL, progress=False, log_dir=log_dir)
    if not result.converged:
        raise RuntimeError("a timed run did not converge")
    return result


def oracle(problem: Problem, mixing: str) -> Row:
    plain, other = (
        lambda name=name: _train(problem, problem.objective(), oracle=name, mixing=mixing) for name in ("lbfgs", "fgm")
    )
    return {**_side_by_side(plain, other), "ratio of rounds": other().total_rounds / plain().total_rounds}


def cross_validation(problem: Problem, tol: float) -> Row:
    """Against scikit-learn's fastest solver at ``tol``."""
    folds = list(StratifiedKFold(5).split(problem.X, problem.y))
    names = ("lbfgs", "newton-cg", "newton-cholesky")
    solvers = [LogisticRegressionCV(cv=folds, solver=name, tol=tol, max_iter=1000) for name in names]
    theirs = min(solvers, key=lambda model: timed(lambda: model.fit(problem.X, problem.y))[1])
    ours = td.DualLogisticRegressionCV(cv=folds, graph=problem.graph)
    first, second = in_turns(
        lambda: theirs.fit(problem.X, problem.y), lambda: ours.fit(problem.X, problem.y, agents=problem.owners), turns=3
    )
    rounds = ours.result_.total_rounds / _train(problem, problem.objective()).total_rounds
    note = f"{theirs.solver}; {'the same' if np.isclose(ours.C_, theirs.C_[0]) else 'another'} C"
    return {"plain seconds": first, "ratio": second / first, "ratio of rounds": rounds, "note": note}


def threads(problem: Problem) -> Row:
    """All cores against one, while another process keeps one busy."""

    def train(count: int) -> None:
        torch.set_num_threads(count)
        _train(problem, problem.objective())

    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            return _side_by_side(lambda: train(1), lambda: train(os.cpu_count() or 1))
        finally:
            busy.kill()


def module(problem: Problem) -> Row:
    X = problem.X.toarray() if hasattr(problem.X, "toarray") else problem.X
    shards, l2 = group(problem.owners, problem.graph.n_agents, X, problem.y > 0), 1 / len(X)
    layer = nn.Linear(X.shape[1], 1)
    return _side_by_side(
        lambda: _train(problem, td.Logistic(shards, l2=l2)),
        lambda: _train(problem, td.ModuleObjective(layer, nn.BCEWithLogitsLoss(), shards, l2=l2)),
    )


def logging(problem: Problem) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        return _side_by_side(
            lambda: _train(problem, problem.objective()),
            lambda: _train(problem, problem.objective(), log_dir=tempfile.mkdtemp(dir=folder)),
        )

"""From a CSV file of a million rows to a model: whole programs on one thread, with their imports.

The others are stopped at the first iteration that reaches the gap, and get their quickest reader, solver and matrix.
"""

import compileall
import importlib.util
import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import torchdual as td
from recipes.bench import with_pandas
from recipes.bench.contenders import fewest_iterations
from recipes.bench.measure import Row, timed
from recipes.bench.problems import TOL, Problem

ROWS, TURNS, MOST_ITERATIONS = 10**6, 5, 30
SOLVERS = ("newton-cholesky", "newton-cg", "lbfgs", "liblinear")
STOPWATCH = """
import os, resource, subprocess, sys, time
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
"""A process inherits its parent's peak memory, so a small one stands between this one and the one measured.
It keeps to one core, because pandas reads with several threads whatever the environment says."""


def _run(words: list[Any]) -> tuple[float, float]:
    """The seconds and the peak megabytes of Python with these arguments."""
    command = [sys.executable, "-c", STOPWATCH, sys.executable, *map(str, words)]
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
    seconds, peak = map(float, subprocess.check_output(command, env=environment).split())
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def _problem(path: Path) -> tuple[Problem, list[str]]:
    """The solved problem in a file, and the names of its features."""
    frame, y = with_pandas.read(path)
    table = pd.get_dummies(frame, prefix_sep="=")
    name = f"bank.csv, {len(y):,} rows"
    return Problem(name, table.to_numpy(float), 2 * y - 1, td.Graph.ring(4), 0 * y).solve(), list(table)


def _best_solver(problem: Problem, n_distinct: int) -> str:
    """The quickest on the rows that the file repeats, with the penalty that makes those the same problem."""
    X, y = problem.X[:n_distinct], problem.y[:n_distinct]
    small, seconds = replace(problem, X=X, y=y, C=len(problem.y) / n_distinct).solve(), {}
    for solver in SOLVERS:
        if model := fewest_iterations(small, solver, X, seconds=1)[0]:
            seconds[solver] = timed(partial(model.fit, X, y))[1]
    return min(seconds, key=seconds.__getitem__)


def _rivals(problem: Problem, path: Path, n_distinct: int) -> Iterator[tuple[str, list[dict[str, Any]]]]:
    """Each rival's name, and the sets of options among which the quickest is to be found."""
    engines, solver = ("c", "pyarrow"), _best_solver(problem, n_distinct)
    options = {"solver": solver, "max_iter": fewest_iterations(problem, solver, problem.X)[0].max_iter}
    ways = itertools.product(engines, (False, True))
    yield "scikit-learn", [{"engine": engine, "sparse": sparse, **options} for engine, sparse in ways]
    if importlib.util.find_spec("glum"):
        frame, y = with_pandas.read(path)
        for iterations in range(1, MOST_ITERATIONS):
            model = with_pandas.with_glum(frame, y, **(options := {"max_iter": iterations, "gradient_tol": 1e-12}))
            if problem.gap(np.r_[model.coef_, model.intercept_][None]) <= TOL:
                break
        yield "glum", [{"engine": engine, **options} for engine in engines]


def large_file(options: Namespace, n_rows: int = ROWS) -> Iterator[Row]:
    """``torchdual train`` against pandas with scikit-learn, and with glum if that is installed."""
    if not (source := options.data / "bank.csv").is_file():
        raise td.InputError(f"{source} is missing: put the file of UCI's Bank Marketing data there")
    compileall.compile_dir(Path(td.__file__).parent, quiet=2)  # as pip does for the others, but not for a checkout
    header, *lines = source.read_text().splitlines()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path, weights = Path(folder, "bank.csv"), Path(folder, "weights.npy")
        path.write_text("\n".join([header, *itertools.islice(itertools.cycle(lines), n_rows), ""]))
        problem, names = _problem(path)

        train = ["-m", "torchdual", "train", path, "--target", "y", "--tol", TOL]
        _run([*train, "--no-report", "--out", Path(folder, "run")])
        model = td.load(Path(folder, "run"))
        ours = pd.Series(model.coef_[0], model.metadata_["features"])[names]
        gap = problem.gap(np.r_[ours, model.intercept_][None])
        programs = {
            "torchdual train": (train, gap, "with its report on each agent's fit alone"),
            "torchdual train --no-report": ([*train, "--no-report"], gap, ""),
        }
        for library, ways in _rivals(problem, path, len(lines)):
            commands = [[with_pandas.__file__, path, json.dumps({"library": library, **way}), weights] for way in ways]
            best = min(range(len(ways)), key=lambda way: _run(commands[way]))
            _run(commands[best])
            note = ", ".join(f"{name}={value}" for name, value in ways[best].items())
            programs[f"pandas and {library}"] = commands[best], problem.gap(np.load(weights)[None]), note
        turns = [[_run(words) for words, _, _ in programs.values()] for _ in range(TURNS)]

    for (method, (_, gap, note)), *runs in zip(programs.items(), *turns, strict=True):
        seconds, peak = map(statistics.median, zip(*runs, strict=True))
        found = {"true gap": gap, "seconds": seconds, "peak MB": peak, "note": note}
        yield {"problem": problem.name, "method": method, **found}

"""Search for the constants of Newton's method and then of the dual method, from those in optim/tuning.py."""

import argparse
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import torchdual as td
from recipes.bench.problems import TOL, Problem, load
from recipes.bench.sections import SUITE
from torchdual.optim import tuning

FURTHER = [
    ("phishing", 16, "label", 1.0),
    ("diabetes", 8, "label", 1.0),
    ("breast cancer", 4, "random", 100.0),
    ("mushrooms", 8, "label", 100.0),
    ("a9a.t", 8, "random", 0.01),
    ("dna.scale.t", 4, "random", 0.1),
    ("letter.scale.t", 4, "random", 10.0),
]
PAIRS, FIRST_SPREAD, LAST_SPREAD = 5, 0.15, 0.05


def sums(problem: Problem, method: Any) -> float:
    """Those of a run, less the part of the last that it could have spared, so that small gains show."""
    result = td.fit(method(problem.objective(), problem.graph), tol=TOL, progress=False)
    digits = [-math.log(min(max(record.objective / problem.best - 1, 1e-16), 0.5)) for record in result.history]
    first = next(step for step, reached in enumerate(digits) if reached >= -math.log(TOL))
    spare = math.log(digits[first] / -math.log(TOL)) / math.log(digits[first] / digits[first - 1])
    return result.total_rounds / (result.rounds / result.steps) - spare


def minimize(cost: Callable[[np.ndarray], float], logs: np.ndarray, generations: int) -> np.ndarray:
    """An evolution strategy. It ends at a mean of good points, which owes less to luck than the best one would."""
    rng, weights = np.random.default_rng(0), np.log((PAIRS + 0.5) / np.arange(1, PAIRS + 1))
    for spread in np.geomspace(FIRST_SPREAD, LAST_SPREAD, generations):
        steps = spread * rng.standard_normal((PAIRS, len(logs)))
        trials = sorted([*(logs + steps), *(logs - steps)], key=cost)
        logs = np.average(trials[:PAIRS], 0, weights)
    return logs


def tune(names: list[str], method: Any, problems: list[Problem], generations: int) -> None:
    groups = [getattr(tuning, name) for name in names]

    def cost(logs: np.ndarray) -> float:
        numbers = iter(np.exp(logs).tolist())
        for name, group in zip(names, groups, strict=True):
            setattr(tuning, name, group._make(float(f"{next(numbers):.3g}") for _ in group))
        return math.exp(np.mean([math.log(sums(problem, method)) for problem in problems]))

    before = cost(logs := np.log(np.concatenate(groups)))
    after = cost(minimize(cost, logs, generations))
    print(
        f"{before:.3f} sums, then {after:.3f} with",
        *(f"{name} = {getattr(tuning, name)}" for name in names),
        sep="\n  ",
    )


def main() -> None:
    parser = argparse.ArgumentParser("python -m recipes.pace", description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("TORCHDUAL_DATA", "."))
    parser.add_argument("--generations", type=int, default=12)
    options = parser.parse_args()
    try:
        problems = [load(options.data, *case) for case in SUITE]
        problems += [load(options.data, data, "ring", count, split, C=C) for data, count, split, C in FURTHER]
    except td.InputError as error:
        parser.error(str(error))
    for name, classes in (("NEWTON_PACE", False), ("COUPLED_NEWTON_PACE", True)):
        tune([name], td.Newton, [p for p in problems if (p.y.max() > 1) == classes], options.generations)
    tune(["DUAL_PACE", "LOCAL_SOLVES"], td.DualFGM, problems, options.generations)


if __name__ == "__main__":
    main()

"""Fit seeded awkward problems, and count the runs that claim too much, stop short, or take too many sums."""

import argparse
import functools
import multiprocessing
import sys
import warnings
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

import torchdual as td
from recipes.sweep.judge import Judge
from recipes.sweep.problems import draw

TOL, MOST_SUMS = 1e-8, 60
FALSE, SHORT, SLOW = "falsely converged", "has an optimum, but did not converge", f"over {MOST_SUMS} sums"


class Outcome(NamedTuple):
    finding: str
    """One of the three faults, or else the run's status."""
    sums: int
    details: str


def try_one(seed: int, faults: bool = False, **options: Any) -> Outcome:
    problem, rates = draw(seed), np.random.default_rng(seed).uniform(0, 0.4, 2)
    model = problem.estimator(faults=td.Faults(rates[0], rates[1], seed) if faults else None, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = model.fit(problem.X, problem.y, problem.weights, agents=problem.owners).result_
        judge, finding, gap = Judge(problem), str(result.status), np.nan
        if not judge.has_optimum():
            finding = FALSE if result.converged else finding
        elif not result.converged:
            finding = SHORT
        elif (gap := _worst_gap(judge, model)) > TOL:
            finding = FALSE
    if finding not in (FALSE, SHORT) and options.get("mixing", "auto") == "auto" and result.reductions > MOST_SUMS:
        finding = SLOW
    details = f"seed {seed} ({problem}): {result.status}, true gap {gap:.1e}, {result.total_rounds:,} rounds"
    return Outcome(finding, result.reductions, details)


def _worst_gap(judge: Judge, model: Any) -> float:
    """Beyond what rounding explains: that of an intercept beside large offsets, and that of an exact fit."""
    agreed, slack = judge.translate(model.coef_, model.intercept_)
    best = judge.least_value(agreed)
    own = [judge.translate(*pair)[0] for pair in zip(model.agent_coef_, model.agent_intercept_, strict=True)]
    rounding = slack**2 + 1e-22 * judge.value(np.zeros_like(agreed)) + 1e-15 * abs(judge.y).max() * best**0.5
    return (max(map(judge.value, [agreed, *own])) - best - rounding) / max(best, 1e-300)


def main() -> int:
    parser = argparse.ArgumentParser("python -m recipes.sweep", description=__doc__)
    parser.add_argument("--problems", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--mixing", nargs="+", default=["auto", "tree", "gossip"])
    parser.add_argument("--faults", action="store_true", help="lose messages and let agents sleep, each up to 40%%")
    parser.add_argument("--compression", action="store_true")
    parser.add_argument("--processes", type=int, default=2)
    arguments, failures = parser.parse_args(), 0
    for mixing in arguments.mixing:
        job = functools.partial(try_one, faults=arguments.faults, mixing=mixing, compression=arguments.compression)
        outcomes = []
        with multiprocessing.Pool(arguments.processes) as pool:
            for outcome in pool.imap(job, range(arguments.first, arguments.first + arguments.problems), 4):
                outcomes.append(outcome)
                if outcome.finding in (FALSE, SHORT, SLOW):
                    print(f"{outcome.finding}: {outcome.details}", flush=True)
                    failures += 1
        sums = [outcome.sums for outcome in outcomes]
        counts = ", ".join(f"{count:,} {name}" for name, count in Counter(o.finding for o in outcomes).most_common())
        print(f"mixing={mixing}: {counts}. Sums: {np.median(sums):.0f} in the median, {max(sums)} at most", flush=True)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())

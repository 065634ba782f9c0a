"""A quick part of the sweep of awkward problems, and proof that its judge can fail a run."""

import pytest

from recipes.sweep import __main__ as sweep
from recipes.sweep.judge import Judge
from recipes.sweep.problems import draw


@pytest.mark.parametrize(
    ("options", "seeds"),
    [
        ({}, range(150)),
        ({"mixing": "gossip"}, range(150, 175)),
        ({"faults": True}, range(200, 230)),
        ({"compression": True}, range(300, 350)),
        ({"compression": True, "faults": True, "mixing": "gossip"}, range(400, 408)),
    ],
    ids=str,
)
def test_every_problem_with_an_optimum_is_solved(options, seeds):
    outcomes = [sweep.try_one(seed, **options) for seed in seeds]
    assert [outcome for outcome in outcomes if outcome.finding not in ("converged", "no_optimum")] == []


def test_the_judge_sees_a_run_that_stops_early():
    assert sweep.FALSE in [sweep.try_one(seed, tol=0.1).finding for seed in range(10)]


def test_the_judge_sees_separated_classes():
    problem = next(p for p in map(draw, range(100)) if p.kind == "logistic" and len(p.X) > 100)
    problem.l1 = problem.l2 = 0.0
    assert Judge(problem).has_optimum()
    problem.y = (problem.X[:, 0] > 0).astype(int)
    assert not Judge(problem).has_optimum()

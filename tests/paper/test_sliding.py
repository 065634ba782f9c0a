"""Gradient sliding against liblinear's and HiGHS's optima."""

from functools import partial

import numpy as np
import pytest
from sklearn.svm import LinearSVC

import torchdual as td
from tests import paper_problems as problems
from tests.paper_problems import Problem, check_guarantee


def hinge(l2):
    X, y = problems.classification_shards()
    pooled = LinearSVC(
        C=1 / (l2 * y.size), loss="hinge", fit_intercept=False, tol=1e-10, max_iter=10**6, random_state=0
    )
    return Problem(
        td.paper.Hinge(list(zip(X, y, strict=True)), l2=l2, intercept=False),
        lambda x: np.maximum(0, 1 - y * np.einsum("irk,ik->ir", X, x)).mean() + l2 / 6 * np.vdot(x, x),
        pooled.fit(X.reshape(-1, 2), y.ravel()).coef_[0],
    )


@pytest.mark.parametrize(
    ("make", "eps", "multi_phase"),
    [
        (partial(hinge, 0.5), 0.03, True),
        (partial(hinge, 0.5), 0.04, False),
        (problems.absolute_error, 0.1, False),
        (partial(problems.absolute_error, l1=0.2), 0.08, False),
    ],
    ids=["hinge in phases", "hinge", "absolute error", "absolute error with l1"],
)
def test_sliding_reaches_its_accuracy(make, eps, multi_phase):
    problem, graph = make(), td.Graph.path(3)
    assert problem.accuracy(graph, np.zeros((3, 2)))[0] > 2 * eps
    R_x = np.linalg.norm(problem.stacked)
    optimizer = td.paper.sliding(problem.objective, graph, eps=eps, R_x=R_x, multi_phase=multi_phase)
    check_guarantee(problem, optimizer)
    plan = optimizer.plan
    assert 0 <= plan.gradient_calls - optimizer.run_state["gradient_calls"].max() <= plan.steps


def test_sliding_takes_any_convex_function_with_a_bound():
    problem, graph = problems.median(), td.Graph.path(3)
    with pytest.raises(td.InputError, match=r"give M.*Algorithm 6"):
        td.paper.sliding(problem.objective, graph)
    optimizer = td.paper.sliding(problem.objective, graph, eps=0.3, M=6**0.5, R_x=1.02)
    with pytest.warns(td.ConvergenceWarning, match="completed"):
        assert td.fit(optimizer).steps == optimizer.plan.steps
    gap, infeasibility = problem.accuracy(graph)
    assert gap <= 0.3
    assert infeasibility <= 0.3 / optimizer.plan.R

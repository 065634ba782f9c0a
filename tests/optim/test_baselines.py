"""The baselines against their published recursions and independent optima."""

import copy
from functools import partial
from itertools import islice

import numpy as np
import pytest

import torchdual as td
from tests import paper_problems as problems
from tests.paper_problems import run

METHODS = {
    "NIDS": td.NIDS,
    "EXTRA": td.EXTRA,
    "DIGing": td.DIGing,
    "AccDNGD": td.AccDNGD,
    "AccDNGD, not strongly convex": partial(td.AccDNGD, strongly_convex=False, decay=0),
    "DualAscent": td.DualAscent,
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)

H, B = problems.regression_shards(6, 20, 3)
GRAPH, STEP = td.Graph.erdos_renyi(6, 0.5), 0.3
HESSIANS = H.transpose(0, 2, 1) @ H / B.size + 0.1 / 6 * np.eye(3)
MU, L = np.linalg.eigvalsh(HESSIANS).min(), np.linalg.eigvalsh(HESSIANS).max()
ZERO = np.zeros((6, 3))


def gradient(x):
    return np.einsum("ijk,ik->ij", HESSIANS, x) - np.einsum("irk,ir->ik", H, B) / B.size


def mixing(c):
    adjacency = GRAPH.to_scipy().toarray()
    weights = adjacency / (1 + np.maximum.outer(adjacency.sum(1), adjacency.sum(1)))
    metropolis = np.diag(weights.sum(1)) - weights
    return np.eye(6) - c * metropolis / np.linalg.eigvalsh(metropolis)[-1]


def extra():
    W = mixing(4 / 3)
    old, x = ZERO, -STEP * gradient(ZERO)
    while True:
        yield x
        old, x = x, x + W @ x - (old + W @ old) / 2 - STEP * (gradient(x) - gradient(old))


def nids():
    W = mixing(1)
    old, x = ZERO, W @ (-STEP * gradient(ZERO))
    while True:
        yield x
        old, x = x, W @ (2 * x - old - STEP * (gradient(x) - gradient(old)))


def diging():
    W, x, y = mixing(1), ZERO, gradient(ZERO)
    while True:
        old, x = x, W @ x - STEP * y
        y = W @ y + gradient(x) - gradient(old)
        yield x


def acc_dngd_sc():
    W, alpha, y, v, s = mixing(1), np.sqrt(MU * STEP), ZERO, ZERO, gradient(ZERO)
    while True:
        x, v = W @ y - STEP * s, (1 - alpha) * W @ v + alpha * W @ y - STEP / alpha * s
        old, y = y, (x + alpha * v) / (1 + alpha)
        s = W @ s + gradient(y) - gradient(old)
        yield x


def acc_dngd_nsc():
    W, alpha, y, v, s = mixing(1), np.sqrt(L * STEP), ZERO, ZERO, gradient(ZERO)
    for t in range(1, 1000):
        eta, next_eta = STEP / t**0.61, STEP / (t + 1) ** 0.61
        x, v = W @ y - eta * s, W @ v - eta / alpha * s
        alpha = max(np.roots([1, next_eta / eta * alpha**2, -next_eta / eta * alpha**2]))
        old, y = y, (1 - alpha) * x + alpha * v
        s = W @ s + gradient(y) - gradient(old)
        yield x


@pytest.mark.parametrize(
    ("method", "recursion", "vectors"),
    [
        (td.EXTRA, extra, 1),
        (td.NIDS, nids, 1),
        (td.DIGing, diging, 2),
        (td.AccDNGD, acc_dngd_sc, 3),
        (partial(td.AccDNGD, strongly_convex=False), acc_dngd_nsc, 3),
    ],
)
def test_iterates_follow_the_published_recursion(method, recursion, vectors):
    optimizer = method(problems.least_squares(H, B, 0.1).objective, GRAPH, step=STEP)
    for x in islice(recursion(), 40):
        assert np.abs(run(optimizer, 1) - x).max() < 1e-10
    assert (optimizer.traffic.rounds, optimizer.traffic.floats_sent) == (40, 40 * 2 * GRAPH.n_edges * 3 * vectors)


@every_method
@pytest.mark.parametrize("make", [problems.ridge, partial(problems.logistic, 0.3)], ids=["ridge", "logistic"])
def test_the_default_step_reaches_the_pooled_optimum(method, make):
    problem = make()
    assert td.fit(method(problem.objective, "star"), tol=1e-10).converged
    assert np.abs(problem.objective.models.detach().numpy() - problem.optimum).max() < 1e-4


@every_method
def test_copies_and_saved_states_continue_identically(method):
    optimizer, loaded = (method(problems.logistic(0.3).objective, "path") for _ in range(2))
    run(optimizer, 5)
    loaded.load_state_dict(optimizer.state_dict())
    others, expected = (copy.deepcopy(optimizer), loaded), run(optimizer, 5)
    for other in others:
        assert np.array_equal(run(other, 5), expected)
    with pytest.raises(td.InputError, match="step"):
        method(loaded.objective, "path", step=1e-3).load_state_dict(optimizer.state_dict())


@every_method
def test_a_non_smooth_objective_is_refused(method):
    objective = td.LeastSquares(list(zip(H, B, strict=True)), l1=0.1, l2=0.1, intercept=False)
    with pytest.raises(td.InputError, match=r"l1 > 0.*DualFGM"):
        method(objective, "ring")

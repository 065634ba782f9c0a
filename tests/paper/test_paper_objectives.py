"""The paper's objectives against POT, SciPy, autograd and the Fenchel–Young equality."""

import numpy as np
import ot
import pytest
import scipy.sparse as sp
import torch
from scipy.special import xlogy

import torchdual as td
from tests import paper_problems as problems
from tests.paper_problems import laplacian, run

BINS = np.linspace(0, 1, 8)
COST = np.square(BINS[:, None] - BINS)
HISTOGRAMS = np.random.default_rng(0).dirichlet(np.ones(8), 3)
HISTOGRAMS[0] = [0, 0, 0, 0, 0.1, 0.2, 0.3, 0.4]

FRIENDLY = {
    "kl": (lambda: problems.kl().objective, 0.0),
    "wasserstein": (lambda: td.paper.WassersteinBarycenter(HISTOGRAMS, COST, 0.1), 0.0),
    "median": (lambda: problems.median().objective, 0.0),
    "median, regularized": (lambda: problems.median().objective, 0.7),
    "wide": (lambda: problems.wide().objective, 0.7),
}


def noise(objective, seed):
    return torch.randn(objective.models.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize(("make", "shift"), FRIENDLY.values(), ids=FRIENDLY)
@torch.no_grad()
def test_no_other_point_beats_the_maximizer(make, shift):
    objective = make()
    maximize, z = objective.maximizer(shift), noise(objective, 0)

    def gain(x):
        return (z * x).sum(1) - objective(x) - shift / 2 * x.square().sum(1)

    best = gain(maximize(z))
    for seed in range(1, 8):
        assert (gain(torch.lerp(maximize(z), maximize(noise(objective, seed)), 2.0**-seed)) <= best + 1e-9).all()
    if not shift:
        assert torch.allclose(objective.conjugate(z), best, atol=1e-9, rtol=0)


@pytest.mark.parametrize("entropy", [0.1, 0.002])
@torch.no_grad()
def test_the_wasserstein_value_is_pots(entropy):
    x, cost = np.random.default_rng(1).dirichlet(np.full(8, 3.0)), COST + 0.1 * BINS[:, None] * BINS**2
    values = td.paper.WassersteinBarycenter(HISTOGRAMS[1:], cost, entropy)(torch.from_numpy(x))
    for q, value in zip(HISTOGRAMS[1:], values, strict=True):
        plan = ot.sinkhorn(x, q, cost, entropy, method="sinkhorn_log", numItermax=10**5, stopThr=1e-12)
        assert float(value) == pytest.approx((plan * cost + entropy * xlogy(plan, plan)).sum(), abs=1e-9)


def test_the_wasserstein_barycenter_is_pots():
    objective, graph = td.paper.WassersteinBarycenter(HISTOGRAMS, COST, 0.1), td.Graph.path(3)
    expected = ot.bregman.barycenter(HISTOGRAMS.T, COST, 0.1, stopThr=1e-13)
    optimizer = td.paper.algorithm(4, objective, graph, eps=1e-7)
    assert td.fit(optimizer, tol=1e-6).converged
    assert np.abs(objective.models.detach().numpy() - expected).max() < 1e-3
    assert np.abs(run(optimizer, 2000) - expected).max() < 1e-6
    z = optimizer.duals.numpy()
    assert np.vdot(z, np.linalg.pinv(laplacian(graph)) @ z) <= optimizer.plan.R**2


def test_fit_certifies_the_kl_barycenter():
    problem = problems.kl()
    assert td.fit(td.paper.algorithm(4, problem.objective, "ring", eps=1e-8), tol=1e-6).converged
    worst = max(problem.value(np.tile(x, (4, 1))) for x in problem.objective.models.detach().numpy())
    assert worst / problem.value(problem.stacked) - 1 <= 1e-6


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_array])
def test_wide_least_squares_agrees_with_the_plain_one(layout):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(45, 60)) * (rng.random((45, 60)) < 0.08)
    parts = zip(*(np.split(array, [0, 2, 5]) for array in (X, rng.normal(size=45), rng.random(45))), strict=True)
    shards = [(layout(rows), y, weights) for rows, y, weights in parts]
    wide, plain = td.paper.WideLeastSquares(shards, l2=0.01), td.LeastSquares(shards, l2=0.01, intercept=False)
    z = noise(wide, 0)
    assert torch.allclose(wide.maximizer(0.1)(z), plain.maximizer(0.1)(z), atol=1e-10, rtol=0)
    assert torch.allclose(wide.smoothness(), plain.smoothness())


@pytest.mark.parametrize("kind", [td.paper.Hinge, td.paper.AbsoluteError])
def test_subgradients_are_autograds_and_within_their_bounds(kind):
    objective = kind(list(zip(*problems.classification_shards(), strict=True)))
    points = [10.0**seed * noise(objective, seed) for seed in range(-1, 4)]
    gradients = [objective.gradient(x) for x in points]
    for x, gradient in zip(points, gradients, strict=True):
        assert torch.allclose(gradient, td.Objective.gradient(objective, x))
        assert (gradient.norm(dim=1) <= objective.gradient_bound(1.0)).all()
        assert ((gradient - objective.gradient(-x)).norm(dim=1) <= objective.subgradient_jump()).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: td.paper.KLBarycenter([[1, 1], [1, 0]]), "row 1 of distributions has a zero"),
        (lambda: td.paper.KLBarycenter([[1, -1]]), "negative"),
        (lambda: td.paper.Median([[1, np.nan]]), "NaN"),
        (lambda: td.paper.Median([1, 2]), "rows and columns"),
        (lambda: td.paper.WassersteinBarycenter(HISTOGRAMS, COST[1:], 0.1), "8 × 8"),
        (lambda: td.paper.WassersteinBarycenter(HISTOGRAMS, COST, 0), "entropy"),
        (lambda: td.paper.Hinge([(np.eye(3), [0, 1, 2])]), "two classes"),
        (lambda: td.paper.constrained_fgm(td.paper.EntropyLinearProgram([1, 1]), [[1, 2, 3]]), "2 columns"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(td.InputError, match=message):
        make()

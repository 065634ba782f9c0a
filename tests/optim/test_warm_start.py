"""A warm start saves rounds when it is good, and never keeps a method from the optimum when it is bad."""

from functools import partial

import numpy as np
import pytest
import torch
from sklearn.linear_model import PoissonRegressor

import torchdual as td
from tests.threads import on_threads

RNG = np.random.default_rng(1)
X = RNG.normal(size=(160, 4))
SCORES = X @ [0.7, -0.5, 0.3, 0]
COUNTS = RNG.poisson(np.exp(SCORES))
LABELS = (2 * SCORES + RNG.logistic(size=160) > 0).astype(int)
SITES = np.arange(160) % 4
POOLED = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12).fit(X, COUNTS)

GOSSIPING = {
    "gossip": {"mixing": "gossip"},
    "admm": {"solver": "admm"},
    "gossip without Hessians": {"mixing": "gossip", "share_hessians": False},
    "compressed gossip": {"mixing": "gossip", "compression": True},
}
SOLVERS = {
    **GOSSIPING,
    "tree": {"mixing": "tree"},
    "tree without Hessians": {"mixing": "tree", "share_hessians": False},
    "compressed tree": {"mixing": "tree", "compression": True},
}


@pytest.mark.parametrize("options", SOLVERS.values(), ids=SOLVERS)
@pytest.mark.parametrize("scale", [17, 1e4], ids=["far off", "overflowing"])
def test_a_model_of_columns_in_other_units_is_no_obstacle(options, scale):
    model = td.DualPoissonRegressor(alpha=0, warm_start=True, max_rounds=300, **options)
    model.fit(X / [scale, 1, 1, 1], COUNTS, agents=SITES)
    assert model.coef_[0] > scale / 2
    assert model.fit(X, COUNTS, agents=SITES).result_.converged
    assert np.abs(model.coef_ - POOLED.coef_).max() < 1e-3


def poisson(shards):
    return td.ModuleObjective(torch.nn.Linear(4, 1).double(), torch.nn.PoissonNLLLoss(), shards)


OPTIMIZERS = {
    "gossip": partial(td.DualFGM, mixing="gossip"),
    "low-rank gossip": partial(td.DualFGM, mixing="gossip", curvature="low_rank"),
    "admm": td.ADMM,
    "tree": partial(td.DualFGM, mixing="tree"),
    "low-rank tree": partial(td.DualFGM, mixing="tree", curvature="low_rank"),
    "diagonal tree": partial(td.DualFGM, mixing="tree", curvature="diagonal"),
    "newton": td.Newton,
}


@pytest.mark.parametrize("optimizer", OPTIMIZERS.values(), ids=OPTIMIZERS)
@pytest.mark.parametrize("weight", [12.0, 1e4], ids=["far off", "overflowing"])
@pytest.mark.parametrize("check_every", [None, 5])
def test_models_that_the_user_has_set_are_no_obstacle(optimizer, weight, check_every):
    objective = poisson(td.split(X, COUNTS * 1.0, 4))
    objective.models.detach()[:, 0] = weight
    result = td.fit(optimizer(objective, "ring"), max_rounds=300, check_every=check_every)
    assert result.converged
    assert np.abs(result.model[:4].numpy() - POOLED.coef_).max() < 1e-3


@pytest.mark.parametrize("name", ["gossip", "admm", "low-rank tree"])
def test_all_sites_start_from_zero_if_one_is_far_off(name):
    def work(sites):
        objective = poisson(td.split(X, COUNTS * 1.0, 4)[2 * sites.rank :][:2])
        objective.models.detach().fill_(1e4 * sites.rank)
        return td.fit(OPTIMIZERS[name](objective, "ring"), max_rounds=300)

    for result in on_threads(2, work)[0]:
        assert result.converged
        assert np.abs(result.model[:4].numpy() - POOLED.coef_).max() < 1e-3


@pytest.mark.parametrize("options", GOSSIPING.values(), ids=GOSSIPING)
@pytest.mark.parametrize(
    ("estimator", "y"),
    [(td.DualLogisticRegression, LABELS), (partial(td.DualLasso, alpha=0.2), COUNTS)],
    ids=["logistic", "lasso"],
)
def test_a_start_at_the_optimum_is_certified_after_one_step(options, estimator, y):
    model = estimator(warm_start=True, **options)
    cold = model.fit(X, y, agents=SITES).result_
    warm = model.fit(X, y, agents=SITES).result_
    assert warm.converged
    assert warm.steps == 1
    assert warm.total_rounds < cold.total_rounds
    assert warm.objective == pytest.approx(cold.objective, rel=1e-8)


@pytest.mark.parametrize("name", ["gossip", "admm"])
def test_a_start_that_is_only_near_the_optimum_does_not_halt_for_a_certificate(name):
    objective = td.Logistic(td.split(X, LABELS, 4), l2=0.01)
    td.fit(td.Newton(objective, "ring"))
    objective.models.detach().mul_(1.01)
    optimizer = OPTIMIZERS[name](objective, "ring")
    optimizer.warm = True
    result = td.fit(optimizer)
    assert result.converged
    assert 1 not in [record.step for record in result.history]

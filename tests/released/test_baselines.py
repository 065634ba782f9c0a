"""FedAvg and its kin, ``compare``, and the members that 32510f5 added to objectives and optimizers."""

import numpy as np
import torch
from scipy.special import expit
from sklearn.metrics import accuracy_score, log_loss
from torch import nn

import torchdual as td
from tests.reference import pooled_logistic
from tests.released.problems import COUNTS, POOLED, TARGETS, X, Y, close, logistic, ridge
from tests.released.test_own_parts import Ascent

POINT = torch.tensor([0.5, -1.0, 0.25], dtype=torch.float64)


def test_a_round_of_fedavg_with_one_step_is_a_gradient_step():
    optimizer = td.FedAvg(
        objective=ridge(), graph="star", lr=0.5, local_steps=1, batch_size=12, participation=1.0, seed=3, faults=None
    )
    optimizer.step()
    close(optimizer.objective.models, [0.5 * X.T @ TARGETS / 48] * 4, 1e-12)


def test_fedprox_pulls_each_step_back():
    optimizer = td.FedProx(
        td.LeastSquares([([[1.0]], [4.0])] * 2, intercept=False), "path", mu=1, lr=0.25, local_steps=2
    )
    optimizer.step()
    close(optimizer.objective.models, 1 + 0.25 * (3 - 1), 1e-12)


def test_scaffold_reaches_the_pooled_optimum():
    result = td.fit(td.Scaffold(logistic(), "star", lr=0.5))
    close(result.model, POOLED)
    assert (result.run.trips, result.run.bytes) == (0, 0)


def test_compare(tmp_path):
    shards = td.split(X[:36], Y[:36], 2)
    table = td.compare(
        shards=shards,
        validation=(X[36:], Y[36:]),
        model=td.DualLogisticRegression(C=0.5),
        methods=["pooled", "fedavg", "dual-fgm"],
        rounds=2,
        local_steps=2,
        batch_size=9,
        participation=0.5,
        seed=1,
        log_dir=tmp_path,
    )
    score = pooled_logistic(X[:36], Y[:36], 0.5).score(X[36:], Y[36:])
    close(table.loc[["pooled", "dual-fgm"], ["mean", "worst"]], score)
    assert table.loc["fedavg", "gap"] > table.loc["dual-fgm", "gap"]
    assert list(tmp_path.glob("fedavg/events.*"))
    assert [len(axes.lines) for axes in td.comparison_plot(table=table).axes] == [3] * 4


def test_the_derivatives_of_all_agents_at_one_point():
    objective = ridge()
    point = POINT.numpy()
    residuals = X @ point - TARGETS
    value = (residuals @ residuals / 48 + point @ point) / 2
    gradient = X.T @ residuals / 48 + point
    hessian = X.T @ X / 48 + np.eye(3)
    values, gradients, hessians = objective.derivatives(x=POINT.expand(4, -1), pooled=False)
    for totals in (
        (values.sum(), gradients.sum(0), hessians.sum(0)),
        objective.total_derivatives(point=POINT, with_hessian=True),
        objective.quick_derivatives(point=POINT),
    ):
        for total, expected in zip(totals, (value, gradient, hessian), strict=True):
            close(total, expected, 1e-5)
    close(objective.total_hessian_diagonal(point=POINT), hessian.diagonal())
    assert not objective.has_quick_hessian()


def test_the_gradient_of_a_batch():
    objective = td.LeastSquares([(X, TARGETS)], intercept=False)
    factors = torch.full((1, 2), 24.0, dtype=torch.float64)
    gradient = objective.batch_gradient(x=POINT[None], rows=torch.tensor([[3, 7]]), factors=factors)
    rows = X[[3, 7]]
    close(gradient[0], rows.T @ (rows @ POINT.numpy() - TARGETS[[3, 7]]) / 2)


def test_only_many_classes_have_a_softmax_layer():
    assert logistic().softmax_layer() is None
    assert td.Logistic(td.split(X, COUNTS % 3, 2)).softmax_layer().classes == 3


def test_scores_of_a_model():
    chances = expit(X @ POINT.numpy())
    expected = [log_loss(Y, chances), accuracy_score(Y, chances > 0.5)]
    scores = logistic().scorer(validation=(X, Y))(POINT)
    close(scores["accuracy"], expected[1])

    layer = nn.Linear(3, 1, bias=False).double()
    objective = td.ModuleObjective(layer, nn.BCEWithLogitsLoss(), td.split(X, 1.0 * Y, 2))
    scores = objective.validate(model=POINT, X=X, y=1.0 * Y)
    close([scores["loss"], scores["accuracy"]], expected)
    module = objective.to_module(POINT, dtype=torch.float32)
    close(module(torch.tensor(X).float())[:, 0].sigmoid(), chances)


def test_an_objective_is_told_where_the_agents_are():
    objective = td.Objective(2, agents_per_site=[2, 3])
    assert (objective.n_agents, objective.total_agents) == (2, 5)


def test_an_optimizer_shows_a_custom_mixing():
    optimizer = td.DualFGM(ridge(), "ring", mixing=Ascent)
    assert isinstance(optimizer.scheme, Ascent)
    assert optimizer.scheme.network is optimizer.network

"""Default settings on public data, against scikit-learn's pooled optimum."""

import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_svmlight_file

import torchdual as td
from tests.reference import logistic_gap, models_of, ridge_gap
from torchdual.data.splits import deal

pytestmark = pytest.mark.slow


def rounds_to_converge(X, y, graph, n_agents, C=1.0, **options):
    model = td.DualLogisticRegression(C=C, graph=graph, **options).fit(X, y, agents=deal(y, n_agents, "label"))
    assert model.result_.converged
    assert logistic_gap(X, y, C, model.agent_coef_, model.agent_intercept_) <= 1e-8
    return model.result_.rounds


@pytest.mark.parametrize(("solver", "most"), [("fgm", 200), ("admm", 100)])
def test_a9a_on_a_ring(data_dir, solver, most):
    assert rounds_to_converge(*load_svmlight_file(data_dir / "a9a"), "ring", 16, solver=solver) <= most


def test_unscaled_breast_cancer_on_a_ring():
    assert rounds_to_converge(*load_breast_cancer(return_X_y=True), "ring", 16) <= 700


@pytest.mark.parametrize("name", ["a9a", "mushrooms", "phishing", "ijcnn1"])
def test_a_hundred_agents_on_a_random_graph(data_dir, name):
    assert rounds_to_converge(*load_svmlight_file(data_dir / name), "erdos_renyi", 100) <= 600


@pytest.mark.parametrize("solver", ["fgm", "admm"])
def test_hard_cases(data_dir, solver):
    rounds_to_converge(*load_svmlight_file(data_dir / "heart_scale"), "ring", 100, solver=solver)
    rounds_to_converge(*load_breast_cancer(return_X_y=True), "ring", 16, C=1e4, solver=solver)
    rounds_to_converge(*load_svmlight_file(data_dir / "mushrooms"), "ring", 16, C=100, solver=solver)


def test_low_rank_weights_on_thousands_of_features(data_dir):
    X, y = load_svmlight_file(data_dir / "sector.scale.bz2")
    X, y = X[:, np.argsort(-X.getnnz(0))[:1500]], y <= 52
    objective = td.Logistic(td.split(X, y, 16, by="label"), l2=1 / len(y))
    result = td.fit(td.DualFGM(objective, "ring", memory_budget=3e6))
    assert result.floats_sent < 32 * 1501**2 / 2  # less than a single exchange of full Hessians
    assert logistic_gap(X, y.astype(int), 1, *models_of(objective)) <= result.gap <= 1e-8


@pytest.mark.parametrize("name", ["housing_scale", "abalone_scale"])
def test_ridge(data_dir, name):
    X, y = load_svmlight_file(data_dir / name)
    model = td.DualRidge().fit(X, y, agents=deal(y, 16, "label"))
    assert ridge_gap(X.toarray(), y, 1.0, model.agent_coef_, model.agent_intercept_) <= 1e-8

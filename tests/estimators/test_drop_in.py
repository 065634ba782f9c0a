"""Code that was written for scikit-learn, and input that must not be matched by position."""

import json
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from joblib import parallel_config
from joblib.externals.loky import get_reusable_executor
from sklearn import exceptions, linear_model
from sklearn.base import clone
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV
from sklearn.svm import LinearSVC

import torchdual as td
from tests.processes import linux_only, on_sites
from tests.reference import classification, pooled_logistic

pytestmark = pytest.mark.slow

X, Y = classification(200, 12)
FRAME = pd.DataFrame(X, columns=list("abcdefghijkl"))
PAIRS = {
    td.DualLogisticRegression: linear_model.LogisticRegression,
    td.DualLinearSVC: LinearSVC,
    td.DualRidge: linear_model.Ridge,
    td.DualLasso: linear_model.Lasso,
    td.DualElasticNet: linear_model.ElasticNet,
    td.DualPoissonRegressor: linear_model.PoissonRegressor,
    td.DualTweedieRegressor: linear_model.TweedieRegressor,
}


@pytest.mark.parametrize("ours", PAIRS)
def test_all_of_scikit_learns_default_arguments_are_taken(ours):
    model = ours(**PAIRS[ours]().get_params())
    with pytest.raises(exceptions.NotFittedError):
        model.predict(X)
    assert model.fit(X, Y).result_.converged


@pytest.mark.parametrize(
    ("options", "plain"),
    [
        ({"penalty": "l1", "solver": "liblinear", "dual": False}, {"l1_ratio": 1}),
        ({"penalty": "elasticnet", "l1_ratio": 0.3, "solver": "saga", "n_jobs": -1}, {"l1_ratio": 0.3}),
        ({"penalty": None, "solver": "newton-cg", "max_iter": 100}, {"C": np.inf}),
    ],
)
def test_penalty(options, plain):
    theirs = linear_model.LogisticRegression(solver="saga", tol=1e-12, max_iter=10**5, **plain).fit(X, Y)
    np.testing.assert_allclose(td.DualLogisticRegression(**options).fit(X, Y).coef_, theirs.coef_, atol=1e-6)


def test_max_iter_n_iter_and_the_warning_filter():
    with pytest.warns(exceptions.ConvergenceWarning, match="max_iter"):
        n_iter = td.DualLogisticRegression(max_iter=2).fit(X, Y).n_iter_
    assert (n_iter.shape, n_iter[0], n_iter.max(), json.dumps(n_iter), n_iter + 1) == ((1,), 2, 2, "2", 3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore", exceptions.ConvergenceWarning)
        td.DualLogisticRegression(max_iter=1).fit(X, Y)
    assert not caught


@pytest.mark.parametrize("ours", [td.DualRidge, td.DualLasso, td.DualElasticNet])
def test_several_targets(ours):
    targets = np.c_[Y, X[:, 0] + 1e4, X[:, 1] * Y]
    model, theirs = ours(0.05).fit(X, targets), PAIRS[ours](0.05, tol=1e-12).fit(X, targets)
    for name in ("coef_", "intercept_"):
        np.testing.assert_allclose(getattr(model, name), getattr(theirs, name), atol=1e-7)
        assert getattr(model, name).shape == getattr(theirs, name).shape
    assert model.score(X, targets) == pytest.approx(theirs.score(X, targets))


@pytest.mark.parametrize(
    "model",
    [
        td.DualLogisticRegression(l1_ratio=1, C=0.2),
        td.DualLinearSVC("l1", C=0.05),
        td.DualElasticNet(0.02, l1_ratio=1),
        td.DualLogisticRegressionCV(Cs=[0.2], l1_ratios=[1], cv=2),
    ],
)
def test_select_from_model_keeps_every_weight_that_is_not_zero(model):
    selector = SelectFromModel(model).fit(X, Y)
    assert np.array_equal(selector.get_support(), selector.estimator_.coef_.ravel() != 0)
    assert clone(model).get_params() == model.get_params()


@pytest.mark.parametrize(
    ("model", "advice"),
    [
        (td.DualLinearSVC(loss="hinge"), "write loss='squared_hinge'"),
        (td.DualLasso(positive=True), "write positive=False"),
        (td.DualLogisticRegression(penalty="elasticnet", l1_ratio=None), "needs l1_ratio"),
        (td.DualTweedieRegressor(power=3), "from 1 to 2"),
    ],
)
def test_what_cannot_be_honoured_says_what_to_write(model, advice):
    with pytest.raises(td.InputError, match=advice):
        model.fit(X, Y)


def test_columns_are_matched_by_name():
    backwards, theirs = FRAME[FRAME.columns[::-1]], pooled_logistic(X, Y)
    objective = td.Logistic([(FRAME[:90], Y[:90]), (backwards[90:], Y[90:])], l2=1 / 200)
    np.testing.assert_allclose(td.fit(td.DualFGM(objective, "ring")).model[:-1], theirs.coef_[0], atol=1e-7)
    model = td.DualLogisticRegression().fit(FRAME, Y, validation=(backwards, Y))
    assert model.result_.history[-1].scores["accuracy"] == theirs.score(X, Y)
    with pytest.raises(td.InputError, match="lacks 'a' and adds 'z'"):
        model.fit(FRAME, Y, validation=(FRAME.rename(columns={"a": "z"}), Y))


@pytest.mark.parametrize("nodes", [["oslo", "bern", "rome", "lima"], [30, 1, 20, 4], [(0, 1), (0, 0), (2, 0), (1, 1)]])
@pytest.mark.parametrize("n_owners", [4, 3])
def test_owners_take_the_nodes_of_their_names(nodes, n_owners):
    owners, seen = [nodes[row % n_owners] for row in range(199)], []
    model = td.DualLogisticRegression(graph=nx.path_graph(nodes))
    model.fit(X[:199], Y[:199], agents=owners, callbacks=[lambda optimizer, _: seen.append(optimizer.objective)])
    assert list(map(str, model.agents_)) == list(map(str, nodes))
    assert (model.graph_, seen[0].rows_per_agent) == (td.Graph.path(4), [owners.count(node) for node in nodes])


def test_an_owner_that_the_graph_lacks_is_refused():
    with pytest.raises(td.InputError, match="names 'Rome'"):
        td.DualLogisticRegression(graph=nx.path_graph(["oslo", "rome"])).fit(X, Y, agents=["oslo", "Rome"] * 100)


def search_in_parallel(rank):
    with parallel_config("loky"):
        search = GridSearchCV(td.DualLogisticRegression(), {"C": [1]}, cv=2, n_jobs=2, error_score="raise")
        try:
            return search.fit(X[rank::2], Y[rank::2]).best_score_
        finally:
            get_reusable_executor().shutdown(kill_workers=True)


@linux_only
def test_a_parallel_search_under_a_process_group_is_refused():
    assert all("Set n_jobs=1" in str(error) for error in on_sites(2, search_in_parallel))


def test_an_edited_step_is_taken_or_refused():
    def objective():
        return td.Logistic(td.split(X, Y, 4), l2=0.1)

    edited, built = td.NIDS(objective(), "ring", step=1.0), td.NIDS(objective(), "ring", step=0.5)
    edited.param_groups[0]["step"] = 0.5
    edited.step(), built.step()
    assert torch.equal(edited.objective.models, built.objective.models)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(edited, 0.5)
    edited.step(), scheduler.step(), edited.step()
    assert edited.step_size == 0.25
    with pytest.raises(td.InputError, match="has no learning rate"):
        torch.optim.lr_scheduler.ExponentialLR(td.DualFGM(objective(), "ring"), 0.5)

"""Ordinary input on which a run could crawl, or end at a wrong model."""

from pathlib import Path

import numpy as np
import pytest
from sklearn import linear_model

import torchdual as td
from recipes.sweep.__main__ import try_one
from tests.reference import classification, logistic_gap, pooled_logistic, regression, ridge_gap
from tests.tables import report

X, Y = classification(200, 6)
BOTH = pytest.mark.parametrize("mixing", ["tree", "gossip"])
FORMS = {
    "full": {},
    "low_rank": {"curvature": "low_rank"},
    "diagonal": {"curvature": "diagonal"},
    "private": {"share_hessians": False},
}


@BOTH
@pytest.mark.parametrize("l1", [0, 0.01])
@pytest.mark.parametrize("form", FORMS)
def test_an_offset_changes_neither_the_model_nor_much_of_the_cost(form, l1, mixing):
    def train(rows):
        objective = td.Logistic(td.split(rows, Y, 5, by="label"), l2=0.005, l1=l1)
        return td.fit(td.DualFGM(objective, "ring", mixing=mixing, **FORMS[form]))

    plain, shifted = train(X), train(X + np.array([20_240_101, 0, -1.7e9, 0, 300, 0]))
    np.testing.assert_allclose(shifted.model[:-1], plain.model[:-1], atol=1e-3)
    assert shifted.objective == pytest.approx(plain.objective, rel=1e-7)
    assert shifted.total_rounds <= 1.5 * plain.total_rounds


def test_dates_need_no_scaling(capsys):
    file = Path(__file__).parents[1] / "inputs" / "yyyymmdd.csv"
    raw, scaled = (report(capsys, "train", file, "--target", "y", *flags) for flags in ([], ["--scale"]))
    assert (raw["status"], raw["train_score"]) == ("converged", 0.775)
    assert raw["rounds"] <= 1.5 * scaled["rounds"]


@pytest.mark.parametrize(("mixing", "rounds"), [("tree", 100), ("gossip", 3000)])
def test_ridge_with_duplicate_and_constant_columns_and_hardly_more_rows(mixing, rounds):
    rows, y = regression(30, 26)
    rows = np.c_[rows, rows[:, :2], np.full(30, 7.0)]
    model = td.DualRidge(alpha=1e-6, n_agents=12, mixing=mixing).fit(rows, y)
    assert ridge_gap(rows, y, 1e-6, model.agent_coef_, model.agent_intercept_) <= 1e-8
    assert model.result_.total_rounds <= rounds


@pytest.mark.parametrize(("mixing", "rounds"), [("tree", 300), ("gossip", 1500)])
@pytest.mark.parametrize("sign", [1, -1])
def test_one_row_a_thousand_times_the_rest(mixing, rounds, sign):
    rows = X * np.r_[1000 * sign, np.ones(len(X) - 1)][:, None]
    model = td.DualLogisticRegression(C=1e4, n_agents=12, mixing=mixing).fit(rows, Y)
    assert logistic_gap(rows, Y, 1e4, model.agent_coef_, model.agent_intercept_) <= 1e-8
    assert model.result_.total_rounds <= rounds


@BOTH
def test_a_class_without_weight_is_never_predicted(mixing):
    y = np.where(np.arange(len(Y)) % 5 == 0, 2, Y)
    model = td.DualLogisticRegression(mixing=mixing).fit(X, y, y < 2)
    # A softmax of two classes splits the weights between them, which halves the penalty.
    expected = pooled_logistic(X[y < 2], y[y < 2], C=2).predict_proba(X)
    np.testing.assert_allclose(model.predict_proba(X)[:, :2], expected, atol=1e-4)
    assert model.result_.total_rounds <= 400


def test_two_classes_of_which_one_has_no_weight_are_refused():
    with pytest.raises(td.InputError, match="class"):
        td.DualLogisticRegression().fit(X, Y, Y)


def test_far_more_features_than_rows():
    rows, y = classification(60, 2000)
    model = td.DualLogisticRegression().fit(rows, y)
    expected = linear_model.LogisticRegression(solver="newton-cg", tol=1e-12).fit(rows, y)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-5)
    assert model.result_.reductions <= 60


@BOTH
@pytest.mark.parametrize("estimator", [td.DualLogisticRegression(penalty=None), td.DualPoissonRegressor(alpha=0)])
def test_a_group_with_one_outcome_has_no_optimum(estimator, mixing):
    group = (Y == 0) & (np.arange(len(Y)) % 9 == 0)
    with pytest.warns(td.ConvergenceWarning, match="separable, for all rows or for some"):
        assert estimator.set_params(mixing=mixing).fit(np.c_[X, group], Y).result_.status == "no_optimum"


@pytest.mark.parametrize(
    "seed", [1551, 1730, 2029], ids=["the mean overflows", "agents run away", "the way back is long"]
)
def test_gossip_recovers_from_a_wild_start(seed):
    assert try_one(seed, mixing="gossip").finding == "converged"


def test_agents_that_set_out_by_themselves_do_not_lead_away_from_an_optimum_at_zero():
    rows, classes = np.tile(np.random.default_rng(0).normal(size=(30, 3)), (3, 1)), np.repeat([0, 1, 2], 30)
    model = td.DualLogisticRegression().fit(rows, classes, agents=np.arange(90) > 3)
    assert (abs(model.coef_).max() < 1e-9, model.result_.steps <= 2) == (True, True)

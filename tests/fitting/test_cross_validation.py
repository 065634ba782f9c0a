"""The penalty that scikit-learn chooses on the same folds, in one process, in several, and behind masks."""

import numpy as np
import pandas as pd
import pytest
from sklearn import linear_model, metrics
from sklearn.datasets import load_diabetes, load_svmlight_file, load_wine
from sklearn.model_selection import KFold, LeaveOneGroupOut
from sklearn.preprocessing import scale
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchdual as td
from recipes.federation.setup import write_federation
from tests.federations import at_sites, succeeded
from tests.processes import linux_only, on_sites
from tests.reference import classification
from tests.tables import patients, report, write
from tests.threads import on_threads
from torchdual.data.splits import deal

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::FutureWarning")]
X, Y = classification(160, 12)
ROWS, AMOUNTS = load_diabetes(return_X_y=True, scaled=False)
TIGHT = {"solver": "newton-cholesky", "tol": 1e-12}


@pytest.mark.parametrize("scoring", ["accuracy", "neg_log_loss", "roc_auc"])
@pytest.mark.parametrize("mixing", ["tree", "gossip"])
def test_logistic(scoring, mixing):
    options = {"Cs": 10 if mixing == "tree" else 3, "scoring": scoring}
    ours = td.DualLogisticRegressionCV(**options, mixing=mixing).fit(X, Y)
    theirs = linear_model.LogisticRegressionCV(**options, **TIGHT).fit(X, Y)
    np.testing.assert_allclose(ours.scores_[1], theirs.scores_[1], atol=4e-3 if scoring == "roc_auc" else 1e-5)
    assert (ours.C_[0], ours.C_.shape) == (theirs.C_[0], (1,))
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)


def test_leaving_one_site_out_with_three_classes_and_an_elastic_net():
    rows, y = scale(load_wine().data), load_wine().target
    owners, options = (
        np.arange(len(y)) ** 2 // 3 % 4,
        {"Cs": [0.1, 0.5], "l1_ratios": [0.2, 1], "scoring": "neg_log_loss"},
    )
    ours = td.DualLogisticRegressionCV(cv="site", **options).fit(rows, y, agents=owners)
    folds = list(LeaveOneGroupOut().split(rows, y, owners))
    theirs = linear_model.LogisticRegressionCV(cv=folds, **options, solver="saga", tol=1e-9, max_iter=10**5).fit(
        rows, y
    )
    np.testing.assert_allclose(ours.scores_[0], theirs.scores_[0], atol=1e-5)
    assert (ours.C_, ours.l1_ratio_) == (theirs.C_[0], theirs.l1_ratio_[0])


@pytest.mark.parametrize(
    ("name", "options", "tight"),
    [
        ("RidgeCV", {"alphas": np.logspace(-3, 4, 8)}, {}),
        ("LassoCV", {"alphas": 20, "eps": 1e-5}, {"tol": 1e-12, "max_iter": 10**6}),
        ("ElasticNetCV", {"alphas": 6, "eps": 1e-5, "l1_ratio": [0.3, 0.9]}, {"tol": 1e-12, "max_iter": 10**6}),
    ],
)
@pytest.mark.parametrize("cv", [4, KFold(3, shuffle=True, random_state=0)])
def test_regressors(name, options, tight, cv):
    weights = 1 + np.arange(len(AMOUNTS)) % 3
    ours = getattr(td, f"Dual{name}")(cv=cv, **options).fit(ROWS, AMOUNTS, weights)
    theirs = getattr(linear_model, name)(cv=cv, **options, **tight).fit(ROWS, AMOUNTS, weights)
    assert ours.alpha_ == pytest.approx(theirs.alpha_, rel=1e-9)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
    if tight:
        np.testing.assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-6)


def test_folds_share_their_rounds_on_a9a(data_dir):
    X, y = load_svmlight_file(data_dir / "a9a")
    models = td.DualLogisticRegressionCV(), td.DualLogisticRegression()
    searched, single = (model.fit(X, y, agents=deal(y, 16, "label")).result_.total_rounds for model in models)
    assert searched <= 6 * single


def analyses(chosen, owners=None):
    """Every kind of analysis, on some rows."""
    rows, y, times = X[chosen], Y[chosen], np.c_[np.arange(160) % 13 + 5 * Y, np.arange(160) % 5 > 0][chosen]
    offset = np.cos(np.arange(160))[chosen]
    return [
        td.DualLogisticRegressionCV(Cs=6, cv=3, scoring="neg_log_loss", graph=GRAPH).fit(rows, y, agents=owners),
        td.DualLassoCV(alphas=5, cv=2, graph=GRAPH).fit(rows, times[:, 0], agents=owners),
        td.DualPoissonRegressor(alpha=0, graph=GRAPH).fit(rows, times[:, 0], agents=owners, offset=offset),
        td.DualLogisticRegression(penalty=None, graph=GRAPH).fit(rows[:, :3], y, agents=owners),
        td.DualCoxRegressor(graph=GRAPH).fit(rows, times, agents=owners),
    ]


GRAPH, OWNERS = td.Graph.path(4), np.arange(160) // 40


def at_one_site(rank, _=None):
    return analyses(rank == OWNERS)


def assert_as_in_one_process(outcomes):
    expected = analyses(slice(None), OWNERS)
    for models in succeeded(outcomes):
        for model, alone in zip(models, expected, strict=True):
            np.testing.assert_allclose(model.coef_, alone.coef_, atol=1e-9)
            assert (model.result_.total_rounds, model.result_.total_floats) == (
                alone.result_.total_rounds,
                alone.result_.total_floats,
            )
        for model, alone in zip(models[2:], expected[2:], strict=True):
            pd.testing.assert_frame_equal(model.summary("site"), alone.summary("site"))


@linux_only
def test_over_processes():
    assert_as_in_one_process(on_sites(4, at_one_site))


def test_in_a_masked_federation(tmp_path):
    federation = write_federation(tmp_path, "abcd")
    assert_as_in_one_process(at_sites(federation, "abcd", at_one_site))
    refusals = at_sites(federation, "abcd", lambda *_: td.DualRidgeCV(cv="site").fit(X, Y))
    assert all("cannot be masked" in str(error) for error in refusals)


def test_folds_really_share_their_messages():
    def work(sites):
        own = sites.rank == OWNERS
        return td.DualLogisticRegressionCV(Cs=8, graph=GRAPH).fit(X[own], Y[own]).result_.total_rounds

    (counted, *_), log = on_threads(4, work)
    assert max(message.step for message in log) < 2 * counted


def test_every_kind_is_saved_and_loaded_whole(tmp_path):
    for model in analyses(slice(None), OWNERS):
        td.save(model, tmp_path)
        loaded = td.load(tmp_path)
        assert (set(vars(loaded)), loaded.get_params()) == ({*vars(model), "metadata_"}, model.get_params())
        assert loaded.inference_ == model.inference_
        for name in ("coef_", "cv_scores_", "C_", "alphas_"):
            assert np.array_equal(getattr(loaded, name, 0), getattr(model, name, 0))


def test_the_command_chooses_draws_the_curve_and_reports_log_loss_and_auc(tmp_path, capsys):
    file = write(tmp_path / "rows.csv", patients(400).to_csv(index=False))
    found = report(capsys, "train", file, "--target", "outcome", "--cv", 3, "--out", tmp_path / "run")
    model, rows = td.load(tmp_path / "run"), td.read_sites(file, target="outcome").training
    assert found["train_log_loss"] == pytest.approx(metrics.log_loss(rows.y, model.predict_proba(rows.X)))
    assert found["train_auc"] == pytest.approx(metrics.roc_auc_score(rows.y, model.decision_function(rows.X)), abs=1e-4)
    events = EventAccumulator(str(tmp_path / "run")).Reload()
    assert max(point.value for point in events.Scalars("cross_validation/accuracy")) == pytest.approx(
        found["cv"]["score"]
    )
    assert len(events.Scalars("cross_validation/accuracy")) == 10
    assert len(events.Scalars("convergence/objective")) == len(model.result_.history)

"""Cross-validation of the log-linear and Cox models, and folds that spread rare events over sites."""

from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize
from sklearn import linear_model, metrics
from sklearn.model_selection import GridSearchCV, KFold, StratifiedKFold

import torchdual as td
from recipes.federation.setup import write_federation
from tests.federations import at_sites, succeeded
from tests.tables import report
from tests.threads import on_threads

pytestmark = pytest.mark.slow

INPUTS = Path(__file__).parents[1] / "inputs"
RNG = np.random.default_rng(0)
X, OWNERS = RNG.normal(size=(120, 8)), np.arange(120) // 40
COUNTS = RNG.poisson(np.exp(0.5 * X[:, 0]))
TIMES = np.c_[np.ceil(RNG.exponential(20 * np.exp(-0.7 * X[:, 0]))), RNG.random(120) < 0.7]
ALPHAS, FOLDS = [3.0, 0.3, 0.03], KFold(3, shuffle=True, random_state=0)


@pytest.mark.parametrize(
    ("name", "options", "power", "scoring"),
    [
        ("Poisson", {}, 1, None),
        ("Poisson", {}, 1, "neg_mean_absolute_error"),
        ("Gamma", {}, 2, "neg_mean_gamma_deviance"),
        ("Tweedie", {"power": 1.5}, 1.5, None),
        ("Tweedie", {}, 0, None),
    ],
)
def test_scores_and_choice_are_those_of_a_grid_search(name, options, power, scoring):
    y = COUNTS + 0.5 * (power == 2)
    ours = getattr(td, f"Dual{name}RegressorCV")(alphas=ALPHAS, cv=FOLDS, scoring=scoring, **options).fit(X, y)
    plain = getattr(linear_model, f"{name}Regressor")(solver="newton-cholesky", tol=1e-11, **options)
    deviance = metrics.make_scorer(metrics.mean_tweedie_deviance, greater_is_better=False, power=power)
    theirs = GridSearchCV(plain, {"alpha": ALPHAS}, cv=FOLDS, scoring=scoring or deviance).fit(X, y)
    np.testing.assert_allclose(ours.cv_scores_.mean(0)[0], theirs.cv_results_["mean_test_score"], rtol=1e-5)
    np.testing.assert_allclose(ours.coef_, theirs.best_estimator_.coef_, atol=1e-6)


@pytest.mark.parametrize(("kind", "y"), [(td.DualPoissonRegressorCV, COUNTS), (td.DualCoxRegressorCV, TIMES)])
def test_an_l1_path_starts_at_the_least_penalty_that_leaves_no_feature(kind, y):
    model = kind(alphas=3, l1_ratio=1.0, cv=2).fit(X + 10, y)
    above, below = (kind._plain(alpha=f * model.alphas_[0], l1_ratio=1.0).fit(X + 10, y) for f in (1.01, 0.99))
    assert (np.count_nonzero(above.coef_), np.count_nonzero(below.coef_)) == (0, 1)


def test_a_cox_fold_scores_what_its_rows_add():
    def pooled(rows):
        return sm.PHReg(TIMES[rows, 0], X[rows], TIMES[rows, 1], strata=OWNERS[rows], ties="efron")

    train, test = next(FOLDS.split(X))
    part = pooled(train)
    w = minimize(
        lambda w: 0.15 * w @ w - part.loglike(w) / 80, np.zeros(8), jac=lambda w: 0.3 * w - part.score(w) / 80, tol=1e-9
    ).x
    by_deviance, by_pairs = (
        td.DualCoxRegressorCV(alphas=ALPHAS, cv=FOLDS, scoring=scoring).fit(X, TIMES, agents=OWNERS)
        for scoring in (None, "concordance")
    )
    added = 2 * (pooled(slice(None)).loglike(w) - part.loglike(w)) / 40
    assert by_deviance.cv_scores_[0, 0, 1] == pytest.approx(added, rel=1e-5)
    (t, event), risks, owners = TIMES[test].T, X[test] @ w, OWNERS[test]
    pairs = (
        (event[:, None] == 1) & ((t[:, None] < t) | ((t[:, None] == t) & (event == 0))) & (owners[:, None] == owners)
    )
    assert by_pairs.cv_scores_[0, 0, 1] == pytest.approx((risks[:, None] > risks)[pairs].mean())


def searches(own, owners=None):
    options = {"alphas": 3, "cv": 2, "graph": td.Graph.path(3)}
    return [
        td.DualPoissonRegressorCV(**options).fit(X[own], COUNTS[own], agents=owners, offset=X[own, 1]),
        td.DualCoxRegressorCV(**options).fit(X[own], np.c_[TIMES[:, 0] // 3, TIMES][own], agents=owners),
    ]


def test_under_masks_and_after_saving(tmp_path):
    expected = searches(slice(None), OWNERS)
    for models in succeeded(at_sites(write_federation(tmp_path, "abc"), "abc", lambda k, _: searches(k == OWNERS))):
        for model, alone in zip(models, expected, strict=True):
            td.save(model, tmp_path)
            np.testing.assert_allclose(td.load(tmp_path).cv_scores_, alone.cv_scores_, rtol=1e-6)
            np.testing.assert_allclose(td.load(tmp_path).coef_, alone.coef_, atol=1e-7)


@pytest.mark.filterwarnings("ignore::torchdual.DataWarning")
def test_a_column_that_is_too_rare_within_a_fold_is_back_in_the_final_cox_fit(tmp_path):
    rows = np.c_[X[:, :2], np.isin(np.arange(120), [0, 1, 2, 39])]

    def work(k, _):
        return td.DualCoxRegressorCV(alphas=[0.1], cv=2).fit(rows[k == OWNERS], TIMES[k == OWNERS])

    without = td.DualCoxRegressorCV(alphas=[0.1], cv=2).fit(rows[:, :2], TIMES, agents=OWNERS)
    plain = td.DualCoxRegressor(alpha=0.1).fit(rows, TIMES, agents=OWNERS)
    for model in succeeded(at_sites(write_federation(tmp_path, "abc"), "abc", work)):
        np.testing.assert_allclose(model.cv_scores_, without.cv_scores_, rtol=1e-6)
        np.testing.assert_allclose(model.coef_, plain.coef_, atol=1e-6)


@pytest.mark.parametrize(
    "line",
    [
        "exposure.csv --model poisson --target cases --exposure-column years",
        "severity.csv --model gamma --target cost --weight-column claims",
        "overdispersed.csv --model tweedie --target cases --l1-ratio 0.5",
        "entry.csv --model cox --target days --event-column died --entry-column entry",
    ],
)
def test_the_command_fits_at_the_penalty_that_it_chose(capsys, monkeypatch, line):
    monkeypatch.chdir(INPUTS)
    searched = report(capsys, "train", *line.split(), "--cv", 2)
    plain = report(capsys, "train", *line.split(), "--alpha", searched["cv"]["alpha"], "--no-report")
    assert searched["objective"] == pytest.approx(plain["objective"], rel=1e-7)


def test_one_event_at_each_of_ten_sites(capsys, tmp_path):
    """scikit-learn's ``StratifiedKFold`` gives from 0.8105 to 0.8605 over 50 shuffles."""
    flags = "--target event --site-column site --cv 5 --scoring roc_auc --no-report"
    found = report(capsys, "train", INPUTS / "rare.csv", *flags.split(), "--out", tmp_path)
    assert np.isfinite(td.load(tmp_path).cv_scores_).all()
    assert 0.8105 <= found["cv"]["score"] <= 0.8605


def test_every_fold_has_an_event_wherever_the_events_are():
    """Only every third agent has one, so folds that turned with the agent's number would not do."""
    owners, y = np.arange(120) // 10, np.isin(np.arange(120), [5, 35, 65])

    def search(own):
        return td.DualLogisticRegressionCV(Cs=[1.0], cv=3, scoring="roc_auc").fit(X[own], y[own], agents=owners[own])

    together = search(slice(None)).cv_scores_
    assert np.isfinite(together).all()
    (apart, _), _ = on_threads(2, lambda sites: search(owners // 6 == sites.rank).cv_scores_)
    np.testing.assert_allclose(apart, together, atol=0.02)  # sites pool the AUC from histograms


def test_agents_of_one_row_fill_all_folds_and_a_splitter_is_given_the_events():
    assert np.isfinite(td.DualRidgeCV(alphas=[1.0]).fit(X[:20], COUNTS[:20], agents=np.arange(20)).cv_scores_).all()
    by_number, by_splitter = (
        td.DualCoxRegressorCV(alphas=[1.0], cv=cv).fit(X, TIMES) for cv in (3, StratifiedKFold(3))
    )
    np.testing.assert_allclose(by_number.cv_scores_, by_splitter.cv_scores_)

"""The estimators and the tables that 32510f5 added, against scikit-learn, statsmodels and closed forms."""

import numpy as np
import pytest
import statsmodels.api as sm
from sklearn import linear_model as sk
from sklearn.metrics import make_scorer, mean_tweedie_deviance
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.svm import LinearSVC

import torchdual as td
from tests.reference import classification, pooled_logistic
from tests.released.problems import AMOUNTS, COUNTS, OWNERS, TABLE, TARGETS, TIMES, X, Y, close

DESIGN = np.c_[X, np.ones(48)]
SITES = np.eye(3)[OWNERS]
FOLDS = KFold(3)
ALPHAS = [3.0, 0.03]


def test_fixed_site_effects():
    model = td.DualLogisticRegression(penalty=None, site_effects="fixed").fit(X, Y, agents=OWNERS)
    pooled = sm.GLM(Y, np.c_[X, SITES], sm.families.Binomial()).fit()
    close(model.summary()[["coef", "std_err"]], np.c_[pooled.params, pooled.bse][:3])
    close(model.agent_intercept_.ravel(), pooled.params[3:])
    close(model.predict_proba(X, agents=OWNERS)[:, 1], pooled.fittedvalues)
    close(model.decision_function(X, agents=OWNERS), np.c_[X, SITES] @ pooled.params)
    close(model.score(X, Y, agents=OWNERS), np.mean((pooled.fittedvalues > 0.5) == Y))
    assert (model.agents_.tolist(), model.infinite_effects_) == ([0, 1, 2], 0)


def test_random_site_effects():
    y = TARGETS + OWNERS
    model = td.DualRidge(0.0, site_effects="random").fit(X, y, agents=OWNERS)
    pooled = sm.MixedLM(y, DESIGN, OWNERS).fit(reml=True, gtol=1e-8)
    close([*model.coef_, model.intercept_], pooled.fe_params)
    close(model.site_sd_, np.sqrt(pooled.cov_re[0, 0]))
    close(model.predict(X, agents=OWNERS), pooled.fittedvalues)


def test_personal_models():
    model = td.DualRidge(2.0, personal_penalty=2.0).fit(X, TARGETS, agents=OWNERS)
    repeated = np.hstack([X, *(DESIGN * SITES[:, [site]] for site in range(3))])
    pooled = sk.Ridge(2.0).fit(repeated, TARGETS)
    close(model.agent_coef_, pooled.coef_[:3] + pooled.coef_[3:].reshape(3, 4)[:, :3])
    close(model.score(X, TARGETS, agents=OWNERS), pooled.score(repeated, TARGETS))
    assert model.personal_penalty_ == pytest.approx(2)


def test_proportions():
    trials = 3 + OWNERS
    successes = COUNTS % 4
    shares = successes / trials
    model = td.DualBinomialRegressor(C=np.inf, l1_ratio=0).fit(X, shares, sample_weight=trials)
    pooled = sm.GLM(np.c_[successes, trials - successes], DESIGN, sm.families.Binomial()).fit()
    close(model.predict(X), pooled.fittedvalues)
    close(model.score(X, shares, trials), 1 - pooled.deviance / pooled.null_deviance)
    close(model.summary(dispersion="fixed")["std_err"], pooled.bse)


def test_kinds_of_weight_and_an_estimated_dispersion():
    weights = 0.5 + OWNERS
    model = td.DualPoissonRegressor(alpha=0).fit(X, COUNTS, weights)
    pooled = sm.GLM(COUNTS, DESIGN, sm.families.Poisson(), var_weights=weights).fit(scale="X2")
    table = model.summary(weight_kind="precision", dispersion="estimate")
    close([*table["std_err"], table.attrs["dispersion"]], [*pooled.bse, pooled.scale])


@pytest.mark.parametrize(
    ("model", "power", "y"),
    [
        (td.DualPoissonRegressorCV(alphas=ALPHAS, cv=FOLDS), 1, COUNTS),
        (td.DualGammaRegressorCV(alphas=ALPHAS, cv=FOLDS), 2, AMOUNTS),
        (td.DualTweedieRegressorCV(alphas=ALPHAS, cv=FOLDS, power=1.5, link="log"), 1.5, COUNTS),
    ],
)
def test_cross_validated_families(model, power, y):
    deviance = make_scorer(mean_tweedie_deviance, greater_is_better=False, power=power)
    plain = sk.TweedieRegressor(power=power, tol=1e-10)
    pooled = GridSearchCV(plain, {"alpha": ALPHAS}, cv=FOLDS, scoring=deviance).fit(X, y)
    model.fit(X, y)
    close([model.alpha_, model.best_score_], [pooled.best_params_["alpha"], pooled.best_score_])
    close(model.predict(X), pooled.predict(X))


def test_a_cross_validated_cox_model():
    model = td.DualCoxRegressorCV(alphas=ALPHAS, cv=FOLDS).fit(X, TIMES, agents=OWNERS)
    pooled = sm.PHReg(TIMES[:, 0], X, TIMES[:, 1], strata=OWNERS, ties="efron")
    assert model.alpha_ == 0.03
    close(pooled.score(model.coef_) / 48, model.alpha_ * model.coef_)


def test_a_classifier_that_is_told_its_classes():
    model = td.DualLinearSVC(classes=[0, 1], fit_intercept=False).fit(X, Y)
    close(model.score(X, Y), LinearSVC(fit_intercept=False).fit(X, Y).score(X, Y))
    model = td.DualLogisticRegression(classes=[0, 1, 2]).fit(X, Y)
    assert model.classes_.tolist() == [0, 1, 2]
    close(model.predict_proba(X)[:, 2], 0)


def test_private_fits():
    """Their noise takes no seed, and on so many rows it moves a score by far less than the margins."""
    rows, labels = classification(4000, 3)
    privacy = td.Privacy(epsilon=8, delta=1e-6, bounds=(-4, 4), classes=[0, 1], colluders=2)
    model = td.DualLogisticRegression(privacy=privacy, n_agents=4).fit(rows, labels)
    close(model.score(rows, labels), pooled_logistic(rows, labels).score(rows, labels), 0.02)
    assert (model.result_.status, model.privacy_.epsilon, model.privacy_.delta) == ("private", 8, 1e-6)

    model = td.DualRidge(privacy=td.Privacy(8, bounds=(-4, 4), target_bounds=(0, 1))).fit(rows, labels)
    close(model.score(rows, labels), sk.Ridge().fit(rows, labels).score(rows, labels), 0.02)


def test_reading_a_formula_and_an_exposure():
    table = TABLE.assign(y=COUNTS, years=1 + OWNERS)
    table.loc[0, "a"] = np.nan
    data = td.read_sites(table, formula="y ~ a * b", exposure_column="years", incomplete="drop", classify=False)
    order = np.argsort(data.training.X[:, 0])
    kept = table.dropna().sort_values("a")
    close(data.training.X[order], np.c_[kept.a, kept.b, kept.a * kept.b])
    close(data.training.offsets[order], np.log(kept.years))
    assert (data.rows_dropped, data.is_dealt, data.schema.exposure) == (1, True, "years")
    assert data.schema.formula is not None
    assert data.schema.feature_names == ["a", "b", "a:b"]


def test_reading_events_and_entries():
    table = TABLE.assign(y=AMOUNTS, start=AMOUNTS / 2, state=np.where(TIMES[:, 1], "dead", "alive"))
    data = td.read_sites(table, target="y", event_column="state", event_value="dead", entry_column="start")
    model = td.DualCoxRegressor().fit(data.training.X, data.training.y)
    close(model.coef_, sm.PHReg(AMOUNTS, X, TIMES[:, 1], entry=AMOUNTS / 2, ties="efron").fit().params)
    assert (data.schema.event_value, data.schema.entry) == ("dead", "start")


def test_reading_trials():
    data = td.read_sites(TABLE.assign(y=OWNERS / 4, n=4 * (1 + OWNERS)), target="y", trials_column="n")
    close(data.training.weights, 4 * (1 + 4 * data.training.y))


def test_scores_on_shards():
    shards = td.split(X[:36], Y[:36], 2)
    model = td.DualLogisticRegression(n_agents=2).fit(X[:36], Y[:36])
    held_out = [(X[36:42], Y[36:42]), (X[42:], Y[42:])]
    scores = td.score_sites(model, shards, validation=held_out)
    close(scores.test, pooled_logistic(X[:36], Y[:36]).score(X[36:], Y[36:]))
    gains = td.gain_from_joining(model, shards, validation=held_out)
    alone = [pooled_logistic(*shard).score(*rows) for shard, rows in zip(shards, held_out, strict=True)]
    close([gain.alone_score for gain in gains], alone)

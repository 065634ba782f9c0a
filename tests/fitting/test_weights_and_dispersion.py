"""Kinds of weight, trials, dispersion, saturated fits and separation, against statsmodels and closed forms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import torchdual as td
from recipes.federation.setup import write_federation
from tests.federations import at_sites, succeeded
from tests.fitting.test_summary import FAMILIES, LOG, assert_same, with_constant

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::torchdual.errors.DataWarning")]
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal([0, 0, 50], size=(120, 3)), columns=["a", "b", "c"])
WEIGHTS, COUNTS, OWNERS = RNG.uniform(0.2, 3, 120), RNG.negative_binomial(2, 0.3, 120), np.arange(120) % 6
TRIALS = RNG.integers(5, 40, 120)
SHARES = RNG.binomial(TRIALS, RNG.beta(2 + np.exp(X.a), 3)) / TRIALS
CASES = {
    "least squares": (td.DualRidge(alpha=0), 1.0 * COUNTS, FAMILIES.Gaussian()),
    "poisson": (td.DualPoissonRegressor(alpha=0), COUNTS, FAMILIES.Poisson()),
    "gamma": (td.DualGammaRegressor(alpha=0), COUNTS + 0.5, FAMILIES.Gamma(LOG)),
    "logistic": (td.DualLogisticRegression(C=np.inf), 1 * (COUNTS > 3), FAMILIES.Binomial()),
}


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("scale", [1 / WEIGHTS.sum(), 1000])
@pytest.mark.parametrize("case", CASES)
def test_precision_and_sampling_weights(case, scale):
    model, y, family = CASES[case]
    model.fit(X, y, scale * WEIGHTS, agents=OWNERS)
    theirs = sm.GLM(y, with_constant(X), family, var_weights=scale * WEIGHTS)
    assert_same(model.summary(weight_kind="precision", dispersion="fixed"), theirs.fit(tol=1e-13))
    assert_same(model.summary(weight_kind="precision", dispersion="estimate"), theirs.fit(tol=1e-13, scale="X2"))
    assert_same(model.summary(weight_kind="sampling"), theirs.fit(tol=1e-13, cov_type="HC0"))
    clustered = theirs.fit(tol=1e-13, cov_type="cluster", cov_kwds={"groups": OWNERS})
    assert_same(model.summary("site", weight_kind="sampling"), clustered)


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
def test_sampling_weights_and_dispersion_beside_fixed_site_effects():
    model = td.DualPoissonRegressor(alpha=0, site_effects="fixed").fit(X, COUNTS, WEIGHTS, agents=OWNERS)
    theirs = sm.GLM(COUNTS, np.c_[X, np.eye(6)[OWNERS]], FAMILIES.Poisson(), var_weights=WEIGHTS)
    for ours, options in (
        ({"weight_kind": "sampling"}, {"cov_type": "HC0"}),
        ({"weight_kind": "precision", "dispersion": "estimate"}, {"scale": "X2"}),
    ):
        np.testing.assert_allclose(model.summary(**ours)["std_err"], theirs.fit(**options).bse[:3], rtol=1e-5)


def test_weighted_least_squares_has_its_own_tests_and_aic(tmp_path):
    weights = np.where(X.index < 10, 0, WEIGHTS)
    td.save(td.DualRidge(alpha=0).fit(X, COUNTS, weights), tmp_path)
    table = td.load(tmp_path).summary(weight_kind="precision")
    theirs = sm.WLS(COUNTS[10:], with_constant(X[10:]), WEIGHTS[10:]).fit()
    np.testing.assert_allclose(table["p_value"], theirs.pvalues, rtol=1e-5)
    assert (table.attrs["aic"], table.attrs["n_rows"]) == (pytest.approx(theirs.aic), 110)
    with pytest.warns(td.DataWarning, match="weight_kind="):
        td.load(tmp_path).summary()


def test_sampling_weights_in_a_cox_model_give_the_errors_of_each_rows_influence():
    rows, y, weights = X.to_numpy()[:15, :2], np.c_[X.c[:15], COUNTS[:15] > 1], WEIGHTS[:15]

    def fit(nudge):
        return td.DualCoxRegressor(tol=1e-14).fit(rows, y, weights * (1 + nudge))

    model = fit(0)
    influence = np.array([(fit(1e-4 * unit).coef_ - model.coef_) / 1e-4 for unit in np.eye(15)])
    errors = model.summary(weight_kind="sampling")["std_err"]
    np.testing.assert_allclose(errors, np.linalg.norm(influence, axis=0), rtol=1e-3)


@pytest.mark.parametrize("mixing", ["tree", "gossip"])
def test_proportions_with_their_trials(mixing):
    model = td.DualBinomialRegressor(C=np.inf, mixing=mixing).fit(X, SHARES, TRIALS)
    theirs = sm.GLM(np.c_[SHARES * TRIALS, (1 - SHARES) * TRIALS].round(), with_constant(X), FAMILIES.Binomial())
    with pytest.warns(td.DataWarning, match="dispersion="):
        table, plain = model.summary(), theirs.fit()
    assert_same(table, plain)
    assert [table.attrs[name] for name in ("deviance", "aic")] == pytest.approx([plain.deviance, plain.aic])
    assert model.score(X, SHARES, TRIALS) == pytest.approx(1 - plain.deviance / plain.null_deviance)
    assert_same(model.summary("robust"), theirs.fit(cov_type="HC0"))
    quasi = sm.GLM(SHARES, with_constant(X), FAMILIES.Binomial(), var_weights=TRIALS).fit(scale="X2", use_t=True)
    assert_same(table := model.summary(dispersion="estimate"), quasi)
    np.testing.assert_allclose(table["p_value"], quasi.pvalues, rtol=1e-4)


def test_a_penalty_on_proportions_is_that_on_their_trials():
    grouped = td.DualBinomialRegressor(C=0.01, l1_ratio=0.5).fit(X, SHARES, TRIALS)
    weights = np.r_[SHARES * TRIALS, (1 - SHARES) * TRIALS]
    single = td.DualLogisticRegression(C=0.01, l1_ratio=0.5).fit(pd.concat([X, X]), np.repeat([1, 0], 120), weights)
    np.testing.assert_allclose(grouped.predict(X), single.predict_proba(X)[:, 1], rtol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_saturated_models_have_closed_forms(seed):
    rng, rows = np.random.default_rng(seed), np.eye(4)[:, 1:]
    events, others = rng.integers(1, 10 ** (seed + 1), (2, 4))
    rates = td.DualPoissonRegressor(alpha=0).fit(rows, events, offset=np.log(others))
    odds = td.DualBinomialRegressor(C=np.inf).fit(rows, events / (events + others), events + others)
    for model, variances in ((rates, 1 / events), (odds, 1 / events + 1 / others)):
        logs = np.log(events / others)
        np.testing.assert_allclose(model.summary()["coef"][:3], logs[1:] - logs[0], atol=1e-6)
        np.testing.assert_allclose(model.summary()["std_err"][:3] ** 2, variances[1:] + variances[0], rtol=1e-6)
        with pytest.raises(td.InputError, match="too few"):
            model.summary("robust")
        with pytest.raises(td.InputError, match="no dispersion"):
            model.summary(dispersion="estimate")


FLAG = X.index % 20 == 0


@pytest.mark.filterwarnings("ignore::torchdual.errors.ConvergenceWarning")
@pytest.mark.parametrize(
    ("model", "y", "culprit"),
    [
        (td.DualLogisticRegression(C=np.inf), X.c > 50, "c"),
        (td.DualLogisticRegression(C=np.inf), (COUNTS > 3) | FLAG, "flag"),
        (td.DualLogisticRegression(C=np.inf, mixing="gossip"), (COUNTS > 3) | FLAG, "flag"),
        (td.DualLogisticRegression(C=np.inf), np.where(FLAG, 2, COUNTS % 3), "flag"),
        (td.DualLogisticRegression(C=np.inf, site_effects="fixed", n_agents=1), (COUNTS > 3) | FLAG, "flag"),
        (td.DualPoissonRegressor(alpha=0), COUNTS * ~FLAG, "flag"),
        (td.DualBinomialRegressor(C=np.inf), SHARES * ~FLAG, "flag"),
        (td.DualCoxRegressor(), np.c_[WEIGHTS, ~FLAG], "flag"),
    ],
)
def test_a_fit_without_an_optimum_names_the_column(model, y, culprit):
    model.fit(X.assign(flag=1000.0 * FLAG), y)
    assert model.result_.advice.endswith(f"what separates: {culprit!r}")


def test_doubts_in_python():
    labels = np.where(COUNTS > 3, "Yes", "no")
    with pytest.warns(td.DataWarning, match="odds of 'no'"):
        assert td.DualLogisticRegression(C=np.inf).fit(X, labels).summary().attrs["positive_class"] == "no"
    with pytest.warns(td.DataWarning, match="dealt"):
        td.DualRidge(alpha=0).fit(X, COUNTS).summary("site")
    with pytest.warns(td.DataWarning, match="is -1 in row 7"):
        td.DualCoxRegressor().fit(X, np.c_[np.where(X.index == 7, -1, WEIGHTS), COUNTS > 2])
    cases = np.random.default_rng(0).poisson(TRIALS / 2)
    with pytest.warns(td.DataWarning, match="without their logarithm"):
        td.DualPoissonRegressor().fit(X, cases, offset=TRIALS / 5)
    td.DualPoissonRegressor().fit(X, cases, offset=np.log(TRIALS))


def test_squared_weights_are_not_summed_where_they_would_single_out_a_row(tmp_path):
    def work(rank, _):
        own, weights = X.index % 3 == rank, np.where(X.index == 0, 3.0, 2.0)
        return td.DualRidge(alpha=0).fit(X[own], COUNTS[own], weights[own])

    for model in succeeded(at_sites(write_federation(tmp_path, "abc"), "abc", work)):
        assert model.summary().attrs["n_rows"] == 241
        with pytest.raises(td.InputError, match="single those out"):
            model.summary(weight_kind="sampling")

"""Rows of weight zero are not rows: each table is that of statsmodels on the others."""

import numpy as np
import pytest
import statsmodels.api as sm

import torchdual as td

RNG = np.random.default_rng(0)
X = RNG.normal(size=(150, 2))
DESIGN = np.c_[X, np.ones(150)]
SITE = np.arange(150) % 5
LIVE = (RNG.random(150) < 0.7) & (SITE < 4)
"""The last site has no weight at all."""
N_LIVE = LIVE.sum()
WEIGHTS = RNG.uniform(0.5, 3, 150) * LIVE
NUMBERS = RNG.normal(X @ [1, -0.5] + SITE)
LABELS = 1 * (RNG.logistic(X @ [1, -0.5]) > 0)
COUNTS = RNG.poisson(np.exp(1 + X @ [0.5, -0.3]))
CASES = {
    "least squares": (td.DualRidge(alpha=0), sm.families.Gaussian(), NUMBERS),
    "logistic": (td.DualLogisticRegression(C=np.inf), sm.families.Binomial(), LABELS),
    "poisson": (td.DualPoissonRegressor(alpha=0), sm.families.Poisson(), COUNTS),
    "gamma": (td.DualGammaRegressor(alpha=0), sm.families.Gamma(sm.families.links.Log()), COUNTS + 0.5),
}


def assert_close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=1e-5)


@pytest.mark.parametrize("case", CASES)
def test_they_are_no_observations(case):
    model, family, y = CASES[case]
    table = model.fit(X, y, WEIGHTS, agents=SITE).summary(weight_kind="precision", dispersion="estimate")
    pooled = sm.GLM(y[LIVE], DESIGN[LIVE], family, var_weights=WEIGHTS[LIVE]).fit(tol=1e-13, scale="X2")
    assert (table.attrs["n_rows"], table.attrs["degrees_of_freedom"]) == (N_LIVE, pooled.df_resid)
    assert_close(table["std_err"], pooled.bse)


@pytest.mark.parametrize("case", ["logistic", "poisson"])
def test_they_have_no_events(case):
    model, _, y = CASES[case]
    assert model.fit(X, y, WEIGHTS).summary(weight_kind="sampling").attrs["events"] == y[LIVE].sum()


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("case", CASES)
def test_a_site_of_such_rows_is_no_cluster(case):
    model, family, y = CASES[case]
    table = model.fit(X, y, WEIGHTS, agents=SITE).summary("site", weight_kind="sampling")
    pooled = sm.GLM(y[LIVE], DESIGN[LIVE], family, var_weights=WEIGHTS[LIVE])
    assert table.attrs["degrees_of_freedom"] == 3
    assert_close(table["std_err"], pooled.fit(tol=1e-13, cov_type="cluster", cov_kwds={"groups": SITE[LIVE]}).bse)


def test_a_group_without_trials_is_no_observation():
    trials = 6 * LIVE
    shares = COUNTS % 7 / 6
    table = td.DualBinomialRegressor(C=np.inf).fit(X, shares, trials).summary(dispersion="estimate")
    pooled = sm.GLM(shares[LIVE], DESIGN[LIVE], sm.families.Binomial(), var_weights=trials[LIVE]).fit(scale="X2")
    assert (table.attrs["n_rows"], table.attrs["degrees_of_freedom"]) == (N_LIVE, pooled.df_resid)
    assert_close(table["std_err"], pooled.bse)


def test_a_site_of_such_rows_has_no_fixed_effect():
    model = td.DualRidge(alpha=0, site_effects="fixed").fit(X, NUMBERS, WEIGHTS, agents=SITE)
    table = model.summary(weight_kind="precision")
    pooled = sm.WLS(NUMBERS[LIVE], np.c_[X, np.eye(5)[SITE, :4]][LIVE], WEIGHTS[LIVE]).fit()
    assert table.attrs["degrees_of_freedom"] == pooled.df_resid
    assert_close([*table["std_err"], table.attrs["aic"]], [*pooled.bse[:2], pooled.aic])
    typical = np.average(pooled.params[2:][SITE[LIVE]], weights=WEIGHTS[LIVE])
    assert_close(model.agent_intercept_, [*pooled.params[2:], typical])


def test_they_give_a_site_no_second_class():
    y = np.where(SITE == 0, ~LIVE, LABELS)
    model = td.DualLogisticRegression(C=np.inf, site_effects="fixed")
    with pytest.warns(td.DataWarning, match="1 site with one class only"):
        model.fit(X, y, 1 * LIVE, agents=SITE)
    kept = LIVE & (SITE > 0)
    pooled = sm.GLM(y[kept], np.c_[X, np.eye(5)[SITE, 1:4]][kept], sm.families.Binomial()).fit()
    assert_close(model.coef_[0], pooled.params[:2])
    assert model.agent_intercept_[0, 0] == -np.inf


def test_they_tell_nothing_of_the_variance_between_sites():
    model = td.DualRidge(alpha=0, site_effects="random").fit(X, NUMBERS, 1 * LIVE, agents=SITE)
    pooled = sm.MixedLM(NUMBERS[LIVE], DESIGN[LIVE], SITE[LIVE]).fit(gtol=1e-9)
    assert_close([model.site_sd_**2, model.summary().attrs["deviance"]], [pooled.cov_re[0, 0], -2 * pooled.llf])
    assert model.summary().attrs["n_rows"] == N_LIVE
    with pytest.raises(td.InputError, match="rows at two sites or more"):
        model.fit(X, NUMBERS, 1 * (SITE == 0), agents=SITE)


def test_they_tie_with_no_event():
    times = 1 + COUNTS
    model = td.DualCoxRegressor().fit(X, np.c_[times, LABELS], 1 * LIVE, agents=SITE)
    pooled = sm.PHReg(times[LIVE], X[LIVE], LABELS[LIVE], strata=SITE[LIVE], ties="efron").fit()
    assert_close(model.summary()[["coef", "std_err"]], np.c_[pooled.params, pooled.bse])


def test_they_give_a_site_nothing_to_train_on_alone():
    y = np.where(SITE == 0, ~LIVE, LABELS)
    shards = [(X[site == SITE], y[site == SITE], WEIGHTS[site == SITE]) for site in range(5)]
    model = td.DualLogisticRegression().fit(X, y, WEIGHTS, agents=SITE)
    gains = td.gain_from_joining(model, shards, validation=(X, y))
    assert [gain.alone_status for gain in gains] == ["one_class", "converged", "converged", "converged", "no_rows"]


def test_they_are_not_among_the_rows_that_a_table_has_used():
    with pytest.warns(td.DataWarning, match=f"for {N_LIVE} rows"):
        table = td.DualRidge(0).fit(X, NUMBERS, 6.0 * LIVE).summary()
    assert table.attrs["rows_used"] == N_LIVE
    grouped = td.DualBinomialRegressor(C=np.inf, site_effects="random").fit(X, COUNTS % 5 / 4, 4 * LIVE, agents=SITE)
    assert grouped.summary().attrs["n_rows"] == N_LIVE

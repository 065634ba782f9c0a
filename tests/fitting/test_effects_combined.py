"""Fixed site effects and personal models beside cross-validation, and with the gamma and Tweedie families."""

import numpy as np
import pytest
import statsmodels.api as sm

import torchdual as td
from recipes.federation.setup import write_federation
from tests.federations import at_sites, succeeded
from tests.fitting import pooled

RNG = np.random.default_rng(0)
SITE = np.arange(240) % 4
Z = RNG.normal(size=(240, 3)) + SITE[:, None] / 3
X = Z * [1e4, 1, 10] + [5e4, 2000, 50]
SCORES = Z @ [0.5, -0.4, 0] + np.array([-1.0, 0, 0.5, 1])[SITE]
NUMBERS = RNG.normal(SCORES)
LABELS = 1 * (RNG.logistic(SCORES) > 0)
AMOUNTS = RNG.gamma(3, np.exp(SCORES) / 3)
CLAIMS = RNG.poisson(np.exp(SCORES)) * RNG.gamma(3, 1 / 3, 240)
LOG = sm.families.links.Log()


@pytest.mark.parametrize(
    ("power", "y", "family"), [(2, AMOUNTS, sm.families.Gamma(LOG)), (1.5, CLAIMS, sm.families.Tweedie(LOG, 1.5))]
)
def test_gamma_and_tweedie_tables_are_those_of_a_factor_for_the_site(power, y, family):
    model = td.DualTweedieRegressor(power=power, alpha=0, site_effects="fixed").fit(X, y, agents=SITE)
    theirs = sm.GLM(y, np.c_[X - X.mean(0), np.eye(4)[SITE]], family)
    for covariance, kind in (("model", "nonrobust"), ("robust", "HC0")):
        expected = theirs.fit(tol=1e-14, cov_type=kind)
        table = model.summary(covariance)
        np.testing.assert_allclose(table[["coef", "std_err"]].T, [expected.params[:3], expected.bse[:3]], rtol=1e-5)
    assert table.attrs["dispersion"] == pytest.approx(expected.scale)


def test_a_site_without_claims_adds_nothing_to_the_tweedie_sums():
    def table(rows):
        model = td.DualTweedieRegressor(power=1.9, alpha=0, site_effects="fixed")
        return model.fit(X[rows], (CLAIMS * (SITE > 0))[rows], agents=SITE[rows]).summary("robust")

    with pytest.warns(td.DataWarning, match="no count above zero"):
        with_site = table(SITE >= 0)
    np.testing.assert_allclose(with_site, table(SITE > 0), rtol=1e-5)


@pytest.mark.parametrize("options", [{"site_effects": "fixed"}, {"personal_penalty": 500.0}])
def test_a_site_that_is_left_out_is_scored_by_the_shared_model(options):
    model = td.DualRidgeCV([30.0], cv="site", scoring="neg_mean_squared_error", **options).fit(Z, NUMBERS, agents=SITE)
    personal = options.get("personal_penalty") and 500 / 180
    for site, score in enumerate(model.cv_scores_.ravel()):
        held = site == SITE
        arguments = {"site": SITE[~held], "per_site": options.get("site_effects"), "personal": personal}
        fit = pooled.penalised_fit("squared", Z[~held], NUMBERS[~held], l2=30 / 180, **arguments)
        assert score == pytest.approx(-np.mean((Z[held] @ fit.coef + fit.intercept - NUMBERS[held]) ** 2))


def test_a_site_that_has_one_class_in_a_fold_is_scored_as_predict_scores_it():
    y = np.where(SITE == 0, np.arange(240) == 0, LABELS)
    training, held = np.arange(80, 240), np.arange(80)
    searching = td.DualLogisticRegressionCV(Cs=[1], cv=[(training, held)], scoring="neg_log_loss", site_effects="fixed")
    with pytest.warns(td.DataWarning, match="one class only"):
        plain = td.DualLogisticRegression(site_effects="fixed").fit(X[training], y[training], agents=SITE[training])
    expected = plain.predict_log_proba(X[held], agents=SITE[held])[held, y[held]].mean()
    assert searching.fit(X, y, agents=SITE).best_score_ == pytest.approx(expected, rel=1e-5)


def test_the_strongest_lasso_penalty_is_the_least_that_empties_the_model_beside_fixed_effects():
    strongest = td.DualLassoCV(alphas=2, site_effects="fixed").fit(X, NUMBERS, agents=SITE).alphas_[0]
    for factor, is_empty in ((1.001, True), (0.999, False)):
        fit = pooled.penalised_fit("squared", X, NUMBERS, l1=factor * strongest, site=SITE, per_site="fixed")
        assert (not fit.coef.any()) == is_empty


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"site_effects": "fixed"}, {"personal_penalty": 50.0}])
def test_a_federation_chooses_what_one_process_does(options, tmp_path):
    def fit(rows, **arguments):
        model = td.DualLogisticRegressionCV(Cs=[0.01, 1], cv=3, scoring="neg_log_loss", **options)
        return model.fit(X[rows], LABELS[rows], **arguments)

    expected = fit(SITE >= 0, agents=SITE)
    found = succeeded(at_sites(write_federation(tmp_path, "abcd"), "abcd", lambda number, _: fit(number == SITE)))
    for site, model in enumerate(found):
        np.testing.assert_allclose(model.cv_scores_, expected.cv_scores_, rtol=1e-5)
        np.testing.assert_allclose(model.agent_coef_[0], expected.agent_coef_[site], rtol=1e-4)


@pytest.mark.parametrize("kind", [td.DualPoissonRegressor(alpha=0), td.DualLogisticRegression(C=np.inf)])
def test_a_weak_personal_penalty_leaves_an_optimum_unless_the_shared_model_has_none(kind):
    """The site without events has a penalised deviation, which therefore stays finite."""
    y = LABELS * (SITE != 1)
    assert kind.set_params(personal_penalty=1e-4).fit(X, y, agents=SITE).result_.converged
    is_spared = np.arange(240) % 10 == 0
    with pytest.warns(td.ConvergenceWarning, match="no_optimum"):
        kind.fit(np.c_[X, is_spared], y * ~is_spared, agents=SITE)

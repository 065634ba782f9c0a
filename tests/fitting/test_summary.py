"""Coefficients and standard errors against pooled statsmodels, on its own data sets, split unevenly over 8 agents."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn import linear_model

import torchdual as td
from tests.reference import classification
from tests.tables import patients, report, run, write

FAMILIES = sm.families
LOG = FAMILIES.links.Log()
VISITS, VOTES = sm.datasets.randhie.load_pandas(), sm.datasets.anes96.load_pandas()
X, COUNTS = VISITS.exog[::5].reset_index(drop=True), VISITS.endog[::5].to_numpy()
OFFSET = np.log(np.random.default_rng(0).uniform(0.5, 3, len(X)))


def uneven(n_rows):
    return np.searchsorted(np.array([0.01, 0.03, 0.08, 0.15, 0.3, 0.5, 0.7]) * n_rows, np.arange(n_rows))


def with_constant(frame):
    return sm.add_constant(frame, prepend=False).astype(float)


def their_options(covariance, n_rows):
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": uneven(n_rows)}}
    return {"model": {}, "robust": {"cov_type": "HC0"}, "site": clustered}[covariance]


def assert_same(table, theirs):
    np.testing.assert_allclose(table["coef"], np.ravel(theirs.params, "F"), rtol=1e-5)
    np.testing.assert_allclose(table["std_err"], np.ravel(theirs.bse, "F"), rtol=1e-5)


CASES = {
    "poisson": (td.DualPoissonRegressor(alpha=0), COUNTS, FAMILIES.Poisson()),
    "gamma": (td.DualGammaRegressor(alpha=0), COUNTS + 0.5, FAMILIES.Gamma(LOG)),
    "tweedie": (td.DualTweedieRegressor(alpha=0, power=1.4), COUNTS, FAMILIES.Tweedie(LOG, var_power=1.4)),
    "logistic": (td.DualLogisticRegression(penalty=None), COUNTS > 1, FAMILIES.Binomial()),
}
every_covariance = pytest.mark.parametrize("covariance", ["model", "robust", "site"])


@every_covariance
@pytest.mark.parametrize("case", CASES)
def test_glm_with_an_offset(case, covariance):
    model, y, family = CASES[case]
    table = model.fit(X, y, agents=uneven(len(y)), offset=OFFSET).summary(covariance)
    theirs = sm.GLM(1.0 * y, with_constant(X), family, OFFSET).fit(tol=1e-13, **their_options(covariance, len(y)))
    assert_same(table, theirs)
    assert table.index.tolist() == [*X, "intercept"]
    assert table.attrs["deviance"] == pytest.approx(theirs.deviance)
    assert np.isnan(table.attrs["aic"]) if case == "tweedie" else table.attrs["aic"] == pytest.approx(theirs.aic)
    predicted = model.predict_proba(X, offset=OFFSET)[:, 1] if case == "logistic" else model.predict(X, offset=OFFSET)
    np.testing.assert_allclose(predicted, theirs.fittedvalues, rtol=1e-6)
    if covariance != "site":
        np.testing.assert_allclose(table[["ci_low", "ci_high"]], theirs.conf_int(), rtol=1e-4)
        np.testing.assert_allclose(table["p_value"], theirs.pvalues, rtol=1e-3, atol=1e-12)


@every_covariance
@pytest.mark.parametrize("mixing", ["tree", "gossip"])
@pytest.mark.parametrize("kind", [sm.Logit, sm.MNLogit])
def test_logit(kind, mixing, covariance):
    rows, y = VOTES.exog, VOTES.endog if kind is sm.MNLogit else VOTES.data.vote
    model = td.DualLogisticRegression(C=np.inf, mixing=mixing).fit(rows, y, agents=uneven(len(y)))
    theirs = kind(y, with_constant(rows)).fit(disp=0, **their_options(covariance, len(y)))
    table = model.summary(covariance)
    if covariance == "site" and kind is sm.MNLogit:  # statsmodels corrects for all coefficients too
        assert table.index[-1] == (6, "intercept")
    assert_same(table, theirs)
    assert table.attrs["aic"] == pytest.approx(theirs.aic)


def test_agents_without_rows_are_no_clusters():
    owners = uneven(len(COUNTS))
    table = td.DualRidge(alpha=0, n_agents=12).fit(X, COUNTS, agents=owners).summary("site")
    theirs = sm.OLS(1.0 * COUNTS, with_constant(X)).fit(cov_type="cluster", cov_kwds={"groups": owners}, use_t=True)
    assert_same(table, theirs)
    np.testing.assert_allclose(table["p_value"], theirs.pvalues, rtol=1e-3)


@every_covariance
@pytest.mark.parametrize("name", ["longley", "statecrime"])
def test_least_squares(name, covariance):
    data = getattr(sm.datasets, name).load_pandas()
    table = (
        td.DualRidge(alpha=0)
        .fit(data.exog, data.endog, agents=(owners := np.arange(len(data.endog)) ** 2 // 3 % 8))
        .summary(covariance)
    )
    options = (
        {"cov_type": "cluster", "cov_kwds": {"groups": owners}, "use_t": True}
        if covariance == "site"
        else their_options(covariance, 0)
    )
    theirs = sm.OLS(data.endog, with_constant(data.exog)).fit(**options)
    assert_same(table, theirs)
    np.testing.assert_allclose(table["p_value"], theirs.pvalues, rtol=1e-3)
    assert table.attrs["aic"] == pytest.approx(theirs.aic)


def test_a_weight_counts_as_repeated_rows():
    weights = np.arange(len(X)) % 3
    weighted = td.DualGammaRegressor(alpha=0).fit(X, COUNTS + 1, weights)
    repeated = td.DualGammaRegressor(alpha=0).fit(X.loc[X.index.repeat(weights)], (COUNTS + 1).repeat(weights))
    for covariance in ("model", "robust"):
        pd.testing.assert_frame_equal(weighted.summary(covariance), repeated.summary(covariance), rtol=1e-5)


@pytest.mark.parametrize("alpha", [1e-3, 1.0])
@pytest.mark.parametrize("scale", [1e-4, 1, 1e6])
@pytest.mark.parametrize(
    ("name", "options"), [("Poisson", {}), ("Gamma", {}), ("Tweedie", {"power": 1.7}), ("Tweedie", {})]
)
def test_penalised_families_are_scikit_learns(name, options, scale, alpha):
    y = scale * (COUNTS + (name == "Gamma"))
    ours = getattr(td, f"Dual{name}Regressor")(alpha=alpha, **options).fit(X, y, agents=uneven(len(y)))
    theirs = getattr(linear_model, f"{name}Regressor")(
        alpha=alpha, **options, solver="newton-cholesky", tol=1e-11 * min(scale, 1e3)
    ).fit(X, y)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-5)
    assert ours.score(X, y) == pytest.approx(theirs.score(X, y), abs=1e-7)


@pytest.mark.parametrize(("model", "bad"), [(td.DualPoissonRegressor(), -1), (td.DualGammaRegressor(), 0)])
def test_a_target_outside_the_range_is_refused_by_row(model, bad):
    with pytest.raises(td.InputError, match=f"is {bad} in row 17"):
        model.fit(X, np.where(X.index == 17, bad, 1.0))


ROWS, LABELS = classification()
FLAG = np.arange(len(LABELS)) < 5


@pytest.mark.filterwarnings("ignore::torchdual.errors.ConvergenceWarning")
@pytest.mark.parametrize(
    ("model", "rows", "y", "message"),
    [
        (td.DualLogisticRegression(), ROWS, LABELS, "a penalty shrinks"),
        (td.DualRidge(alpha=0), np.c_[ROWS, ROWS[:, 1] - 2 * ROWS[:, 3]], LABELS, "x1, x3, x5 are collinear"),
        (td.DualRidge(alpha=0), np.c_[ROWS, FLAG, ~FLAG], LABELS, "x5, x6, intercept are collinear"),
        (td.DualRidge(alpha=0), np.c_[ROWS, np.full(120, 0.1)], LABELS, "collinear or constant"),
        (td.DualRidge(alpha=0), ROWS[:6], LABELS[:6], "too few"),
        (td.DualLogisticRegression(penalty=None), ROWS, ROWS[:, 0] > 0, "separable"),
        (td.DualLogisticRegression(penalty=None), np.c_[ROWS, FLAG], LABELS | FLAG, "separable"),
        (td.DualPoissonRegressor(alpha=0), np.c_[ROWS, FLAG], (LABELS + 1) * ~FLAG, "no events"),
        (td.DualLogisticRegression(penalty=None, class_weight="balanced"), ROWS, LABELS, "class weights"),
        (td.DualLinearSVC(), ROWS, LABELS, "no likelihood"),
    ],
)
def test_no_misleading_p_value(model, rows, y, message):
    model.fit(rows, y)
    with pytest.raises(td.InputError, match=message):
        model.summary()


def test_the_command_prints_odds_ratios_against_a_reference_and_draws_them(tmp_path, capsys):
    frame = patients(300).dropna()
    file = write(tmp_path / "rows.csv", frame.to_csv(index=False))
    found = report(
        capsys, "train", file, "--target", "outcome", "--positive", "ill", "--summary", "--out", tmp_path / "run"
    )
    design = with_constant(pd.get_dummies(frame.drop(columns="outcome"), drop_first=True))
    theirs = sm.Logit(frame.outcome == "ill", design).fit(disp=0)
    ratios = {term["term"]: term["ratio"] for term in found["summary"]["terms"]}
    assert ratios["city=zürich"] == pytest.approx(np.exp(theirs.params["city_Zürich"]))
    assert td.load(tmp_path / "run").summary().index.tolist() == [*ratios]
    assert (tmp_path / "run/forest.png").stat().st_size > 1000
    assert "never saw" not in json.dumps(report(capsys, "predict", tmp_path / "run", file)["notes"])
    code, out, err = run(capsys, "train", file, "--target", "outcome", "--summary", "-C", 1)
    assert (code, "odds ratio" in out, "a penalty shrinks" in err) == (0, False, True)


def test_the_command_fits_and_applies_a_rate_model(tmp_path, capsys):
    file = write(tmp_path / "rows.csv", X.assign(visits=COUNTS, years=OFFSET).to_csv(index=False))
    flags = (
        "--target",
        "visits",
        "--model",
        "poisson",
        "--offset-column",
        "years",
        "--summary",
        "--out",
        tmp_path / "run",
    )
    assert "rate ratio" in run(capsys, "train", file, *flags)[1]
    theirs = sm.GLM(COUNTS, with_constant(X), FAMILIES.Poisson(), OFFSET).fit()
    found = report(capsys, "predict", tmp_path / "run", file)
    np.testing.assert_allclose(found["predictions"], theirs.fittedvalues, rtol=1e-6)
    assert found["score"] == pytest.approx(1 - theirs.deviance / theirs.null_deviance)

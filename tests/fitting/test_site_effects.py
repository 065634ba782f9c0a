"""Site effects against R, statsmodels and direct maximization of the likelihood."""

import math
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
import torch
from scipy import optimize, special
from sklearn.linear_model import Lasso

import torchdual as td
from recipes.federation.setup import write_federation
from tests.federations import at_sites, succeeded
from tests.tables import report, run
from torchdual.fitting.selection import variance
from torchdual.objectives.personal.intercepts import SiteIntercepts
from torchdual.objectives.personal.weights import PersonalWeights
from torchdual.objectives.quadratic import DenseQuadratic

pytestmark = pytest.mark.slow

CLINICS = Path(__file__).parents[1] / "inputs/clinics.csv"
MODELS = {
    "logistic": (lambda **options: td.DualLogisticRegression(C=math.inf, **options), sm.families.Binomial()),
    "poisson": (lambda **options: td.DualPoissonRegressor(alpha=0, **options), sm.families.Poisson()),
    "squares": (lambda **options: td.DualRidge(alpha=0, **options), sm.families.Gaussian()),
}
every_family = pytest.mark.parametrize("family", MODELS)


def grouped(family, spread=1.0, n_sites=6, seed=0):
    """Rows of uneven sites, whose effects go with the first feature."""
    rng = np.random.default_rng(seed)
    sites = rng.permutation(np.repeat(np.arange(n_sites), rng.integers(30, 90, n_sites)))
    effects = spread * rng.normal(size=n_sites)[sites]
    X = rng.normal(size=(len(sites), 3)) + np.c_[effects / 2, np.zeros(len(sites)), np.ones(len(sites))]
    scores = X @ [0.3, -0.5, 0.2] + effects
    draw = {"logistic": lambda u: rng.binomial(1, special.expit(u)), "poisson": lambda u: rng.poisson(np.exp(u))}
    return X, draw.get(family, rng.normal)(scores), sites


def with_factor(family, X, y, sites, offset=None, **options):
    design = np.c_[X, np.eye(sites.max() + 1)[sites]]
    return sm.GLM(y, design, MODELS[family][1], offset=offset).fit(tol=1e-12, **options)


@every_family
@pytest.mark.filterwarnings("ignore:the targets vary")  # the offsets had no part in drawing them
@pytest.mark.parametrize("shift", [0, 500])
def test_fixed_effects_are_a_pooled_fit_with_a_factor(family, shift):
    X, y, sites = grouped(family)
    X[:, 1] += shift  # far enough to be centred
    offset = np.sin(np.arange(len(y)))
    model = MODELS[family][0](site_effects="fixed").fit(X, y, agents=sites, offset=offset)
    for covariance, kind in (("model", "nonrobust"), ("robust", "HC0")):
        theirs, table = with_factor(family, X, y, sites, offset, cov_type=kind), model.summary(covariance)
        np.testing.assert_allclose(table[["coef", "std_err"]].T, [theirs.params[:3], theirs.bse[:3]], rtol=1e-6)
    assert table.attrs["aic"] == pytest.approx(theirs.aic)
    np.testing.assert_allclose(model.agent_intercept_.ravel(), theirs.params[3:], rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(model.intercept_, theirs.params[3:][sites].mean(), rtol=1e-6)
    given = {"agents": sites, "offset": offset}
    means = model.predict_proba(X, **given)[:, 1] if family == "logistic" else model.predict(sp.csc_array(X), **given)
    np.testing.assert_allclose(means, theirs.fittedvalues, atol=1e-5)


def test_an_agent_without_rows_gets_the_mean_intercept():
    model = td.DualRidge(site_effects="fixed", n_agents=3).fit(np.zeros((4, 1)), [1, 2, 3, 10], agents=[0, 0, 0, 2])
    assert model.agent_intercept_ == pytest.approx([2, 4, 10])


def test_a_penalty_spares_the_fixed_effects():
    X, y, sites = grouped("squares")
    within = pd.DataFrame(np.c_[X, y]).groupby(sites).transform(lambda column: column - column.mean()).to_numpy()
    theirs = Lasso(alpha=0.25, tol=1e-12).fit(within[:, :3], within[:, 3])
    model = td.DualLasso(alpha=0.25, site_effects="fixed").fit(X, y, agents=sites)
    np.testing.assert_allclose(model.coef_, theirs.coef_, atol=1e-8)
    assert 0 < np.count_nonzero(model.coef_) < 3


@pytest.mark.parametrize("options", [{"mixing": "gossip"}, {"solver": "admm"}, {"share_hessians": False}], ids=str)
def test_every_method_finds_the_fixed_effects(options):
    X, y, sites = grouped("logistic", n_sites=3)
    model = MODELS["logistic"][0](site_effects="fixed", **options).fit(X, y, agents=sites)
    assert model.result_.converged
    np.testing.assert_allclose(model.coef_[0], with_factor("logistic", X, y, sites).params[:3], atol=1e-3)


@pytest.mark.parametrize("family", ["logistic", "poisson"])
def test_a_site_with_one_outcome_is_named_and_the_rest_is_fitted(family, tmp_path):
    X, y, sites = grouped(family)
    y[sites == 5] = end = int(family == "logistic")
    with pytest.warns(td.DataWarning, match=r"1 site with .*\(5\) cannot have a finite fixed effect"):
        model = MODELS[family][0](site_effects="fixed").fit(X, y, agents=sites)
    theirs = with_factor(family, X[sites < 5], y[sites < 5], sites[sites < 5])
    td.save(model, tmp_path)
    loaded = td.load(tmp_path)
    np.testing.assert_allclose(loaded.summary()[["coef", "std_err"]].T, [theirs.params[:3], theirs.bse[:3]], rtol=1e-6)
    assert (loaded.infinite_effects_, loaded.agent_intercept_[5].item()) == (1, math.inf if end else -math.inf)
    assert loaded.predict(X, agents=sites)[sites == 5] == pytest.approx(end, abs=1e-9)
    assert loaded.summary().attrs["events"] == y.sum()


@pytest.mark.parametrize("options", [{"site_effects": "fixed"}, {"site_effects": "random"}, {"personal_penalty": 2}])
def test_proportions_give_the_fit_of_a_row_for_each_trial(options):
    X, y, sites = grouped("logistic")
    X = (X[:, :2] > 0) * 1.0
    groups = pd.DataFrame(X).assign(site=sites, y=y).groupby([0, 1, "site"])["y"].agg(["mean", "size"]).reset_index()
    ours = td.DualBinomialRegressor(C=math.inf, **options)
    ours.fit(groups[[0, 1]].to_numpy(), groups["mean"], groups["size"], agents=groups["site"])
    theirs = MODELS["logistic"][0](**options).fit(X, y, agents=sites)
    np.testing.assert_allclose(ours.predict(X, agents=sites), theirs.predict_proba(X, agents=sites)[:, 1], atol=1e-6)
    if "site_effects" in options:
        np.testing.assert_allclose(ours.summary()["std_err"], theirs.summary()["std_err"], rtol=1e-5)
        assert ours.summary().attrs["events"] == theirs.summary().attrs["events"] == y.sum()
    if options.get("site_effects") == "random":
        orders = np.log(special.binom(groups["size"], groups["size"] * groups["mean"])).sum()
        assert ours.summary().attrs["deviance"] == pytest.approx(theirs.summary().attrs["deviance"] - 2 * orders)


@pytest.mark.parametrize("options", [{"site_effects": "fixed"}, {"site_effects": "random"}, {"personal_penalty": 2}])
def test_a_run_that_is_resumed_ends_like_an_unbroken_one(options, tmp_path):
    X, y, sites = grouped("poisson")
    model, saving = MODELS["poisson"][0](**options), {"checkpoint_dir": tmp_path, "checkpoint_seconds": 0}
    unbroken = model.fit(X, y, agents=sites).agent_intercept_
    with warnings.catch_warnings(action="ignore", category=td.ConvergenceWarning):
        model.fit(X, y, agents=sites, check_every=1, callbacks=[lambda *_: True], **saving)
    assert not model.result_.converged or model.site_effects == "random"  # whose last fit starts at its optimum
    assert model.fit(X, y, agents=sites, resume=True, **saving).result_.converged
    np.testing.assert_allclose(model.agent_intercept_, unbroken, atol=1e-7)


@pytest.mark.parametrize("kind", ["fixed", "random"])
def test_separated_rows_have_no_optimum(kind):
    X, y, sites = grouped("logistic")
    X[:, 2] = (np.arange(len(y)) % 10 == 0) * y
    with pytest.warns(td.ConvergenceWarning, match="no_optimum"):
        MODELS["logistic"][0](site_effects=kind).fit(X, y, agents=sites)


def test_a_column_that_describes_the_site_is_absorbed_by_fixed_effects_only():
    X, y, sites = grouped("squares")
    wider = np.c_[X, np.sqrt(sites + 2)]
    model = td.DualRidge(alpha=0, site_effects="fixed").fit(wider, y, agents=sites)
    np.testing.assert_allclose(model.coef_, [*with_factor("squares", X, y, sites).params[:3], 0], atol=1e-9)
    with pytest.raises(td.InputError, match=r"x3 are collinear.*constant within every site"):
        model.summary()
    assert model.set_params(site_effects="random").fit(wider, y, agents=sites).summary()["std_err"].max() < 10


@pytest.mark.parametrize("kind", [SiteIntercepts, PersonalWeights])
@pytest.mark.parametrize("precision", [1e-12, 1e-3])
def test_the_bound_is_never_below_the_true_gap(kind, precision, monkeypatch):
    """It must hold even where the agents' own solves are cut short."""
    X, y, sites = grouped("logistic")
    shards = [(X[sites == k], y[sites == k]) for k in range(6)]
    best = td.fit(td.DualFGM(kind(td.Logistic(shards, l2=0.01), 0.01 * (kind is PersonalWeights)), "ring"), tol=1e-13)
    monkeypatch.setattr("torchdual.objectives.personal.objective.PRECISION", precision)
    for distance in (0, 1e-3, 0.1):
        objective = kind(td.Logistic(shards, l2=0.01), 0.01 * (kind is PersonalWeights))
        point = best.model + distance * torch.tensor([1, -1, 1, 1])
        value, gradient, hessian = objective.total_derivatives(point, with_hessian=True)
        model, bound = DenseQuadratic(point, float(value), gradient, hessian, None), objective.gap_bound()
        gap = float(value) - best.objective
        assert gap - 1e-15 <= bound.from_terms(model, bound.terms(point, model.step)) <= 2 * gap + 1e-12


def laplace_by_hand(family, X, y, sites, weights):
    """Minus the log-likelihood of the coefficients, the intercept and the deviation."""
    mean = special.expit if family == "logistic" else np.exp

    def criterion(parameters):
        scores, variance, modes = X @ parameters[:-2] + parameters[-2], parameters[-1] ** 2, np.zeros(sites.max() + 1)
        for _ in range(20):
            mu = mean(scores + modes[sites])
            spread = 1 + variance * np.bincount(sites, weights * mu * (1 - mu * (family == "logistic")))
            modes -= np.clip((variance * np.bincount(sites, weights * (mu - y)) + modes) / spread, -1, 1)
        by_row = MODELS[family][1].loglike_obs(y, mu)
        return -weights @ by_row + (modes @ modes / variance + np.log(spread).sum()) / 2

    return criterion


@pytest.mark.parametrize("family", ["logistic", "poisson"])
def test_the_random_intercept_maximizes_the_laplace_likelihood(family):
    X, y, sites = grouped(family)
    weights = 1.0 + np.arange(len(y)) % 2
    model = MODELS[family][0](site_effects="random").fit(X, y, weights, agents=sites)
    criterion, table = laplace_by_hand(family, X, y, sites, weights), model.summary()
    theirs = optimize.minimize(criterion, [0, 0, 0, 0, 1], jac="3-point")
    np.testing.assert_allclose([*table["coef"], model.site_sd_], theirs.x, atol=1e-5)
    hessian = sm.tools.numdiff.approx_hess(theirs.x, criterion, epsilon=1e-3)
    np.testing.assert_allclose(table["std_err"], np.sqrt(np.linalg.inv(hessian).diagonal())[:-1], rtol=1e-4)
    assert table.attrs["deviance"] == pytest.approx(2 * theirs.fun)


def reml_by_hand(X, y, sites):
    """The deviation, the coefficients, their errors and the sites' effects, from the rows' whole covariance."""
    design, same = np.c_[X, np.ones(len(y))], sites[:, None] == sites

    def solve(ratio):
        inverse = np.linalg.inv(np.eye(len(y)) + ratio**2 * same)
        covariance = np.linalg.inv(design.T @ inverse @ design)
        residuals = y - design @ (coef := covariance @ design.T @ inverse @ y)
        dispersion = residuals @ inverse @ residuals / (degrees := len(y) - len(coef))
        criterion = degrees * np.log(dispersion) - np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(covariance)[1]
        effects = ratio**2 * np.bincount(sites, inverse @ residuals)
        return criterion, ratio * dispersion**0.5, coef, np.sqrt(dispersion * covariance.diagonal()), effects

    return solve(optimize.minimize_scalar(lambda r: solve(r)[0], bounds=(0, 200), options={"xatol": 1e-7}).x)[1:]


@pytest.mark.parametrize(("spread", "seed"), [(0, 2), (1, 0), (50, 0)])
def test_the_random_intercept_of_least_squares_is_reml(spread, seed):
    X, y, sites = grouped("squares", spread, 4, seed)
    X[:, 1] += 100
    model = td.DualRidge(alpha=0, site_effects="random").fit(X, y, agents=sites)
    deviation, coef, errors, effects = reml_by_hand(X, y, sites)
    assert model.site_sd_ == (pytest.approx(deviation, rel=1e-3) if spread else 0)
    np.testing.assert_allclose(model.summary()[["coef", "std_err"]].T, [coef, errors], rtol=1e-3)
    np.testing.assert_allclose(model.agent_intercept_ - model.intercept_, effects, atol=1e-3)


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(variance, "MOST_SUMS", 2)
    X, y, sites = grouped("logistic")
    with pytest.warns(td.ConvergenceWarning, match="had not settled"):
        assert MODELS["logistic"][0](site_effects="random").fit(X, y, agents=sites).result_.status == "stalled"


CONTRACEPTION = "contraception.csv", "logistic", "use", "district", ["age", "urban", "livch"]
EXAM = "exam.csv", "squares", "normexam", "school", ["standLRT", "sex"]
BY_R = [
    (
        CONTRACEPTION,
        [-0.0274596, 0.662299, 1.14741, 1.40851, 1.40530],
        [0.00814365, 0.127579, 0.162518, 0.179676, 0.185148],
        None,
    ),
    (
        CONTRACEPTION,
        [-0.0265947, 0.732987, 1.10918, 1.37639, 1.34523, -1.68970],
        [0.00788594, 0.119424, 0.157988, 0.174778, 0.179576, 0.147512],
        0.460857,
    ),
    (EXAM, [0.555709, -0.170530], [0.0125195, 0.0342852], None),
    (EXAM, [0.559470, -0.171364, 0.0763940], [0.0124520, 0.0327932, 0.0420193], 0.299759),
]
"""By glm, glmer, lm and lmer, with R 4.2.2 and lme4 1.1-31."""


@pytest.mark.filterwarnings("ignore:3 sites with one class only")
@pytest.mark.parametrize(("study", "coef", "errors", "deviation"), BY_R, ids=["glm", "glmer", "lm", "lmer"])
def test_public_data_give_the_fits_of_r_also_under_masks(data_dir, tmp_path, study, coef, errors, deviation):
    file, family, target, site, columns = study
    frame = pd.read_csv(data_dir / file)
    X = pd.get_dummies(frame[columns], drop_first=True, dtype=float)

    def fit(own):
        model = MODELS[family][0](site_effects="random" if deviation else "fixed")
        return model.fit(X[own], frame[target][own], agents=frame[site][own])

    whole = fit(frame[site] > 0)
    masked = succeeded(at_sites(write_federation(tmp_path, "abc"), "abc", lambda k, _: fit(frame[site] % 3 == k)))
    for model in (whole, *masked):
        np.testing.assert_allclose(model.summary()["coef"], coef, atol=1e-4)
        np.testing.assert_allclose(model.summary()["std_err"], errors, rtol=1e-4)
        assert getattr(model, "site_sd_", 0) == pytest.approx(deviation or 0, abs=1e-5)
        assert model.result_.converged
        assert model.result_.reductions <= 30
    for k, model in enumerate(masked):
        assert model.result_.run.trips <= 30
        own = whole.agents_ % 3 == k
        assert model.agents_.tolist() == whole.agents_[own].tolist()
        np.testing.assert_allclose(model.agent_intercept_, whole.agent_intercept_[own], atol=1e-6)


def test_the_clinic_no_longer_confounds_the_treatment(capsys, tmp_path):
    words = "train", CLINICS, "--target", "died", "--site-column", "clinic", "--summary"
    assert "no site effects: differences between the 4 sites" in run(capsys, *words)[1]
    assert "site effects" not in run(capsys, *words[:4], "--drop", "clinic", "--summary")[1]
    found = report(capsys, *words, "--site-effects", "fixed", "--out", tmp_path)
    treated = found["summary"]["terms"][0]
    assert [treated[name] for name in ("coef", "std_err", "ratio")] == pytest.approx([0.04190, 0.4383, 1.043], rel=3e-4)
    assert found["site_sd"] is None

    frame = pd.read_csv(CLINICS)
    sites, names = pd.factorize(frame["clinic"])
    theirs = with_factor("logistic", frame[["treated", "age"]], frame["died"].to_numpy(), sites)
    assert found["train_log_loss"] == pytest.approx(-theirs.llf / len(frame))
    ours = report(capsys, "predict", tmp_path, CLINICS, "--probabilities", "--agent", names[2])["probabilities"]
    np.testing.assert_allclose(np.array(ours)[sites == 2, 1], theirs.fittedvalues[sites == 2], atol=1e-6)

    criterion = laplace_by_hand("logistic", frame[["treated", "age"]].to_numpy(), frame["died"], sites, np.ones(200))
    deviation = optimize.minimize(criterion, [0, 0, 0, 1], jac="3-point").x[-1]
    assert report(capsys, *words, "--site-effects", "random")["site_sd"] == pytest.approx(deviation, abs=1e-3)


X, Y, SITES = grouped("logistic")


@pytest.mark.parametrize(
    ("model", "y", "sites", "message"),
    [
        (td.DualRidge(site_effects="mixed"), Y, SITES, "site_effects"),
        (td.DualRidge(site_effects="fixed", personal_penalty=1), Y, SITES, "has its own intercept"),
        (td.DualRidge(site_effects="fixed", fit_intercept=False), Y, SITES, "need a model with an intercept"),
        (td.DualRidge(site_effects="random"), Y, 0 * SITES, "two sites or more"),
        (td.DualRidge(site_effects="random"), 0 * Y, SITES, "fit the rows exactly"),
        (td.DualRidge(site_effects="random", share_hessians=False), Y, SITES, "pooled Hessians"),
        (td.DualGammaRegressor(site_effects="random"), Y + 1, SITES, "logistic, Poisson and least-squares"),
        (td.DualLogisticRegression(site_effects="fixed"), SITES, SITES, "two classes"),
        (td.DualLogisticRegression(site_effects="fixed"), SITES % 2, SITES, "every site has one class"),
        (td.DualLogisticRegression(site_effects="random", l1_ratio=1), Y, SITES, "no L1 penalty"),
        (td.DualRidge(personal_penalty=0), Y, SITES, "personal_penalty"),
        (td.DualRidge(personal_penalty="best"), Y, SITES, "auto"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(model, y, sites, message):
    with pytest.raises(td.InputError, match=message):
        model.fit(X, y, agents=sites)

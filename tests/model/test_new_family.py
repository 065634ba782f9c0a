"""One class makes a family, which then has cross-validation, a table, fixed site effects and checkpoints."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy.optimize import minimize

import torchdual as td
from recipes.federation.setup import write_federation
from tests.federations import at_sites, succeeded
from torchdual.estimators.families import DualGLM
from torchdual.estimators.families_cv import DualGLMCV
from torchdual.model.family import Family

SHAPE = 2.0


class NegativeBinomial(Family):
    def value(self, scores, y):
        ratios = (y + SHAPE) / (scores.exp() + SHAPE)
        return torch.xlogy(y, y) - y * scores - (y + SHAPE) * ratios.log()

    def mean(self, scores):
        return np.exp(scores)

    def link(self, means):
        return np.log(means)


RNG = np.random.default_rng(0)
SITE = RNG.integers(3, size=300)
X = RNG.normal(size=(300, 3)) + SITE[:, None] / 2
Y = RNG.negative_binomial(SHAPE, SHAPE / (SHAPE + np.exp(X @ [0.4, -0.3, 0] + SITE / 2)))
BY_SITE = np.eye(3)[SITE]
THEIRS = sm.families.NegativeBinomial(alpha=1 / SHAPE)
DESIGNS = {None: np.c_[X, np.ones(300)], "fixed": np.c_[X, BY_SITE]}


def model(kind=DualGLM, **arguments):
    return kind(family=NegativeBinomial(), **arguments)


def penalised(design, y, alpha):
    def objective(parameters):
        deviance = THEIRS.deviance(y, np.exp(design @ parameters))
        return deviance / (2 * len(y)) + alpha * parameters[:3] @ parameters[:3] / 2

    return minimize(objective, np.zeros(design.shape[1]), jac="3-point", options={"gtol": 1e-9}).x


@pytest.mark.parametrize("effects", DESIGNS)
def test_its_table_is_that_of_statsmodels(effects):
    fitted = model(alpha=0, site_effects=effects).fit(X, Y, agents=SITE)
    pooled = sm.GLM(Y, DESIGNS[effects], THEIRS)
    for covariance, theirs in (("model", "nonrobust"), ("robust", "HC0")):
        expected = pooled.fit(method="newton", tol=1e-13, cov_type=theirs)
        table = fitted.summary(covariance)
        np.testing.assert_allclose(table["coef"], expected.params[: len(table)], rtol=1e-5)
        np.testing.assert_allclose(table["std_err"], expected.bse[: len(table)], rtol=1e-5)
    assert table.attrs["deviance"] == pytest.approx(expected.deviance)
    np.testing.assert_allclose(fitted.predict(X, agents=SITE), expected.mu, rtol=1e-5)
    assert fitted.score(X, Y, agents=SITE) == pytest.approx(1 - expected.deviance / expected.null_deviance)


@pytest.mark.parametrize("effects", DESIGNS)
def test_cross_validation_scores_its_deviance(effects):
    design = DESIGNS[effects]
    alphas = [1.0, 0.1, 0.001]
    splits = [(np.flatnonzero(~held), np.flatnonzero(held)) for held in np.arange(300) % 3 == np.c_[:3]]
    expected = np.zeros((3, 3))
    for fold, (training, held) in enumerate(splits):
        for place, alpha in enumerate(alphas):
            means = np.exp(design[held] @ penalised(design[training], Y[training], alpha))
            expected[fold, place] = -THEIRS.deviance(Y[held], means) / len(held)

    fitted = model(DualGLMCV, alphas=alphas, cv=splits, site_effects=effects).fit(X, Y, agents=SITE)
    np.testing.assert_allclose(fitted.cv_scores_[:, 0], expected, rtol=1e-4)
    assert fitted.alpha_ == alphas[expected.mean(0).argmax()]
    np.testing.assert_allclose(fitted.coef_, penalised(design, Y, fitted.alpha_)[:3], atol=1e-4)


def test_it_resumes_from_a_checkpoint(tmp_path):
    def fit(**options):
        return model(alpha=0.1, site_effects="fixed").fit(X, Y, agents=SITE, checkpoint_dir=tmp_path, **options)

    with pytest.warns(td.ConvergenceWarning):
        first = fit(max_steps=2).result_
    resumed = fit(resume=True)
    assert resumed.result_.history[0].seconds == first.history[0].seconds
    np.testing.assert_allclose(resumed.coef_, penalised(DESIGNS["fixed"], Y, 0.1)[:3], atol=1e-4)


def test_a_loss_that_is_below_zero_gives_the_same_site_effects():
    class Shifted(NegativeBinomial):
        def value(self, scores, y):
            return super().value(scores, y) - 10

    fitted = DualGLM(family=Shifted(), alpha=0.1, site_effects="fixed").fit(X, Y, agents=SITE)
    np.testing.assert_allclose(fitted.agent_intercept_, penalised(DESIGNS["fixed"], Y, 0.1)[3:], atol=1e-3)


@pytest.mark.slow
def test_it_is_fitted_in_a_federation(tmp_path):
    def work(number, _):
        return model(alpha=0.1).fit(X[number == SITE], Y[number == SITE]).coef_

    for coef in succeeded(at_sites(write_federation(tmp_path, "abc"), "abc", work)):
        np.testing.assert_allclose(coef, penalised(DESIGNS[None], Y, 0.1)[:3], atol=1e-4)


def test_it_is_pickled_and_not_saved(tmp_path):
    fitted = model().fit(X, Y)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fitted)).predict(X), fitted.predict(X))
    with pytest.raises(td.InputError, match="pickle"):
        td.save(fitted, tmp_path / "model")

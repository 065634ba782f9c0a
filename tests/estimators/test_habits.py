"""Ordinary scikit-learn code around the estimators is taken as it is written, or is told what goes wrong."""

import numpy as np
import pytest
import sklearn
import statsmodels.api as sm
from sklearn import linear_model
from sklearn.model_selection import GroupKFold, KFold, cross_val_score

import torchdual as td

RNG = np.random.default_rng(0)
X = RNG.normal(size=(150, 3))
OFFSET = np.log(RNG.uniform(1, 30, 150))
COUNTS = RNG.poisson(np.exp(X[:, 0] / 2 - 1 + OFFSET))


@pytest.mark.parametrize("name", ["RidgeCV", "LassoCV", "ElasticNetCV", "LogisticRegressionCV"])
def test_a_cross_validated_estimator_has_the_arguments_of_its_namesake(name):
    theirs = getattr(linear_model, name)().get_params().keys() - {"n_alphas"}  # which scikit-learn has dropped
    assert theirs <= getattr(td, f"Dual{name}")().get_params().keys()


def test_ridge_takes_its_namesakes_defaults_and_names_what_it_cannot_do():
    ours = td.DualRidgeCV(**linear_model.RidgeCV().get_params()).fit(X, COUNTS)
    np.testing.assert_allclose(ours.coef_, linear_model.RidgeCV(cv=5).fit(X, COUNTS).coef_)
    for name in ("store_cv_results", "alpha_per_target"):
        with pytest.raises(td.InputError, match=name):
            td.DualRidgeCV(**{name: True}).fit(X, COUNTS)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (td.DualPoissonRegressor(), COUNTS),
        (td.DualRidge(), COUNTS),
        (td.DualLogisticRegression(), COUNTS > 5),
        (td.DualCoxRegressor(), np.c_[1 / (1 + COUNTS), np.ones(150)]),
    ],
)
def test_a_score_without_the_offset_of_the_fit_says_so(model, y, recwarn):
    model.fit(X, y, offset=OFFSET).score(X, y, offset=OFFSET)
    model.fit(X, y).score(X, y)
    assert not recwarn
    with pytest.warns(td.DataWarning, match="scored without one"):
        model.fit(X, y, offset=OFFSET).score(X, y)


def test_metadata_routing_hands_the_offset_to_the_score():
    design = np.c_[X, np.ones(150)]
    family = sm.families.Poisson()
    expected = []
    for training, held in KFold(3).split(X):
        fit = sm.GLM(COUNTS[training], design[training], family, offset=OFFSET[training]).fit()
        deviance = family.deviance(COUNTS[held], fit.predict(design[held], offset=OFFSET[held]))
        null = sm.GLM(COUNTS[held], design[held, -1], family, offset=OFFSET[held]).fit()
        expected.append(1 - deviance / null.deviance)

    with sklearn.config_context(enable_metadata_routing=True):
        model = td.DualPoissonRegressor(alpha=0).set_fit_request(offset=True).set_score_request(offset=True)
        scores = cross_val_score(model, X, COUNTS, cv=KFold(3), params={"offset": OFFSET})
    np.testing.assert_allclose(scores, expected, rtol=1e-5)


GROUPS = RNG.integers(15, size=150)


def test_groups_reach_the_splitter():
    alphas = [0.1, 100.0]
    ours = td.DualRidgeCV(alphas, cv=GroupKFold(3)).fit(X, COUNTS, agents=np.arange(150) % 2, groups=GROUPS)
    expected = [cross_val_score(linear_model.Ridge(a), X, COUNTS, groups=GROUPS, cv=GroupKFold(3)) for a in alphas]
    np.testing.assert_allclose(ours.cv_scores_[:, 0].T, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "groups", "message"),
    [
        (td.DualRidge(), GROUPS, "GroupKFold"),
        (td.DualRidgeCV(), GROUPS, "GroupKFold"),
        (td.DualRidgeCV(cv="site"), GROUPS, "GroupKFold"),
        (td.DualRidgeCV(cv=GroupKFold(3)), GROUPS[1:], r"groups must have the shape \(150,\)"),
        (td.DualRidge(privacy=td.Privacy(1, bounds=(-3, 3), target_bounds=(0, 50))), GROUPS, "has no groups"),
    ],
)
def test_groups_that_would_be_ignored_are_refused(model, groups, message):
    with pytest.raises(td.InputError, match=message):
        model.fit(X, COUNTS, groups=groups)

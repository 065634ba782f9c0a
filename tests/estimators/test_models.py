"""Every estimator against its scikit-learn namesake, and inside scikit-learn's machinery."""

import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.datasets import load_iris, load_svmlight_file
from sklearn.linear_model import ElasticNet, Lasso, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sklearn.utils.estimator_checks import parametrize_with_checks

import torchdual as td
from tests.reference import classification, l1_logistic_optimum, pooled_logistic, regression, softmax_value
from torchdual.data.splits import deal

pytestmark = pytest.mark.slow

X, Y = classification()
IRIS, SPECIES = load_iris().data[:130], load_iris().target_names[load_iris().target[:130]]
SOLVERS = pytest.mark.parametrize("solver", ["fgm", "admm"])


@parametrize_with_checks(
    [
        *(td.DualLogisticRegression(), td.DualLinearSVC(), td.DualRidge(), td.DualLasso(), td.DualElasticNet()),
        *(td.DualPoissonRegressor(), td.DualGammaRegressor(), td.DualTweedieRegressor(power=1.5)),
        *(td.DualLogisticRegressionCV(Cs=[0.1, 10], cv=2), td.DualRidgeCV(alphas=[0.1, 1], cv=2)),
        td.DualPoissonRegressorCV(alphas=[0.1], cv=2),
        *(td.DualLassoCV(alphas=2, cv=2), td.DualElasticNetCV(alphas=2, cv=2)),
    ]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@SOLVERS
@pytest.mark.parametrize("class_weight", [None, "balanced", {"setosa": 3.0}])
def test_multinomial_with_text_labels_and_weights(solver, class_weight):
    weights = np.random.default_rng(0).integers(4, size=len(IRIS))
    ours = td.DualLogisticRegression(class_weight=class_weight, solver=solver).fit(
        IRIS, SPECIES, weights, agents=SPECIES
    )
    theirs = pooled_logistic(IRIS.repeat(weights, 0), SPECIES.repeat(weights), class_weight=class_weight)
    np.testing.assert_allclose(ours.predict_proba(IRIS), theirs.predict_proba(IRIS), atol=1e-6)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-4)
    np.testing.assert_allclose(ours.to_linear()(torch.tensor(IRIS)).detach(), ours.decision_function(IRIS))


@pytest.mark.parametrize(("rows", "labels"), [(X, Y), (IRIS, SPECIES)], ids=["binary", "three classes"])
@pytest.mark.parametrize("class_weight", [None, "balanced"])
@pytest.mark.parametrize("penalty", ["l1", "l2"])
def test_linear_svc_matches_liblinear(rows, labels, class_weight, penalty):
    options = {"C": 0.1, "class_weight": class_weight, "fit_intercept": False}
    ours = td.DualLinearSVC(l1_ratio=float(penalty == "l1"), **options).fit(rows, labels)
    theirs = LinearSVC(penalty=penalty, dual=False, tol=1e-10, max_iter=10**6, **options).fit(rows, labels)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)


def test_linear_svc_does_not_penalise_the_intercept():
    near, far = (td.DualLinearSVC(C=0.01).fit(X + shift, Y) for shift in (0, 50))
    np.testing.assert_allclose(near.coef_, far.coef_, atol=1e-6)


@settings(max_examples=15)
@given(
    seed=st.integers(0, 1000),
    alpha=st.sampled_from([1e-3, 0.1, 1.0, 100.0]),
    ratio=st.sampled_from([0.3, 1.0]),
    features=st.sampled_from([3, 12, 50]),
    solver=st.sampled_from(["fgm", "admm"]),
)
def test_elastic_net_has_the_pooled_objective_and_zeros(seed, alpha, ratio, features, solver):
    X, y = regression(40, features, seed)
    X *= 10 ** np.random.default_rng(seed).uniform(-1, 1, features)
    ours = td.DualElasticNet(alpha, l1_ratio=ratio, solver=solver).fit(X, y, agents=deal(y, 5, "label"))
    theirs = ElasticNet(alpha, l1_ratio=ratio, tol=1e-12, max_iter=10**7).fit(X, y)

    def value(w, b):
        return np.square(X @ w + b - y).mean() / 2 + alpha * (ratio * np.abs(w).sum() + (1 - ratio) / 2 * w @ w)

    worst = max(map(value, ours.agent_coef_, ours.agent_intercept_))
    assert worst / value(theirs.coef_, theirs.intercept_) - 1 <= ours.result_.gap + 1e-13
    assert np.array_equal(ours.coef_ == 0, theirs.coef_ == 0)


@SOLVERS
@pytest.mark.parametrize("ratio", [0.5, 1.0])
def test_sparse_logistic_regression_matches_saga(solver, ratio):
    rows = StandardScaler().fit_transform(IRIS)
    ours = td.DualLogisticRegression(C=0.1, l1_ratio=ratio, solver=solver).fit(rows, SPECIES, agents=SPECIES)
    theirs = LogisticRegression(C=0.1, l1_ratio=ratio, solver="saga", tol=1e-12, max_iter=10**5).fit(rows, SPECIES)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    assert np.array_equal(ours.coef_ == 0, theirs.coef_ == 0)


def test_a_warm_start_saves_rounds():
    model, owners = td.DualLogisticRegression(warm_start=True), deal(Y, 8, "label")
    cold = model.fit(X, Y, agents=owners).result_.total_rounds
    assert model.set_params(C=1.01).fit(X, Y, agents=owners).result_.total_rounds <= min(16, cold / 2)  # two sums
    np.testing.assert_allclose(model.set_params(C=2).fit(X, Y).coef_, pooled_logistic(X, Y, 2).coef_, atol=1e-6)


def test_pipeline_search_clone_and_pickle():
    pipeline = make_pipeline(StandardScaler(), td.DualLogisticRegression(graph=td.Graph.ring(3)))
    search = GridSearchCV(clone(pipeline), {"duallogisticregression__C": [1e-4, 1]}, cv=2, scoring="neg_log_loss")
    search.fit(X, Y, duallogisticregression__agents=np.arange(len(Y)) % 3)
    assert search.best_params_ == {"duallogisticregression__C": 1}
    assert np.array_equal(pickle.loads(pickle.dumps(search)).predict_proba(X), search.predict_proba(X))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"l1_ratio": 2}, "from 0 to 1"), ({"class_weight": {7: 1}}, r"names \[7\]"), ({"solver": "adam"}, "'admm'")],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(td.InputError, match=message):
        td.DualLogisticRegression(**options).fit(X, Y)


@pytest.mark.parametrize("name", ["dna.scale", "letter.scale"])
def test_multinomial_on_public_data(data_dir, name):
    X, y = load_svmlight_file(data_dir / name)
    ours = td.DualLogisticRegression().fit(X, y, agents=deal(y, 16, "label"))
    theirs = LogisticRegression(solver="newton-cg", tol=1e-11).fit(X.toarray(), y)
    worst = max(softmax_value(X, y, w, b) for w, b in zip(ours.agent_coef_, ours.agent_intercept_, strict=True))
    assert worst / softmax_value(X, y, theirs.coef_, theirs.intercept_) - 1 <= 1e-8


def test_l1_logistic_regression_on_a9a(data_dir):
    X, y = load_svmlight_file(data_dir / "a9a")
    ours = td.DualLogisticRegression(l1_ratio=1).fit(X, y, agents=deal(y, 16, "label"))
    losses = np.logaddexp(0, -y[:, None] * (X @ ours.agent_coef_[:, 0].T + ours.agent_intercept_.T)).sum(0)
    assert (losses + np.abs(ours.agent_coef_).sum((1, 2))).max() / l1_logistic_optimum(X, y) - 1 <= 1e-8


@pytest.mark.parametrize("alpha", [0.1, 1.0])
def test_the_lasso_on_housing(data_dir, alpha):
    X, y = load_svmlight_file(data_dir / "housing_scale")
    ours = td.DualLasso(alpha).fit(X, y, agents=deal(y, 16, "label"))
    theirs = Lasso(alpha, tol=1e-14, max_iter=10**5).fit(X.toarray(), y)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-8)
    assert np.array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    assert (ours.coef_ == 0).any()

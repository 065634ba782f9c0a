"""Personal models against scikit-learn's pooled fits on features that are repeated for each agent."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn import linear_model
from sklearn.base import clone

import torchdual as td
from recipes.federation.setup import write_federation
from tests.federations import at_sites, succeeded
from tests.tables import report, run

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
AGENTS = RNG.permutation(np.repeat(np.arange(6), [30, 40, 50, 60, 70, 90]))
X = RNG.normal([0, 1, 0], size=(len(AGENTS), 3))
SCORES = (X * (0.5 + RNG.normal(size=(6, 3)) / 3)[AGENTS]).sum(1) / 2
NUMBERS, COUNTS = RNG.normal(SCORES), RNG.poisson(np.exp(SCORES))
NEWTON = {"solver": "newton-cholesky", "tol": 1e-13}
CASES = {
    # With alpha or 1/C at 1/4 in units of the personal penalty, the repeated features are halved.
    "logistic": (td.DualLogisticRegression(C=2), linear_model.LogisticRegression(C=2, **NEWTON), 4, NUMBERS > 0),
    "softmax": (td.DualLogisticRegression(), linear_model.LogisticRegression(**NEWTON), 4, COUNTS.clip(0, 2)),
    "ridge": (td.DualRidge(alpha=3), linear_model.Ridge(alpha=3), 12, NUMBERS),
    "two targets": (td.DualRidge(alpha=3), linear_model.Ridge(alpha=3), 12, np.c_[NUMBERS, COUNTS]),
    "poisson": (td.DualPoissonRegressor(alpha=0.01), linear_model.PoissonRegressor(alpha=0.01, **NEWTON), 0.04, COUNTS),
    "gamma": (td.DualGammaRegressor(alpha=0.01), linear_model.GammaRegressor(alpha=0.01, **NEWTON), 0.04, COUNTS + 1),
}


def pooled(case):
    """The shared model and the agents' own, as ``(outputs, width)`` and ``(agents, outputs, width)``."""
    _, theirs, _, y = CASES[case]
    repeated = (np.eye(6)[AGENTS][:, :, None] * np.c_[X, np.ones(len(X))][:, None]).reshape(len(X), -1)
    theirs = clone(theirs).fit(np.c_[X, repeated / 2], y)
    coef = np.atleast_2d(theirs.coef_)
    shared = np.c_[coef[:, :3], np.atleast_1d(theirs.intercept_)]
    return shared, shared + coef[:, 3:].reshape(len(coef), 6, 4).swapaxes(0, 1) / 2


def fitted(case, own=slice(None), **options):
    ours, _, penalty, y = CASES[case]
    return clone(ours).set_params(**{"personal_penalty": penalty, **options}).fit(X[own], y[own], agents=AGENTS[own])


def assert_equals_pooled(model, case, atol=1e-6):
    shared, own = pooled(case)
    own = own[model.agents_]
    assert model.result_.converged
    for ours, theirs in [
        *((model.coef_, shared[:, :3]), (model.intercept_, shared[:, 3])),
        *((model.agent_coef_, own[..., :3]), (model.agent_intercept_, own[..., 3])),
    ]:
        np.testing.assert_allclose(np.ravel(ours), theirs.ravel(), atol=atol, rtol=0)


@pytest.mark.parametrize("case", CASES)
def test_personal_models_are_a_pooled_fit_on_repeated_features(case):
    assert_equals_pooled(fitted(case), case)


def test_under_masks_each_site_has_the_same_and_only_its_own(tmp_path):
    def work(k, _):
        return {case: fitted(case, k == AGENTS // 2) for case in CASES}

    for k, models in enumerate(succeeded(at_sites(write_federation(tmp_path, "abc"), "abc", work))):
        for case, model in models.items():
            assert model.agents_.tolist() == [2 * k, 2 * k + 1]
            assert_equals_pooled(model, case)


@pytest.mark.parametrize("options", [{"mixing": "gossip"}, {"share_hessians": False}, {"compression": True}], ids=str)
def test_other_methods_find_them_too(options):
    assert_equals_pooled(fitted("logistic", **options), "logistic", atol=1e-3)


def test_each_row_is_predicted_by_its_agent_and_a_new_one_by_the_shared_model(tmp_path):
    names = np.array(list("abcdef"))[AGENTS]
    td.save(td.DualLogisticRegression(C=2, personal_penalty=4).fit(X, NUMBERS > 0, agents=names), tmp_path)
    model, (shared, own), rows = td.load(tmp_path), pooled("logistic"), np.c_[X, np.ones(len(X))]
    expected = np.where(names == "b", rows @ shared[0], (rows * own[AGENTS, 0]).sum(1))
    asked = pd.Series(names).replace("b", "new")
    np.testing.assert_allclose(model.predict_proba(X, agents=asked)[:, 1], expit(expected), atol=1e-6)
    np.testing.assert_allclose(model.decision_function(X), rows @ shared[0], atol=1e-6)
    assert model.score(X, expected > 0, agents=asked) == 1
    assert model.personal_penalty_ == pytest.approx(4)
    shards = [(X[names == name], NUMBERS[names == name] > 0) for name in "abcdef"]
    hits = ((rows * own[AGENTS, 0]).sum(1) > 0) == (NUMBERS > 0)
    assert td.score_sites(model, shards).train == pytest.approx(hits.mean())
    assert td.gain_from_joining(model, shards)[3].joint_score == pytest.approx(hits[names == "d"].mean())
    with pytest.raises(td.InputError, match="each of the 340 rows"):
        model.predict(X, agents=["a"])


def test_sums_do_not_grow_with_the_agents():
    rows, lengths = RNG.normal(size=(2000, 20)), []
    for count in (10, 1000):
        model = td.DualRidge(personal_penalty=10, graph="star").fit(rows, rows[:, 0], agents=np.arange(2000) % count)
        lengths.append(model.result_.floats_reduced)
    assert lengths[1] <= lengths[0]


@pytest.mark.parametrize("spread", [0, 0.3])
def test_auto_comes_near_the_penalty_that_drew_the_agents(spread):
    rng, agents = np.random.default_rng(1), np.arange(800) % 20
    rows, weights = rng.normal(size=(800, 4)), 1 + spread * rng.normal(size=(20, 4))
    model = td.DualRidge(personal_penalty="auto").fit(rows, rng.normal((rows * weights[agents]).sum(1)), agents=agents)
    assert 0.1 < model.personal_penalty_ * spread**2 < 10 if spread else model.personal_penalty_ > 100


def test_auto_under_masks_ends_with_the_fit_at_its_choice(tmp_path):
    def work(k, _):
        return fitted("ridge", k == AGENTS // 2, personal_penalty="auto")

    models = succeeded(at_sites(write_federation(tmp_path, "abc"), "abc", work))
    (penalty,) = {model.personal_penalty_ for model in models}
    assert 3 < penalty < 1000
    whole = fitted("ridge", personal_penalty=penalty)
    np.testing.assert_allclose(np.concatenate([model.agent_coef_ for model in models]), whole.agent_coef_, atol=1e-6)


def test_the_command_line_saves_and_applies_them(capsys, tmp_path):
    frame = pd.DataFrame(X, columns=list("uvw")).assign(y=NUMBERS, site=np.array(list("abcdef"))[AGENTS])
    frame.to_csv(file := tmp_path / "rows.csv", index=False)
    words = "train", file, "--target", "y", "--site-column", "site", "--alpha", 3, "--personal-penalty", 12
    found = report(capsys, *words, "--out", tmp_path / "run")
    assert found["personal_penalty"] == pytest.approx(12)
    assert all(site["joint_score"] < site["alone_score"] for site in found["sites"])  # on their training rows
    ours = report(capsys, "predict", tmp_path / "run", file, "--agent", "c")["predictions"]
    np.testing.assert_allclose(ours, np.c_[X, np.ones(len(X))] @ pooled("ridge")[1][2, 0], atol=1e-6)
    assert "not of 'z'" in run(capsys, "predict", tmp_path / "run", file, "--agent", "z")[2]
    assert report(capsys, *words[:6], *words[8:], "--cv")["personal_penalty"] == 12
    assert "--personal-penalty auto asks for a second" in run(capsys, *words[:6], words[8], "auto", "--cv")[2]

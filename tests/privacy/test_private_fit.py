"""The private method and its estimators. The noise cannot be seeded, so every margin is many deviations wide."""

import math
import pickle
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.stats import norm
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, Ridge

import torchdual as td
from recipes.privacy import accuracy, audit
from torchdual.privacy import method, noise, sums
from torchdual.privacy.rows import bound

pytestmark = pytest.mark.slow

BINARY = td.Privacy(1, bounds=(0, 1), classes=[0, 1])


def rows(n=2000, n_classes=2):
    """Features of unlike ranges, with their bounds, and targets that are numbers if there are no classes."""
    rng = np.random.default_rng(0)
    unit = rng.uniform(-1, 1, (n, 3))
    scores = unit @ rng.normal(size=(3, n_classes or 1)) + rng.gumbel(size=(n, n_classes or 1))
    X, bounds = unit * [1, 40, 0.1] + [0, 60, 0], [(-1, 1), (20, 100), (-0.1, 0.1)]
    return X, scores.argmax(1) if n_classes else scores[:, 0], bounds


@settings(max_examples=60)
@given(st.data(), st.sampled_from([0, 2, 5]), st.integers(0, 40), st.integers(1, 6), st.sampled_from([1e-3, 1, 1e4]))
def test_any_one_row_moves_each_sum_by_at_most_the_sensitivity(data, n_classes, n_rows, width, deviation):
    rng = np.random.default_rng(data.draw(st.integers(0, 1000)))
    X = rng.uniform(size=(n_rows, width)) * data.draw(st.sampled_from([0, 1e-3, 1]))
    y, place = rng.integers(n_classes or 2, size=n_rows).astype(float), data.draw(st.integers(0, n_rows))
    row, target = data.draw(arrays(float, width)), data.draw(st.sampled_from([0.0, 1.0]) | st.floats())
    limits = {"classes": range(n_classes)} if n_classes else {"target_bounds": (0, 1)}
    privacy, task = td.Privacy(1, bounds=(0, 1), **limits), method.Task(n_classes, np.ones(width))
    neighbours = bound(X, y, privacy), bound(np.insert(X, place, row, 0), np.insert(y, place, target), privacy)
    deviations = {name: deviation for name, _ in task.schedule}
    runs = [method.train(bounded.rows.X, bounded.rows.y, task, deviations) for bounded in neighbours]
    heard, names = None, []
    while len(names) < len(task.schedule):
        fewer, more = (run.send(heard) for run in runs)
        for name, part in more.items():
            assert not (part % 1).any()
            assert sum(int(change) ** 2 for change in (part - fewer[name]).flat) <= int(sums.SENSITIVITY) ** 2
            names.append(name)
        heard = {name: rng.normal(part / sums.SENSITIVITY, deviation) for name, part in more.items()}
    assert names == [name for name, _ in task.schedule]


@pytest.mark.parametrize(("epsilon", "delta"), [(0.001, 1e-5), (0.1, 1e-9), (1, 1e-5), (8, 1e-3)])
@pytest.mark.parametrize("n_classes", [0, 2])
def test_the_noise_that_is_drawn_meets_the_exact_curve_of_the_gaussian(epsilon, delta, n_classes):
    X, y, bounds = rows(20, n_classes)
    limits = {"classes": [0, 1]} if n_classes else {"target_bounds": (-20, 20)}
    kind = td.DualLogisticRegression if n_classes else td.DualRidge
    noise.scale_for(epsilon, delta)
    with mock.patch.object(noise, "_gaussian", wraps=noise._gaussian) as made:
        kind(privacy=td.Privacy(epsilon, delta, bounds=bounds, **limits), n_agents=1).fit(X, y)
    scale = sum(call.args[0] ** -2 for call in made.call_args_list) ** -0.5

    def least_delta(scale):
        shift = 1 / (2 * scale)
        return norm.cdf(shift - epsilon * scale) - math.exp(epsilon) * norm.cdf(-shift - epsilon * scale)

    assert least_delta(scale) <= delta < least_delta(scale / 1.3)
    assert 0.9999 * epsilon < noise.epsilon_of(scale, delta) <= epsilon


def test_the_budget_serves_no_further_sum():
    source = noise.Noise(1, 1e-5, [("count", 1)], 1, 1)
    source.add("count", np.zeros(1))
    with pytest.raises(RuntimeError, match="no share"):
        source.add("count", np.zeros(1))


def test_an_audit_passes_and_finds_noise_that_was_cut():
    assert audit.audit(1, 24) < 1 < audit.audit(1, 24, noise_kept=0.02)


@pytest.mark.parametrize(("n_classes", "strength"), [(0, 1), (0, 300), (2, 1), (2, 300), (4, 1)])
def test_with_little_noise_the_model_is_scikit_learns(n_classes, strength):
    X, y, bounds = rows(n_classes=n_classes)
    if n_classes:
        privacy = td.Privacy(1e4, bounds=bounds, classes=range(n_classes))
        ours = td.DualLogisticRegression(C=1 / strength, privacy=privacy).fit(sp.csr_array(X), y)
        theirs = LogisticRegression(C=1 / strength, solver="newton-cholesky", tol=1e-10).fit(X, y)
        np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=0.01)
    else:
        ours = td.DualRidge(strength, privacy=td.Privacy(1e4, bounds=bounds, target_bounds=(-20, 20))).fit(X, y)
        np.testing.assert_allclose(ours.predict(X), (theirs := Ridge(strength).fit(X, y)).predict(X), atol=0.01)
    assert (ours.coef_.shape, np.shape(ours.intercept_)) == (theirs.coef_.shape, np.shape(theirs.intercept_))
    assert (ours.result_.status, ours.result_.converged) == ("private", False)


def test_steps_are_stable_when_two_of_many_classes_have_all_rows():
    X, y, bounds = rows()
    model = td.DualLogisticRegression(privacy=td.Privacy(1e4, bounds=bounds, classes=range(10))).fit(X, y)
    exact = LogisticRegression(solver="newton-cholesky").fit(X, y)
    assert abs(model.predict_proba(X)[:, :2] - exact.predict_proba(X)).mean() < 0.02


def test_a9a_keeps_its_accuracy(data_dir):
    X, X_test, y, y_test = accuracy.load(data_dir, "a9a")
    assert accuracy.private_model("a9a", 1, n_agents=8).fit(X, y).score(X_test, y_test) > 0.846


def test_no_seed_repeats_the_noise():
    def fit():
        np.random.seed(0)
        return td.DualLogisticRegression(privacy=BINARY, random_state=0).fit([[0], [1]], [0, 1]).coef_

    assert fit() != fit()


def test_no_value_is_an_error_and_what_was_changed_is_told_here():
    X, y = [[np.inf, 0], [-1e300, np.nan], [0, 1], [0, 0]], [0, 1, "other", None]
    with pytest.warns(td.DataWarning) as caught:
        model = td.DualLogisticRegression(privacy=BINARY).fit(X, y)
    told = " ".join(str(warning.message) for warning in caught)
    assert all(words in told for words in ("clipped 2 values", "1 missing value", "left out 2 rows"))
    assert np.isfinite(model.coef_).all()


def test_only_the_weights_of_a_stored_model_depend_on_the_rows(tmp_path):
    stored = []
    for n_rows in (0, 77):
        model = td.DualLogisticRegression(privacy=BINARY).fit(np.ones((n_rows, 2)), np.ones(n_rows))
        for weights in (model.coef_, model.intercept_, model.agent_coef_, model.agent_intercept_, model.result_.model):
            weights[:] = 0
        td.save(model, tmp_path)
        stored.append(str(td.storage.read(tmp_path / "model.safetensors", "model", 99)[1]) + str(vars(model)))
    assert stored[0] == stored[1]


def test_the_guarantee_is_stored_with_the_model_and_goes_with_it(tmp_path):
    X, y, bounds = rows(200)
    X, y = pd.DataFrame(X, columns=list("abc")), np.array(["no", "yes"])[y]
    privacy = td.Privacy(2, 1e-6, bounds=np.array(bounds), classes=np.array(["yes", "no"]), colluders=2)
    model = clone(td.DualLogisticRegression(privacy=privacy)).fit(X, y)
    td.save(model, tmp_path)
    for twin in (td.load(tmp_path), pickle.loads(pickle.dumps(model))):
        assert (twin.privacy, twin.privacy_, twin.result_.status) == (privacy, (2, 1e-6, 2), "private")
        np.testing.assert_array_equal(twin.predict_proba(X), model.predict_proba(X))
    with pytest.raises(td.InputError, match="it is private"):
        model.summary()
    assert not hasattr(model.set_params(privacy=None).fit(X, y), "privacy_")


def test_a_stored_private_model_opens():
    model = td.load(Path(__file__).parents[1] / "formats/model-3-private.safetensors")
    assert (model.privacy_.epsilon, model.privacy.bounds) == (8, (0, 1))
    assert model.predict([[0], [1]]).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("model", "options", "named"),
    [
        (td.DualLasso(), {}, "DualLasso cannot"),
        (td.DualLogisticRegressionCV(), {}, "DualLogisticRegressionCV cannot"),
        (td.DualCoxRegressor(), {}, "DualCoxRegressor cannot"),
        (td.DualRidge(), {}, "target_bounds"),
        (td.DualLogisticRegression(class_weight="balanced"), {}, "class_weight"),
        (td.DualLogisticRegression(l1_ratio=0.5), {}, "L1"),
        (td.DualLogisticRegression(warm_start=True, fit_intercept=False), {}, "fit_intercept, warm_start"),
        (td.DualLogisticRegression(), {"sample_weight": [1, 2]}, "sample_weight"),
        (td.DualLogisticRegression(), {"checkpoint_dir": "saved"}, "checkpoint_dir"),
        (td.DualLogisticRegression(), {"agents": ["a", "b"]}, "give n_agents"),
    ],
)
def test_what_cannot_be_private_is_refused_by_name(model, options, named):
    with pytest.raises(td.InputError, match=named):
        model.set_params(privacy=BINARY).fit([[0], [1]], [0, 1], **options)


@pytest.mark.parametrize(
    "wrong",
    [
        *({"epsilon": value} for value in (0, math.inf, math.nan, "1")),
        *({"delta": value} for value in (0, 1)),
        *({"bounds": value} for value in (None, (1, 0), (0, math.inf), 3, (0, 1, 2), ([0, 0], [1, 1, 1]))),
        *({"classes": value} for value in ([1], "ab", [0, "a"], 2)),
        {"colluders": -1},
    ],
    ids=str,
)
def test_bad_settings_are_named(wrong):
    with pytest.raises(td.InputError, match=next(iter(wrong))):
        td.Privacy(**{"epsilon": 1, "bounds": (0, 1), **wrong})


def test_the_missing_extra_is_named():
    with mock.patch.dict(sys.modules, opendp=None), pytest.raises(td.InputError, match=r"torchdual\[privacy\]"):
        noise.epsilon_of(1.2345, 1e-5)

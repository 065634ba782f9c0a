"""Every search keeps to the budget, says when it was cut short, starts warm, and resumes."""

import numpy as np
import pytest
from sklearn.base import clone
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader

import torchdual as td
from recipes.federation.setup import write_federation
from tests.federations import at_sites, succeeded
from tests.fitting import pooled
from tests.tables import run, write

RNG = np.random.default_rng(0)
SITE = np.arange(200) % 4
Z = RNG.normal(size=(200, 3)) + 0.4 * RNG.normal(size=(4, 3))[SITE]
RAW = Z * [1e4, 1, 10] + [5e4, 2000, 50]
Y = (Z[:, 0] + np.array([-1.0, 0, 0.5, 1])[SITE] + RNG.logistic(size=200) > 0).astype(int)
COUNTS = RNG.poisson(np.exp(Z[:, 0] / 2 + SITE / 3))

SEARCHES = {
    "penalty": td.DualLogisticRegressionCV(Cs=[0.001, 1.0], cv=3, scoring="neg_log_loss"),
    "personal penalty": td.DualLogisticRegression(personal_penalty="auto"),
    "variance": td.DualLogisticRegression(C=np.inf, site_effects="random"),
}


@pytest.fixture(params=SEARCHES)
def model(request):
    return clone(SEARCHES[request.param])


def test_a_search_that_is_cut_short_is_not_converged_although_its_last_fit_is():
    """No fold gets beyond the empty model, which is also the optimum at the strongest penalty."""
    with pytest.warns(td.ConvergenceWarning, match="of the search's 60 fits ended as max_rounds"):
        model = td.DualPoissonRegressorCV(l1_ratio=1, cv=3, max_rounds=4).fit(Z, COUNTS)
    assert not model.coef_.any()
    assert (model.result_.status, model.result_.gap) == ("max_rounds", np.inf)


def test_the_search_for_a_personal_penalty_gives_each_fit_the_budget():
    def total_rounds(penalty):
        model = td.DualLogisticRegression(mixing="gossip", max_rounds=1, personal_penalty=penalty)
        with pytest.warns(td.ConvergenceWarning):
            return model.fit(Z, Y, agents=SITE).result_.total_rounds

    assert total_rounds("auto") <= 21 * total_rounds(1.0)


@pytest.mark.parametrize("budget", [{"max_rounds": 0}, {"max_rounds": 4}, {"max_rounds": 12}, {"max_iter": 2}])
def test_the_search_for_a_variance_keeps_to_the_budget(budget):
    with pytest.warns(td.ConvergenceWarning):
        model = clone(SEARCHES["variance"]).set_params(**budget).fit(Z, Y, agents=SITE)
    assert model.result_.status == "max_rounds"
    assert model.result_.rounds <= budget.get("max_rounds", 20)  # two sums of the search, and three of the last fit
    with pytest.raises(td.InputError, match="ended as max_rounds"):
        model.summary()


@pytest.mark.parametrize("name", ["penalty", "variance"])
def test_a_search_takes_fewer_rounds_from_its_own_outcome(name):
    model = clone(SEARCHES[name]).set_params(warm_start=True)
    cold = model.fit(RAW, Y, agents=SITE).result_
    warm = model.fit(RAW, Y, agents=SITE).result_
    assert warm.total_rounds < cold.total_rounds
    assert warm.objective == pytest.approx(cold.objective)


def test_a_variance_is_found_from_a_warm_start_that_overflows():
    model = td.DualPoissonRegressor(alpha=0, site_effects="random", warm_start=True).fit(Z, COUNTS, agents=SITE)
    model.fit(1000 * Z, COUNTS, agents=SITE)
    expected = pooled.random_intercept_fit("poisson", 1000 * Z, COUNTS, site=SITE)
    np.testing.assert_allclose(model.coef_, expected.coef, rtol=1e-4)
    assert model.site_sd_ == pytest.approx(expected.site_sd, rel=1e-4)


def test_a_finished_run_resumes_to_the_same_model_and_counts(model, tmp_path, caplog):
    caplog.set_level("INFO", "torchdual")
    whole = clone(model).fit(RAW, Y, agents=SITE, checkpoint_dir=tmp_path)
    resumed = model.fit(RAW, Y, agents=SITE, checkpoint_dir=tmp_path, resume=True)
    np.testing.assert_allclose(resumed.agent_coef_, whole.agent_coef_, rtol=1e-9)
    assert "resuming at round" in caplog.text
    assert resumed.result_.total_rounds == whole.result_.total_rounds


def test_a_resumed_run_draws_its_search_once(tmp_path):
    model = clone(SEARCHES["penalty"]).set_params(log_dir=tmp_path)
    for _ in range(2):
        model.fit(Z, Y, agents=SITE, checkpoint_dir=tmp_path / "checkpoints", resume=True)
    curve = EventAccumulator(str(tmp_path)).Reload().Scalars("cross_validation/neg_log_loss")
    np.testing.assert_allclose([point.value for point in curve], model.cv_scores_.mean(0)[0], rtol=1e-6)


def test_a_larger_budget_may_change_what_a_resumed_search_chooses(model, tmp_path):
    with pytest.warns(td.ConvergenceWarning):
        model.fit(Z, Y, agents=SITE, checkpoint_dir=tmp_path, max_rounds=4)
    with pytest.raises(td.InputError, match="the data of agent 0 differ"):
        model.fit(Z, Y ^ (np.arange(200) < 40), agents=SITE, checkpoint_dir=tmp_path, resume=True)
    with pytest.warns(UserWarning, match="the last fit begins again"):
        model.fit(Z, Y, agents=SITE, checkpoint_dir=tmp_path, resume=True)
    np.testing.assert_array_equal(model.agent_coef_, clone(model).fit(Z, Y, agents=SITE).agent_coef_)


@pytest.mark.parametrize("earlier", [td.DualLogisticRegression(C=5), td.DualLogisticRegressionCV(Cs=[5], cv=3)])
def test_a_search_does_not_replace_the_checkpoints_of_another_model(earlier, tmp_path):
    earlier.fit(Z, Y, agents=SITE, checkpoint_dir=tmp_path)
    with pytest.raises(td.InputError, match="belongs to another run: l2 is"):
        clone(SEARCHES["penalty"]).fit(Z, Y, agents=SITE, checkpoint_dir=tmp_path, resume=True)


def test_the_command_says_that_a_search_was_cut_short_and_resumes_it(capsys, tmp_path):
    lines = [",".join(map(str, row)) for row in np.c_[Z, COUNTS]]
    file = write(tmp_path / "rows.csv", "\n".join(["a,b,c,y", *lines]))
    words = "train", file, "--target", "y", "--model", "poisson", "--l1-ratio", 1, "--cv", 3, "--out", tmp_path / "run"
    code, _, errors = run(capsys, *words, "--max-rounds", 4)
    assert code == 3
    assert "may have chosen the wrong penalty" in errors
    assert run(capsys, *words, "--resume")[0] == 0
    assert td.load(tmp_path / "run").coef_.any()


def test_the_arguments_of_fit_overrule_those_of_the_estimator():
    with pytest.warns(td.ConvergenceWarning, match="4 rounds did not reach tol=1e-12"):
        td.DualLogisticRegression(max_rounds=1000).fit(Z, Y, max_rounds=4, tol=1e-12)


def test_what_fit_cannot_take_is_named():
    with pytest.raises(td.InputError, match="no argument alpha"):
        td.DualRidge().fit(Z, Y, alpha=2)
    with pytest.raises(td.InputError, match="not a DataLoader"):
        td.DualRidge().fit(DataLoader(Z), Y)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["penalty", "variance"])
def test_sites_that_remember_different_things_of_the_last_search_start_it_cold(name, tmp_path):
    """A saved model has its coefficients, but neither its folds' models nor the variance that a search starts from."""

    def work(number, _):
        local = number == SITE
        model = clone(SEARCHES[name]).set_params(warm_start=True).fit(Z[local], Y[local])
        first = model.coef_
        if number == 0:
            td.save(model, tmp_path / "model")
            model = td.load(tmp_path / "model")
        return first, model.fit(Z[local], Y[local]).coef_

    for first, second in succeeded(at_sites(write_federation(tmp_path, "abcd"), "abcd", work)):
        np.testing.assert_array_equal(second, first)

"""The ``state_dict`` of every optimizer of 32510f5 goes on, and its models of files still encode new rows."""

import shutil

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from sklearn.preprocessing import scale

import torchdual as td
from tests.reference import pooled_logistic
from tests.released import states
from tests.released.problems import AMOUNTS, COUNTS, OWNERS, TIMES, X, Y, close
from tests.released.searches import stored
from tests.released.stored import RUNS, TABLES, states_of, write_rows

RELEASE = "32510f5"
STATES = states_of(RELEASE)
WITHOUT_LOCAL_SOLVES = ("nids", "extra", "diging", "acc-dngd", "printed", "sliding", "fedavg", "fedprox", "scaffold")
OF_ANOTHER_OPTIMUM = ("l1", "sliding", "fedavg", "fedprox")


def reopened(name):
    optimizer = RUNS[name]()
    optimizer.load_state_dict(STATES[name]["state"])
    return optimizer


@pytest.mark.parametrize("name", RUNS)
def test_a_state_takes_the_next_step_of_the_release(name):
    optimizer = reopened(name)
    before = STATES[name]["state"]["models"]
    after = STATES[name]["next"]
    assert torch.equal(optimizer.objective.models, before)
    # Local problems are solved only roughly, so another inner solver may end a little elsewhere.
    share = 1e-6 if name in WITHOUT_LOCAL_SOLVES else 0.1
    assert (states.after_step(optimizer) - after).norm() <= share * (after - before).norm()


@pytest.mark.parametrize("name", [name for name in RUNS if name not in OF_ANOTHER_OPTIMUM])
def test_a_state_goes_on_to_the_pooled_optimum(name):
    result = td.fit(reopened(name))
    assert result.converged
    close(result.model, pooled_logistic(X, Y, 1 / (48 * states.L2), fit_intercept=False).coef_[0])


def predict(run, name, flags=""):
    write_rows(name, "new")
    shutil.copy(stored(RELEASE, name, "model"), "model.safetensors")
    return run(f"predict model.safetensors new {flags} --json")


def test_a_table_with_gaps_categories_and_scaling(run):
    table, _ = TABLES["table"]
    numbers = table[list("abc")]
    towns = pd.get_dummies(table.town.replace("Kristiania", "Oslo"))
    rows = np.c_[scale(numbers.fillna(numbers.mean())), towns].astype(float)
    report = predict(run, "table", "--probabilities")
    close(report["probabilities"], pooled_logistic(rows, Y).predict_proba(rows))
    assert report["classes"] == ["no", "yes"]


def test_survival_times(run):
    pooled = sm.PHReg(AMOUNTS, X, TIMES[:, 1], entry=AMOUNTS / 2, ties="efron").fit()
    close(predict(run, "survival")["predictions"], X @ pooled.params)
    close(td.load(stored(RELEASE, "survival", "model")).summary()["std_err"], pooled.bse)


def test_proportions(run):
    table, _ = TABLES["trials"]
    pooled = sm.GLM(table.y, np.c_[X, np.ones(48)], sm.families.Binomial(), var_weights=table.n).fit(scale="X2")
    close(predict(run, "trials")["predictions"], pooled.fittedvalues)
    close(td.load(stored(RELEASE, "trials", "model")).summary(dispersion="estimate")["std_err"], pooled.bse)


def test_a_formula_with_an_exposure_and_site_effects(run):
    design = np.c_[X[:, :2], X[:, 0] * X[:, 1], np.eye(3)[OWNERS]]
    pooled = sm.GLM(COUNTS, design, sm.families.Poisson(), exposure=1 + OWNERS).fit()
    in_oslo = np.exp(design[:, :3] @ pooled.params[:3] + pooled.params[4]) * (1 + OWNERS)
    close(predict(run, "formula", "--agent Oslo")["predictions"], in_oslo)
    close(td.load(stored(RELEASE, "formula", "model")).summary()["std_err"], pooled.bse[:3])


def test_a_libsvm_file(run):
    close(predict(run, "libsvm", "--probabilities")["probabilities"], pooled_logistic(X, Y).predict_proba(X))

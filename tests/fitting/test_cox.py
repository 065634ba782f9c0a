"""Stratified Cox regression against statsmodels, SciPy and autograd."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import torchdual as td
from tests.fitting.test_summary import VOTES, uneven
from tests.tables import report, write
from torchdual.objectives import Objective
from torchdual.objectives.cox.objective import Cox

# Years of age until a vote for one party: no real survival time, but real columns with many ties.
X, Y = VOTES.exog.drop(columns="age"), np.c_[VOTES.exog.age, VOTES.data.vote]
OWNERS, OFFSET = uneven(len(Y)), np.sin(np.arange(len(Y)))


def pooled(X=X, y=Y, owners=OWNERS, **options):
    return sm.PHReg(y[:, 0], X, y[:, 1], strata=owners, ties="efron", **options)


@pytest.mark.parametrize("settings", [{}, {"mixing": "gossip"}, {"solver": "admm"}])
@pytest.mark.parametrize("offset", [None, OFFSET])
def test_coefficients_and_errors(settings, offset):
    table = td.DualCoxRegressor(**settings).fit(X + 1e6, Y, agents=OWNERS, offset=offset).summary()
    theirs = pooled(offset=offset).fit()
    np.testing.assert_allclose(table[["coef", "std_err"]], np.c_[theirs.params, theirs.bse], rtol=1e-5)
    assert table.attrs["deviance"] == pytest.approx(-2 * theirs.llf)


def test_tied_events_with_weights_follow_efrons_rule():
    """Each of a tie's draws has the mean weight of its events, as in R's coxph."""
    rows, (times, events), weights = X.to_numpy()[:200], Y[:200].T, np.random.default_rng(0).uniform(0.2, 5, 200)

    def value(w):
        risks, total = weights * np.exp(rows @ w), -(weights * events) @ (rows @ w)
        for time in np.unique(times[events == 1]):
            tied = (times == time) & (events == 1)
            left = risks[times >= time].sum() - np.arange(tied.sum()) / tied.sum() * risks[tied].sum()
            total += weights[tied].mean() * np.log(left).sum()
        return total

    model, best = td.DualCoxRegressor().fit(rows, Y[:200], weights), minimize(value, np.zeros(4), jac="3-point")
    np.testing.assert_allclose(model.coef_, best.x, atol=1e-5)
    assert model.summary(weight_kind="sampling").attrs["deviance"] == pytest.approx(2 * best.fun)


def test_heart_transplants():
    data = sm.datasets.heart.load_pandas().data
    y, owners = data[["survival", "censors"]], np.arange(len(data)) ** 2 // 3 % 8
    model, theirs = (
        td.DualCoxRegressor().fit(data[["age"]], y, agents=owners),
        pooled(data[["age"]], y.to_numpy(), owners).fit(),
    )
    np.testing.assert_allclose(model.summary()[["coef", "std_err"]], np.c_[theirs.params, theirs.bse], rtol=1e-5)


def test_robust_errors_are_those_of_each_rows_influence():
    rows, y = X[:150].to_numpy(), np.c_[Y[:150, 0] + np.arange(150) / 1000, Y[:150, 1]]
    model = td.DualCoxRegressor(tol=1e-14).fit(rows, y)
    objective, point = Cox([(rows, y)]), torch.from_numpy(model.coef_)[None]
    nudged = (
        150.000001 * Cox([(rows, y, 1 + 1e-6 * (np.arange(150) == k))]).gradient(point)[0] / 1e-6 for k in range(150)
    )
    influence = torch.linalg.solve(150 * objective.hessian(point)[0], torch.stack(list(nudged)).T)
    np.testing.assert_allclose(model.summary("robust")["std_err"], influence.norm(dim=1), rtol=1e-4)


@pytest.mark.parametrize("settings", [{}, {"share_hessians": False}, {"l1_ratio": 1.0}])
def test_penalties(settings):
    model, theirs, r = (
        td.DualCoxRegressor(alpha=0.02, **settings).fit(X, Y, agents=OWNERS),
        pooled(),
        settings.get("l1_ratio", 0),
    )

    def value(parts):
        w = parts[:4] - parts[4:]
        slope = -theirs.score(w) / len(Y) + 0.02 * (1 - r) * w
        return -theirs.loglike(w) / len(Y) + 0.02 * (r * parts.sum() + (1 - r) / 2 * w @ w), np.r_[
            slope, -slope
        ] + 0.02 * r

    best = minimize(value, np.zeros(8), jac=True, bounds=[(0, None)] * 8, tol=1e-14)
    assert model.result_.objective == pytest.approx(best.fun, rel=1e-8)


@given(seed=st.integers(0, 1000))
def test_derivatives_and_concordance(seed):
    rng = np.random.default_rng(seed)
    X, y = rng.integers(3, size=(25, 3)), np.c_[rng.integers(6, size=25), np.r_[1, rng.integers(2, size=24)]]
    objective = Cox([(X[:20], y[:20], rng.integers(1, 3, 20)), (X[20:], y[20:]), (X[:0], y[:0])], l2=0.1)
    x, v = torch.from_numpy(rng.normal(size=(2, 3, 3)))
    hessian = objective.hessian(x)
    torch.testing.assert_close(objective.gradient(x), Objective.gradient(objective, x))
    for multiply in (objective.hessian_operator(x), Objective.hessian_operator(objective, x)):
        torch.testing.assert_close(multiply(v), (hessian @ v[:, :, None])[:, :, 0])
    torch.testing.assert_close(objective.hessian_diagonal(x), hessian.diagonal(dim1=1, dim2=2))

    model = td.DualCoxRegressor()
    model.coef_, model.intercept_ = np.array([1.0, 0, -1]), 0.0
    risks, (t, event) = model.predict(X), y.T
    comparable = (event[:, None] == 1) & ((t[:, None] < t) | ((t[:, None] == t) & (event == 0)))
    if comparable.any():
        assert model.score(X, y) == pytest.approx(((1 + np.sign(risks[:, None] - risks)) / 2)[comparable].mean())


def test_a_group_without_events_has_no_optimum():
    with pytest.warns(td.ConvergenceWarning, match="no events"):
        td.DualCoxRegressor().fit(X.assign(spared=(Y[:, 1] == 0) & (X.index % 9 == 0)), Y, agents=OWNERS)


def test_swapped_columns_are_refused_unless_they_have_names():
    with pytest.raises(td.InputError, match=r"\(time, event\)"):
        td.DualCoxRegressor().fit(X, Y[:, ::-1])
    named = td.DualCoxRegressor().fit(X, pd.DataFrame({"dead": Y[:, 1] > 0, "days": Y[:, 0]}))
    np.testing.assert_allclose(named.coef_, pooled(owners=None).fit().params, rtol=1e-5)


@pytest.mark.parametrize("target", [("days,dead",), ("days", "--event-column", "dead")])
def test_the_command(tmp_path, capsys, target):
    file = write(tmp_path / "rows.csv", X.assign(days=Y[:, 0], dead=Y[:, 1], clinic=OWNERS).to_csv(index=False))
    found = report(
        capsys,
        "train",
        file,
        "--model",
        "cox",
        "--site-column",
        "clinic",
        "--out",
        tmp_path / "run",
        "--target",
        *target,
    )
    np.testing.assert_allclose(td.load(tmp_path / "run").coef_, pooled().fit().params, rtol=1e-5)
    assert 0.5 < found["train_score"] < 1
    assert report(capsys, "predict", tmp_path / "run", file)["score"] == pytest.approx(
        td.load(tmp_path / "run").score(X.to_numpy(), Y)
    )


ENTRY = np.floor(Y[:, 0] * np.random.default_rng(0).uniform(0, 0.99, len(Y)))


def test_late_entry_with_ties_and_strata():
    model = td.DualCoxRegressor().fit(X, np.c_[ENTRY, Y], agents=OWNERS)
    theirs = pooled(entry=ENTRY + 0.5).fit()  # statsmodels has a row at risk at its entry too
    np.testing.assert_allclose(model.summary()[["coef", "std_err"]], np.c_[theirs.params, theirs.bse], rtol=1e-5)
    risks, (t, event) = model.predict(X), Y.T
    at_risk = ((t[:, None] < t) | ((t[:, None] == t) & (event == 0))) & (t[:, None] > ENTRY)
    expected = ((1 + np.sign(risks[:, None] - risks)) / 2)[at_risk & (event[:, None] == 1)].mean()
    assert model.score(X, np.c_[ENTRY, Y]) == pytest.approx(expected)
    with pytest.raises(td.InputError, match="must enter before"):
        model.fit(X, np.c_[Y[:, 0], Y])


def test_start_stop_rows_give_the_same_model_even_if_later_ones_have_far_larger_risks():
    whole = td.DualCoxRegressor().fit(X, Y)
    early, late = Y[:, 0] <= 45, Y[:, 0] > 45
    y = np.r_[np.c_[0 * early, Y[:, 0].clip(0, 45), Y[:, 1] * early], np.c_[45 * late, Y][late]]
    cut = td.DualCoxRegressor().fit(pd.concat([X, X[late]]), y, offset=60.0 * (y[:, 0] > 0))
    np.testing.assert_allclose(cut.summary()[["coef", "std_err"]], whole.summary()[["coef", "std_err"]], rtol=1e-6)


@pytest.mark.parametrize("mixing", ["tree", "gossip"])
def test_rows_without_owners_are_one_stratum(mixing):
    model = td.DualCoxRegressor(n_agents=5, mixing=mixing).fit(X, Y)
    np.testing.assert_allclose(model.coef_, pooled(owners=None).fit().params, rtol=1e-5)

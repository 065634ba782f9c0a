import signal

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from sklearn.linear_model import Ridge

import torchdual as td
from tests.reference import classification, pooled_logistic, regression

X, Y = classification()
INPUTS = [np.asarray, sp.csc_matrix, pd.DataFrame, torch.tensor, lambda X: torch.tensor(X).to_sparse()]


@pytest.mark.parametrize("convert", INPUTS)
def test_every_input_type_gives_scikit_learns_model(convert):
    ours, theirs = td.DualLogisticRegression(C=0.5).fit(convert(X), Y), pooled_logistic(X, Y, 0.5)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-7)
    np.testing.assert_allclose(ours.predict_proba(convert(X)), theirs.predict_proba(X), atol=1e-7)
    assert ours.agent_coef_.shape == (4, 1, 5)


@pytest.mark.parametrize("intercept", [True, False])
def test_ridge_has_scikit_learns_model_and_shapes(intercept):
    X, y = regression()
    ours, theirs = (cls(3.0, fit_intercept=intercept).fit(X, y) for cls in (td.DualRidge, Ridge))
    np.testing.assert_allclose(ours.coef_, theirs.coef_)
    assert isinstance(ours.intercept_, float)
    assert ours.intercept_ == pytest.approx(theirs.intercept_)
    np.testing.assert_allclose(ours.to_linear()(torch.tensor(X)).detach()[:, 0], theirs.predict(X))


def test_ctrl_c_reaches_the_caller_and_keeps_the_model():
    model = td.DualLogisticRegression()
    with pytest.warns(td.ConvergenceWarning), pytest.raises(KeyboardInterrupt):
        model.fit(X, Y, callbacks=[lambda _, record: signal.raise_signal(signal.SIGINT) if record.step == 2 else None])
    assert model.result_.status == "interrupted"
    assert model.score(X, Y) > 0.7


def test_owners_may_be_names_or_leave_nodes_empty():
    named = td.DualLogisticRegression().fit(X, Y, agents=np.where(Y, "north", "east"))
    assert named.agents_.tolist() == ["east", "north"]
    relayed = td.DualLogisticRegression(graph=td.Graph.path(5)).fit(X, Y, agents=4 * Y)
    np.testing.assert_allclose(relayed.agent_coef_[2], named.coef_, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"C": 0}, {}, "C must be"),
        ({"tol": -1}, {}, "tol must be"),
        ({"n_agents": 3}, {"agents": np.arange(120)}, "120 owners but the graph has 3 nodes"),
        ({}, {"agents": [0, 1]}, "each of the 120 rows"),
        ({}, {"sample_weight": -np.ones(120)}, "row 0"),
    ],
)
def test_bad_arguments_are_refused(options, arguments, message):
    with pytest.raises(td.InputError, match=message):
        td.DualLogisticRegression(**options).fit(X, Y, **arguments)

import signal
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import torchdual as td
from tests.reference import classification, logistic_gap, models_of, regression, ridge_gap
from torchdual.graph import TOPOLOGIES

X, Y = classification()


def optimizer_for(X=X, y=Y, mixing="auto", **options):
    return td.DualFGM(
        td.Logistic(td.split(X, y, 6, by="label"), **{"l2": 1 / len(y), **options}), "ring", mixing=mixing
    )


def stops_short(optimizer, status, message, **options):
    with pytest.warns(td.ConvergenceWarning, match=message):
        result = td.fit(optimizer, **options)
    assert result.status == status
    return result


@pytest.mark.filterwarnings("ignore::torchdual.errors.ConvergenceWarning")
@settings(max_examples=120)
@given(
    seed=st.integers(0, 10_000),
    graph=st.sampled_from(list(TOPOLOGIES)),
    n_agents=st.integers(1, 14),
    split=st.sampled_from(["random", "label", "uneven"]),
    decades=st.integers(0, 4),
    C=st.sampled_from([1e-3, 1.0, 1e2, 1e4]),
    tol=st.sampled_from([1e-1, 1e-3, 1e-8]),
    ridge=st.booleans(),
    share=st.booleans(),
    method=st.sampled_from([td.DualFGM, partial(td.DualFGM, mixing="gossip"), td.ADMM]),
)
def test_converged_is_never_false(seed, graph, n_agents, split, decades, C, tol, ridge, share, method):
    rng = np.random.default_rng(seed)
    X, y = (regression if ridge else classification)(rows=int(rng.integers(25, 90)), seed=seed)
    X = (X + rng.integers(0, 4, size=5)) * 10 ** rng.uniform(-decades, decades, size=5)
    if split == "uneven":
        cuts = np.sort(rng.integers(0, len(y), size=n_agents - 1))
        shards = list(zip(np.split(X, cuts), np.split(y, cuts), strict=True))
    else:
        shards = td.split(X, y, n_agents, by=split, seed=seed)
    objective = (td.LeastSquares if ridge else td.Logistic)(shards, l2=1 / (C * len(y)))
    result = td.fit(method(objective, graph, share_hessians=share), tol=tol, max_rounds=3000 if share else 150)
    true_gap = (
        (ridge_gap(X, y, 1 / C, *models_of(objective))) if ridge else logistic_gap(X, y, C, *models_of(objective))
    )
    assert true_gap <= result.gap * (1 + 1e-9) + 1e-13
    assert result.converged == (result.gap <= tol)
    assert result.converged or not share


@pytest.mark.parametrize("method", [td.DualFGM, td.ADMM])
def test_a_chain_of_agents_without_rows_relays(method):
    objective = td.Logistic([(X[Y == 0], Y[Y == 0]), *[(X[:0], Y[:0])] * 18, (X[Y == 1], Y[Y == 1])], l2=1 / len(Y))
    assert td.fit(method(objective, "path")).rounds < 1000
    assert logistic_gap(X, Y, 1, *models_of(objective)) <= 1e-8


def test_softmax_survives_a_huge_outlier():
    rows, labels = np.diag([2.5, 1, 27, 1.2e10, 0, 0]), np.array([0, 1, 2, 3, 0, 1])
    model = td.DualLogisticRegression().fit(rows, labels)
    assert model.predict_proba(rows)[3, 3] > 1 - 1e-7


def test_the_budget_is_kept_and_a_second_fit_continues():
    optimizer = optimizer_for()
    assert stops_short(optimizer, "max_rounds", "Raise max_rounds", max_rounds=10).rounds <= 10
    result = td.fit(optimizer)
    assert result.converged
    assert result.history[0].rounds > 0


@pytest.mark.parametrize("mixing", ["tree", "gossip"])
def test_a_callback_stops_the_run(mixing):
    options = {"callbacks": [lambda _, record: record.step >= 4], "check_every": 2, "tol": 1e-13}
    result = stops_short(optimizer_for(mixing=mixing), "stopped", "callback", **options)
    assert [record.step for record in result.history] == [0, 2, 4]


def test_ctrl_c_ends_the_run_between_steps():
    optimizer = optimizer_for()
    optimizer.register_step_pre_hook(lambda o, *_: signal.raise_signal(signal.SIGINT) if o.steps == 1 else None)
    assert stops_short(optimizer, "interrupted", "SIGINT").steps == 2
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_single_precision_does_not_claim_a_double_precision_gap():
    assert stops_short(optimizer_for(dtype=torch.float32), "stalled", "float64").gap > 1e-8
    optimizer = optimizer_for(dtype=torch.float32)
    assert td.fit(optimizer, tol=1e-4).converged
    assert logistic_gap(X, Y, 1, *models_of(optimizer.objective)) <= 1e-4


def test_separable_data_without_a_penalty_has_no_optimum():
    stops_short(optimizer_for(y=X[:, 0] > 0, l2=0), "no_optimum", "separable")


@pytest.mark.parametrize("y", [X @ np.arange(5) + 1, np.zeros(len(X))])
def test_an_exact_fit_converges(y):
    objective = td.LeastSquares(td.split(X, y, 4))
    assert td.fit(td.DualFGM(objective, "ring")).converged
    assert np.abs(np.c_[X, np.ones(len(X))] @ objective.models.detach().numpy().T - y[:, None]).max() < 1e-9


class Local(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.x, self.function = nn.Parameter(torch.zeros(2)), function

    def forward(self):
        return self.function(self.x)


def test_a_list_of_modules_is_trained_in_place():
    modules = [Local(lambda x, c=c: (x - c).square().sum()) for c in (1, 2, 6)]
    assert td.fit(td.DualFGM(modules, "path"), tol=1e-12).converged
    assert all((module.x - 3).abs().max() < 1e-5 for module in modules)


def test_a_module_objective_of_a_linear_layer_matches_logistic():
    objective = td.ModuleObjective(nn.Linear(5, 1), nn.BCEWithLogitsLoss(), td.split(X, Y, 7, "label"), l2=1 / len(Y))
    result, builtin = td.fit(td.DualFGM(objective, "ring")), td.fit(optimizer_for())
    assert logistic_gap(X, Y, 1, *models_of(objective)) <= 1e-8
    torch.testing.assert_close(objective.to_module(result.model).weight[0], builtin.model[:5], atol=1e-3, rtol=0)


def test_a_concave_agent_is_named():
    modules = [Local(lambda x, sign=sign: sign * (x - 1).square().sum()) for sign in (3, 3, -1, 3)]
    stops_short(td.DualFGM(modules, "ring"), "non_convex", "agent 2")


def test_a_hidden_layer_is_found_not_convex():
    network = nn.Sequential(nn.Linear(5, 3), nn.Tanh(), nn.Linear(3, 1))
    objective = td.ModuleObjective(network, nn.BCEWithLogitsLoss(), td.split(X, Y, 3), l2=0.01)
    stops_short(td.DualFGM(objective, "ring"), "non_convex", "not convex")


def test_the_first_non_finite_agent_is_named_and_the_models_stay_finite():
    factors = [1.0] * 6
    modules = [Local(lambda x, i=i: factors[i] * (x - i).square().sum()) for i in range(6)]
    optimizer = td.DualFGM(modules, "ring")
    optimizer.register_step_pre_hook(lambda o, *_: factors.__setitem__(4, torch.nan) if o.steps == 3 else None)
    stops_short(optimizer, "non_finite", "agent 4")
    assert optimizer.objective.models.isfinite().all()


def test_an_unbounded_objective_never_converges():
    with pytest.warns(td.ConvergenceWarning):
        result = td.fit(td.DualFGM([Local(lambda x: 1 + x[0] ** 2 + 1e-9 * x[1])] * 1, "ring"), max_rounds=200)
    assert not result.converged


def test_tensorboard_gets_curves_settings_and_the_graph(tmp_path, capsys):
    result = td.fit(optimizer_for(), log_dir=tmp_path, validation=(X, Y), progress=True)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert events.Scalars("cost/floats_sent")[-1].value == result.floats_sent
    assert events.Scalars("convergence/gap")[-1].value == pytest.approx(result.gap)
    assert events.Scalars("validation/accuracy")[-1].value > 0.7
    assert {"convergence/objective", "convergence/disagreement", "cost/gradient_calls"} < set(events.Tags()["scalars"])
    assert events.Tags()["images"] == ["graph"]
    assert events.PluginTagToContent("hparams")
    assert "round" in capsys.readouterr().err


def test_the_budget_covers_the_hops_to_agents_with_rows():
    shards = [(X, Y)] + [(X[:0], Y[:0])] * 9
    optimizer = td.DualFGM(td.Logistic(shards, l2=0.1), "path")
    assert stops_short(optimizer, "max_rounds", "Raise max_rounds", max_rounds=5).rounds <= 5

"""One suite over every optimizer that converges to the exact optimum."""

import copy
import io
import pickle
from functools import partial

import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge

import torchdual as td
from tests.reference import classification, logistic_gap, models_of, regression
from torchdual.optim.gossip import method as gossip_method
from torchdual.optim.gossip import stages

GOSSIP = partial(td.DualFGM, mixing="gossip")
ON_A_TREE = {
    "tree": td.DualFGM,
    "newton": td.Newton,
    "low-rank tree": partial(td.DualFGM, mixing="tree", curvature="low_rank"),
    "diagonal tree": partial(td.DualFGM, mixing="tree", curvature="diagonal"),
    "private tree": partial(td.DualFGM, mixing="tree", share_hessians=False),
}
METHODS = {
    "default": GOSSIP,
    "admm": td.ADMM,
    "low rank": partial(GOSSIP, curvature="low_rank"),
    "low-rank admm": partial(td.ADMM, curvature="low_rank"),
    "diagonal": partial(GOSSIP, curvature="diagonal"),
    "private": partial(GOSSIP, share_hessians=False),
    "algorithm 3": partial(td.paper.algorithm, 3, eps=1e-10),
    "algorithm 7": partial(td.paper.algorithm, 7, eps=1e-10),
}
every_method = pytest.mark.parametrize("method", (METHODS | ON_A_TREE).values(), ids=METHODS | ON_A_TREE)
X, Y = regression()


def build(method, n_agents=6, graph="ring", y=Y):
    return method(td.LeastSquares(td.split(X, y, n_agents), l2=0.5, intercept=False), graph)


def run(optimizer, steps):
    for _ in range(steps):
        optimizer.step()
    return optimizer.objective.models.detach()


@every_method
@pytest.mark.parametrize(("n_agents", "graph"), [(1, "ring"), (2, "path"), (6, "ring"), (7, "star")])
def test_reaches_the_pooled_optimum(method, n_agents, graph):
    optimizer = build(method, n_agents, graph)
    assert td.fit(optimizer, tol=1e-12).converged
    pooled = Ridge(alpha=0.5 * len(Y), fit_intercept=False).fit(X, Y).coef_
    assert np.abs(optimizer.objective.models.detach().numpy() - pooled).max() < 1e-5
    assert optimizer.duals.sum(0).abs().max() < 1e-12


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_information_moves_one_hop_a_round(method):
    shards = td.split(X, Y, 12)
    changed = [(shards[0][0], shards[0][1] + 0.5), *shards[1:]]
    pair = [method(td.LeastSquares(parts, l2=0.5, intercept=False), "path") for parts in (shards, changed)]
    reach = []
    for _ in range(6):
        # The printed algorithms' inner step counts depend on all data, which shows at the level of rounding.
        reach.append(int(((run(pair[0], 1) - run(pair[1], 1)).abs().amax(1) > 1e-13).nonzero().max()))
        assert reach[-1] < pair[0].traffic.rounds
    assert reach == [0, 1, 2, 3, 4, 5]


@every_method
def test_copies_and_saved_states_continue_identically(method):
    optimizer = build(method)
    run(optimizer, 7)
    file = io.BytesIO()
    torch.save(optimizer.state_dict(), file)
    state, copies = optimizer.state_dict(), [copy.deepcopy(optimizer), pickle.loads(pickle.dumps(optimizer))]
    expected = run(optimizer, 9)
    for saved in (state, torch.load(io.BytesIO(file.getvalue()), weights_only=True)):
        copies.append(build(method))
        copies[-1].load_state_dict(saved)
    for other in copies:
        assert torch.equal(run(other, 9), expected)
        assert other.traffic == optimizer.traffic


def test_a_state_of_another_graph_is_refused():
    with pytest.raises(td.InputError, match="graph is"):
        build(td.DualFGM, graph="star").load_state_dict(build(td.DualFGM).state_dict())


def test_hooks_run():
    optimizer, seen = build(td.DualFGM), []
    optimizer.register_step_pre_hook(lambda *_: seen.append("before"))
    optimizer.register_step_post_hook(lambda *_: seen.append("after"))
    optimizer.register_load_state_dict_post_hook(lambda loaded: seen.append(loaded.steps))
    optimizer.step()
    optimizer.load_state_dict(optimizer.state_dict())
    assert seen == ["before", "after", 1]


@pytest.mark.parametrize(("method", "curvature"), [("default", 15), ("low rank", 8), ("diagonal", 5), ("private", 1)])
def test_the_network_counts_all_that_is_sent(method, curvature):
    optimizer = build(METHODS[method])
    run(optimizer, 2)
    assert (optimizer.traffic.rounds, optimizer.traffic.floats_sent) == (3, 12 * (curvature + 3 * 5))


def test_a_wrong_number_of_shards_is_refused():
    with pytest.raises(td.InputError, match="5 nodes but the data has 6 agents"):
        build(td.DualFGM, graph=td.Graph.ring(5))


def test_the_frozen_late_phase_converges(monkeypatch):
    for module in (gossip_method, stages):
        monkeypatch.setattr(module, "ADAPTIVE_STAGES", 2)
    X, y = classification()
    objective = td.Logistic(td.split(X, y, 8, by="label"), l2=1 / len(y))
    assert td.fit(GOSSIP(objective, "ring")).converged
    assert logistic_gap(X, y, 1, *models_of(objective)) <= 1e-8


def test_the_safeguard_rescues_stages_that_are_far_too_short(monkeypatch):
    X, y = classification(rows=200)
    objective = td.Logistic(td.split(X, y, 60, by="label"), l2=1 / len(y))
    optimizer = GOSSIP(objective, "path")
    monkeypatch.setitem(vars(optimizer.graph), "normalized_gap", 100 * optimizer.graph.normalized_gap)
    assert td.fit(optimizer).converged
    assert logistic_gap(X, y, 1, *models_of(objective)) <= 1e-8

"""Every count against a tally of the messages that really travel, when each agent is a site."""

import numpy as np
import pytest
import torch
from sklearn.datasets import load_svmlight_file

import torchdual as td
from recipes.bench.problems import load
from recipes.bench.sections import SUITE
from tests.reference import classification, logistic_gap
from tests.threads import on_threads
from torchdual.data.graph_files.reading import read_graph
from torchdual.data.splits import deal
from torchdual.network import collectives
from torchdual.training import roll_call

pytestmark = pytest.mark.slow

X, Y = classification()
GRAPHS = {"ring": td.Graph.ring(6), "path": td.Graph.path(5), "grid": td.Graph.grid(2, 3)}
METHODS = {
    "tree": (td.DualFGM, {"mixing": "tree"}),
    "rough tree": (td.DualFGM, {"mixing": "tree", "curvature": "diagonal"}),
    "newton": (td.Newton, {}),
    "gossip": (td.DualFGM, {"mixing": "gossip"}),
    "admm": (td.ADMM, {}),
}


@pytest.mark.parametrize("graph", GRAPHS.values(), ids=GRAPHS)
@pytest.mark.parametrize("method", METHODS)
def test_a_replay_gives_every_count(monkeypatch, method, graph):
    shards, (kind, options) = td.split(X, Y, graph.n_agents, by="label"), METHODS[method]
    sums, reduction = [], collectives.reduction

    def listen(tree, rank, part, adder, decide, like, tally, rider):
        if not rank:
            sums.append((len(part), decide, like.numel(), 4 * bool(rider)))
        return reduction(tree, rank, part, adder, decide, like, tally, rider)

    def work(sites):
        """Words between processes go by the board here, so the links carry only numbers."""
        sites = sites.along(graph)
        sites.links = None
        objective = td.Logistic(shards[sites.rank : sites.rank + 1], l2=0.01, sites=sites)
        optimizer = kind(objective, graph, **options)
        optimizer.network.sites.links = None
        return td.fit(optimizer)

    monkeypatch.setattr(collectives, "reduction", listen)
    monkeypatch.setattr(roll_call.RollCall, "_call_alone", lambda self: None)  # their number depends on the clock
    (result, *_), log = on_threads(graph.n_agents, work)
    assert {(message.sender, message.receiver) for message in log} <= set(map(tuple, graph.edge_index.T.tolist()))

    # The first sum defines the objective. Of it only the columns' two moments are for the optimizer's sake.
    branches, sum_steps = graph.n_agents - 1, 2 * (graph.n_agents // 2 if graph.name != "grid" else 2)
    (first, *_), *sums = sums
    moments, roll_calls = 2 * X.shape[1], sum(rider for *_, rider in sums)
    sent = sum(message.length for message in log) - 2 * branches * roll_calls
    floats = sent // 8 - 2 * branches * (first - moments)
    assert (result.total_floats, result.total_bytes) == (floats, 8 * floats)
    assert (result.reductions, result.floats_reduced) == (len(sums), sum(length for length, *_ in sums))
    steps = max(message.step for message in log) - sum_steps
    # An agent near the root may start on the next step before a far one is done, which the count does not assume.
    assert (
        steps == result.total_rounds
        if result.mixing == "tree"
        else 0.9 * result.total_rounds <= steps <= result.total_rounds
    )
    mixed = sum(branches * (up + down) for up, decide, down, _ in sums if decide)
    unmixed = 2 * branches * moments + sum(branches * (up + down) for up, decide, down, _ in sums if not decide)
    assert result.floats_sent == floats - unmixed
    if result.mixing == "tree":
        assert (result.floats_sent, result.rounds) == (mixed, sum_steps * result.steps)


@pytest.mark.parametrize(
    ("name", "graph", "mixing", "rounds", "floats"),
    [
        ("a9a", "ring", "auto", 96, 1.5e6),
        ("a9a", "ring", "gossip", 240, np.inf),
        ("ijcnn1", "Kdl.graphml", "auto", 700, np.inf),
    ],
)
def test_totals_on_public_data(data_dir, name, graph, mixing, rounds, floats):
    X, y = load_svmlight_file(data_dir / name)
    graph = td.Graph.ring(16) if graph == "ring" else td.Graph(read_graph(str(data_dir / graph)).edges)
    model = td.DualLogisticRegression(graph=graph, mixing=mixing).fit(X, y, agents=deal(y, graph.n_agents, "label"))
    assert logistic_gap(X, y, 1, model.agent_coef_[:16], model.agent_intercept_[:16]) <= 1e-8
    assert (model.result_.total_rounds <= rounds, model.result_.total_floats <= floats) == (True, True)


def test_local_solves_never_cost_rounds_on_the_suite_and_save_some(data_dir):
    def ratio(problem):
        ours, newton = (td.fit(method(problem.objective(), problem.graph)) for method in (td.DualFGM, td.Newton))
        assert (ours.converged, newton.converged) == (True, True)
        return ours.total_rounds / newton.total_rounds

    problems = [load(data_dir, *case, solve=False) for case in SUITE]
    ratios = [ratio(problem) for problem in problems if problem.y.max() == 1]
    assert min(ratios) < max(ratios) <= 1


@pytest.mark.parametrize("moved_by", ["the caller", "a callback"])
def test_sites_that_are_moved_apart_before_the_first_step_start_from_their_mean(moved_by):
    def work(sites):
        objective = td.Logistic([(X[sites.rank :: 3], Y[sites.rank :: 3])], l2=0.01)
        optimizer = td.DualFGM(objective, "path", mixing="tree")

        def move(*_):
            if not optimizer.steps:
                objective.models.detach().fill_(1e-4 * sites.rank)

        if moved_by == "a callback":
            td.fit(optimizer, check_every=1, callbacks=[move, lambda *_: optimizer.steps == 1])
        else:
            td.fit(optimizer, max_steps=0)
            move()
            optimizer.step()
        return objective.models.detach()

    with pytest.warns(td.ConvergenceWarning):
        models, _ = on_threads(3, work)
    assert torch.allclose(torch.cat(models), torch.tensor(1e-4, dtype=torch.float64), rtol=1e-12, atol=0)

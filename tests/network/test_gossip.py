"""What agents compute by neighbour exchange, against dense linear algebra."""

from functools import partial

import numpy as np
import pytest
import torch

import torchdual as td
from tests.paper_problems import laplacian, regression_shards, run
from tests.processes import linux_only, on_sites
from torchdual.network import Network, current_sites
from torchdual.network.gossip import ChebyshevGossip
from torchdual.network.relay import Relay

pytestmark = pytest.mark.slow

GRAPHS = [
    td.Graph.path(2),
    td.Graph.path(9),
    td.Graph.ring(20),
    td.Graph.star(7),
    td.Graph.complete(5),
    td.Graph.erdos_renyi(60),
]
every_graph = pytest.mark.parametrize("graph", GRAPHS, ids=repr)


@every_graph
def test_the_chebyshev_matrix_has_the_spectrum_it_claims(graph):
    network = Network(graph)
    gossip = ChebyshevGossip(network, graph.lambda_min, graph.lambda_max)
    zero, *rest = np.linalg.eigvalsh(gossip(torch.eye(graph.n_agents, dtype=torch.float64)).numpy())
    assert abs(zero) < 1e-12
    assert rest[0] == pytest.approx(gossip.lambda_min)
    assert rest[-1] <= gossip.lambda_max + 1e-12 <= 4 * gossip.lambda_min
    assert network.traffic.rounds == gossip.rounds


@every_graph
def test_relayed_reductions_are_exact_and_count_as_rounds(graph):
    network = Network(graph)
    relay, values = Relay(network), torch.from_numpy(np.random.default_rng(0).normal(size=(graph.n_agents, 2, 3)))
    assert torch.equal(relay.max(values), values.amax(0))
    assert torch.allclose(relay.sum(values), values.sum(0), atol=1e-13, rtol=0)
    assert network.traffic.reductions == 0 < network.traffic.rounds


@every_graph
def test_the_estimated_spectrum_encloses_the_true_one_closely(graph):
    low, high = Relay(Network(graph)).spectrum()
    _, true_low, *_ = true = np.linalg.eigvalsh(laplacian(graph))
    assert 0.998 * true_low <= low <= true_low + 1e-12
    assert true[-1] - 1e-12 <= high <= 1.002 * true[-1]


def train(rank):
    block = current_sites().block(7)
    shards = list(zip(*regression_shards(7, 10, 2), strict=True))[block.start : block.stop]
    regression = partial(td.LeastSquares, shards, l2=0.1, intercept=False)
    optimizers = [
        td.paper.algorithm(3, regression(), "ring", chebyshev=True, even_out=True, neighbours_only=True),
        td.paper.algorithm(10, regression(), "star", inner_steps=3),
        td.paper.algorithm(6, td.paper.Median([X[0] for X, _ in shards]), "path", eps=0.1),
        td.paper.sliding(td.paper.AbsoluteError(shards, l2=0.1), "ring", eps=0.5),
        td.AccDNGD(regression(), "star"),
    ]
    return [(run(optimizer, 6), optimizer.traffic) for optimizer in optimizers]


@linux_only
def test_two_processes_take_the_steps_of_one():
    for (expected, traffic), first, second in zip(train(0), *on_sites(2, train), strict=True):
        assert np.abs(np.r_[first[0], second[0]] - expected).max() < 1e-9
        assert first[1] == second[1] == traffic

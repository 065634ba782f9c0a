import copy
import math

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch_geometric.data import Data, HeteroData
from torch_geometric.transforms import ToSparseTensor

import torchdual as td
from tests.reference import classification, pooled_logistic
from torchdual.graph import TOPOLOGIES, as_graph
from torchdual.graph.draw import draw, layout


@pytest.mark.parametrize("name", TOPOLOGIES)
@pytest.mark.parametrize("n", [2, 3, 12, 600])
def test_spectrum_matches_a_dense_solver(name, n):
    graph = as_graph(name, n)
    other = nx.from_scipy_sparse_array(graph.to_scipy())
    values = np.linalg.eigvalsh(nx.laplacian_matrix(other).toarray())
    assert graph.lambda_min == pytest.approx(values[1], rel=1e-5)
    assert values[-1] * (1 - 1e-12) <= graph.lambda_max <= values[-1] * (1 + 1e-5)
    assert graph.normalized_gap == pytest.approx(nx.normalized_laplacian_spectrum(other)[1], rel=1e-5)
    assert np.array_equal(graph.laplacian.to_dense(), nx.laplacian_matrix(other).toarray())


def test_a_long_ring_has_its_closed_form_spectrum():
    graph = td.Graph.ring(20_000)
    assert graph.lambda_min == pytest.approx(4 * math.sin(math.pi / 20_000) ** 2, rel=1e-6)
    assert graph.lambda_max == pytest.approx(4)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (td.Graph.ring(7), nx.cycle_graph(7)),
        (td.Graph.path(7), nx.path_graph(7)),
        (td.Graph.star(7), nx.star_graph(6)),
        (td.Graph.complete(7), nx.complete_graph(7)),
        (td.Graph.grid(3, 4), nx.grid_2d_graph(3, 4)),
    ],
)
def test_topologies_match_networkx(ours, theirs):
    assert ours == as_graph(theirs) == copy.deepcopy(ours)


def test_every_source_gives_the_same_graph():
    edges = torch.tensor([[0, 1, 2], [1, 2, 3]])
    matrix = sp.coo_array((np.ones(3), edges.numpy()), shape=(4, 4))
    sparse = torch.tensor(matrix.toarray()).to_sparse()
    for source in (edges, edges.tolist(), Data(edge_index=edges, num_nodes=4), matrix, sparse, nx.path_graph("abcd")):
        assert as_graph(source) == td.Graph(source) == td.Graph.path(4)
    assert td.Graph(nx.path_graph("abcd")).labels == list("abcd")
    assert td.Graph(td.Graph.path(4)) == td.Graph.path(4)


def with_adj_t(layout, n_nodes=4):
    """A path of four nodes, one of whose edges has the weight zero."""
    data = Data(edge_index=torch.tensor([[0, 1, 2], [1, 2, 3]]), edge_weight=torch.arange(3.0), num_nodes=n_nodes)
    data = ToSparseTensor(layout=layout)(data)
    assert data.edge_index is None
    return data


@pytest.mark.parametrize("layout", [torch.sparse_csr, torch.sparse_coo])
def test_a_pyg_graph_may_have_adj_t(layout):
    assert td.Graph(with_adj_t(layout), name="line") == as_graph(with_adj_t(layout), 4) == td.Graph.path(4)
    with pytest.raises(td.InputError, match=r"components hold agents \{0, 1, 2, 3\}, \{4\}"):
        td.Graph(with_adj_t(layout, n_nodes=5))


def test_adj_t_may_be_dense():
    assert td.Graph(Data(adj_t=torch.ones(3, 3))) == td.Graph.complete(3)


def test_a_model_is_trained_over_adj_t_and_saved(tmp_path):
    X, y = classification()
    td.save(td.DualLogisticRegression(graph=with_adj_t(torch.sparse_csr)).fit(X, y), tmp_path / "model")
    model = td.load(tmp_path / "model")
    assert model.graph_ == td.Graph.path(4)
    np.testing.assert_allclose(model.coef_, pooled_logistic(X, y).coef_, atol=1e-4)


@settings(max_examples=30)
@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), max_size=20))
def test_repeats_loops_and_one_way_edges_are_cleaned(extra):
    edges = [(i, i + 1) for i in range(5)] + extra
    graph = td.Graph(np.array(edges).T)
    assert graph.n_edges == len({frozenset(edge) for edge in edges if edge[0] != edge[1]})
    assert set(graph.to_scipy().data) == {1}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: td.Graph([[0, 2], [1, 3]], 5), r"3 components hold agents \{0, 1\}, \{2, 3\}, \{4\}"),
        (lambda: td.Graph([[0], [7]], 3), "agent 7"),
        (lambda: td.Graph(np.ones((3, 3))), "shape"),
        (lambda: td.Graph(Data(x=torch.ones(3, 1))), "neither edge_index nor adj_t"),
        (lambda: td.Graph(Data(adj_t=torch.ones(2, 3).to_sparse())), "must be square"),
        (lambda: td.Graph(HeteroData(a={"x": torch.ones(2, 1)})), "HeteroData is not a graph"),
        (lambda: td.Graph("ring"), "str is not a graph"),
        (lambda: td.Graph([[0, 1], [1]]), "list is not a graph"),
        (lambda: as_graph(None), "NoneType is not a graph"),
        (lambda: td.Graph.ring(0), "n_agents"),
        (lambda: td.Graph.erdos_renyi(50, 0.001), "raise p"),
        (lambda: td.Graph.random_regular(5, 3), "even"),
        (lambda: as_graph("torus", 4), "'ring'"),
    ],
)
def test_bad_graphs_are_refused(build, message):
    with pytest.raises(td.InputError, match=message):
        build()


@pytest.mark.parametrize("name", TOPOLOGIES)
def test_pictures_keep_agents_apart(name):
    points = layout(as_graph(name, 12))
    assert (np.linalg.norm(points[:, None] - points, axis=2) + np.eye(12)).min() > 0.02
    assert draw(as_graph(name, 1)).size == (480, 480)

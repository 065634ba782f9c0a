"""Sums and shared words among many sites, which are threads here."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdual as td
from tests.threads import on_threads
from torchdual.graph import spanning_tree
from torchdual.network import sites as sites_module


@settings(max_examples=30)
@given(n=st.integers(1, 60), seed=st.integers(0, 99), sparse=st.booleans())
def test_the_spanning_tree_is_as_shallow_as_the_graphs_radius(n, seed, sparse):
    import networkx as nx

    drawn = nx.random_labeled_tree(n, seed=seed)
    drawn.add_edges_from(np.random.default_rng(seed).integers(n, size=(2 if sparse else n // 2, 2)).tolist())
    tree = spanning_tree(td.graph.as_graph(drawn))
    assert dict(enumerate(tree.levels)) == nx.shortest_path_length(drawn, tree.root)
    assert all(drawn.has_edge(node, parent) for node, parent in enumerate(tree.parents) if node != tree.root)
    assert tree.depth == nx.radius(drawn)


@settings(max_examples=20)
@given(size=st.integers(2, 12), seed=st.integers(0, 99))
@pytest.mark.sends("unnamed")
def test_a_sum_has_the_same_bits_at_every_site_and_crosses_each_branch_twice(size, seed):
    parts, graph = (
        torch.tensor(np.random.default_rng(seed).normal(size=(size, 20))),
        td.Graph.erdos_renyi(size, seed=seed),
    )
    results, log = on_threads(size, lambda sites: sites.along(graph).sum(parts[sites.rank]))
    torch.testing.assert_close(results[0], parts.sum(0), rtol=0, atol=1e-13)
    assert all(torch.equal(result, results[0]) for result in results)
    assert len(log) == 2 * (size - 1)
    assert all(graph.to_scipy()[message.sender, message.receiver] for message in log)


@settings(max_examples=30)
@given(lengths=st.lists(st.integers(0, 300) | st.integers(0, 5000), min_size=2, max_size=9), board=st.booleans())
@pytest.mark.sends("unnamed")
def test_every_site_gets_rows_and_messages_of_any_length(lengths, board):
    rows, texts = (
        torch.arange(2.0 * sum(lengths)).view(-1, 2),
        ["é\n"[: length % 3] + "x" * length for length in lengths],
    )
    results, _ = on_threads(
        len(lengths),
        lambda own: (own.gather(rows.split(lengths)[own.rank], lengths), own.share(texts[own.rank])),
        board=board,
    )
    assert all(torch.equal(gathered, rows) and shared == texts for gathered, shared in results)


@pytest.mark.parametrize(
    ("failures", "message"),
    [({2: 0}, "site 2: bad"), ({0: 1, 1: 0}, "site 0: bad"), (dict.fromkeys(range(3), 1), "bad")],
)
@pytest.mark.sends("unnamed")
def test_bad_input_is_heard_at_the_next_meeting_and_the_sites_can_go_on(failures, message):
    def work(sites):
        for block in range(2):
            with sites.together(wait=False):
                if failures.get(sites.rank) == block:
                    raise ValueError("bad")
        sites.share(sites.rank, {"differs too": sites.rank})

    def survive(sites):
        with pytest.raises(td.InputError, match=f"^{message}$"):
            work(sites)
        return sites.share(sites.rank)

    assert on_threads(3, survive)[0] == [[0, 1, 2]] * 3


def test_settings_may_differ_in_order_and_rounding_but_in_nothing_else():
    def agree(sites):
        sites.agree({"a": 1, "step": 0.3} if sites.rank else {"step": 0.1 + 0.2, "a": 1})
        with pytest.raises(td.InputError, match=r"site 1 has step = 0\.31, but site 0 has 0\.3"):
            sites.agree({"step": 0.31 if sites.rank else 0.3})

    on_threads(2, agree)


@pytest.mark.sends("unnamed")
def test_a_message_over_the_limit_is_refused_everywhere(monkeypatch):
    monkeypatch.setattr(sites_module, "LARGEST_MESSAGE", 200)

    def share(sites):
        with pytest.raises(td.InputError, match="site 1: a message of 323 bytes is over the limit of 200"):
            sites.share("x" * 300 * (sites.rank == 1))

    on_threads(3, share, board=False)


def test_a_graph_that_needs_a_link_which_the_transport_lacks_is_refused():
    def bind(sites):
        sites.transport.links = td.Graph.path(3)
        with pytest.raises(td.InputError, match="the sites 0 and 2, which have no link"):
            sites.along(td.Graph.ring(3))

    on_threads(3, bind)

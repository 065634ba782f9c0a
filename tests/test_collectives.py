"""Reductions and meetings among many sites, which are threads here."""

import functools
import itertools
import queue
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import eigvalsh
from scipy.special import expit

import torchdual as td
from tests.reference import classification
from torchdual.network import Network, collectives
from torchdual.network.gloo import GlooSites
from torchdual.training.newton import SLACK, pool_hessian


class Threads(GlooSites):
    """The sites of a real run, with queues in place of gloo's connections."""

    def __init__(self, rank, size, mail):
        self.rank, self.size, self.mail, self.sent, self._turns = rank, size, mail, [], itertools.count()

    def swap(self, outgoing, incoming):
        for site, tensor in outgoing.items():
            self.sent.append(tensor)
            self.mail[self.rank, site].put(tensor.clone())
        for site, tensor in incoming.items():
            message = self.mail[site, self.rank].get(timeout=30)
            assert (message.nbytes, message.dtype, tensor.is_contiguous()) == (tensor.nbytes, tensor.dtype, True)
            tensor.copy_(message)


def on_threads(size, function):
    mail = {pair: queue.SimpleQueue() for pair in itertools.permutations(range(size), 2)}
    sites = [Threads(rank, size, mail) for rank in range(size)]
    with ThreadPoolExecutor(size) as pool:
        results = list(pool.map(function, sites))
    assert all(box.empty() for box in mail.values())
    return results, sites


@settings(max_examples=30)
@given(size=st.integers(2, 40), turns=st.lists(st.integers(0, 10**6), min_size=2, max_size=2))
def test_a_sum_has_the_same_bits_at_every_site_whoever_leads(size, turns):
    parts = torch.tensor(np.random.default_rng(size).normal(size=(size, 20)))
    results, sites = on_threads(
        size, lambda own: [collectives.reduce_by_tree(own, parts[own.rank], torch.add, turn) for turn in turns]
    )
    torch.testing.assert_close(results[0][0], parts.sum(0), rtol=0, atol=1e-13)
    assert all(torch.equal(result, results[0][0]) for pair in results for result in pair)
    assert sum(len(own.sent) for own in sites) == len(turns) * 2 * (size - 1)


def test_sites_take_turns_to_lead():
    _, sites = on_threads(16, lambda own: [own.sum(torch.ones(1)) for _ in range(16)])
    assert {len(own.sent) for own in sites} == {30}


@settings(max_examples=20)
@given(size=st.integers(2, 9), length=st.integers(5000, 5010))
def test_a_long_sum_is_added_in_rank_order_and_sent_under_twice(size, length):
    parts = torch.tensor(np.random.default_rng(size).normal(size=(size, length, 2))).mT
    results, sites = on_threads(size, lambda own: own.sum(parts[own.rank]))
    assert all(torch.equal(result, functools.reduce(torch.add, parts)) for result in results)
    assert all(sum(message.numel() for message in own.sent) < 2 * parts[0].numel() for own in sites)


@settings(max_examples=30)
@given(lengths=st.lists(st.integers(0, 60) | st.integers(0, 5000), min_size=2, max_size=9))
def test_every_site_gets_rows_and_messages_of_any_length(lengths):
    rows, texts = torch.arange(2.0 * sum(lengths)).view(-1, 2), ["é"[: length % 2] + "x" * length for length in lengths]
    results, _ = on_threads(
        len(lengths), lambda own: (own.gather(rows.split(lengths)[own.rank], lengths), own.share(texts[own.rank]))
    )
    assert all(torch.equal(gathered, rows) and shared == texts for gathered, shared in results)


@pytest.mark.parametrize(
    ("failures", "message"),
    [({2: 0}, "site 2: bad"), ({0: 1, 1: 0}, "site 0: bad"), (dict.fromkeys(range(3), 1), "bad")],
)
def test_bad_input_is_heard_at_the_next_meeting_and_the_sites_can_go_on(failures, message):
    def work(sites):
        for block in range(2):
            with sites.together(wait=False):
                if failures.get(sites.rank) == block:
                    raise ValueError("bad")
        sites.meet(sites.rank, {"differs too": sites.rank})

    def survive(sites):
        with pytest.raises(td.InputError, match=f"^{message}$"):
            work(sites)
        return sites.meet(sites.rank)

    assert on_threads(3, survive)[0] == [[0, 1, 2]] * 3


def test_settings_may_differ_in_order_and_rounding_but_in_nothing_else():
    def agree(sites):
        sites.agree({"a": 1, "step": 0.3} if sites.rank else {"step": 0.1 + 0.2, "a": 1})
        with pytest.raises(td.InputError, match=r"site 1 has step = 0\.31, but site 0 has 0\.3"):
            sites.agree({"step": 0.31 if sites.rank else 0.3})

    on_threads(2, agree)


@pytest.mark.parametrize(("l2", "halved"), [(1e-1, True), (1e-4, True), (1e-7, False), (0.0, False)])
def test_the_hessian_travels_as_float32_only_where_that_changes_little(l2, halved):
    X, y = classification()
    X = np.c_[X, X[:, :2]]  # repeated columns leave directions that only the penalty bends
    point, A = np.linspace(-0.2, 0.2, X.shape[1] + 1), np.c_[X, np.ones(len(X))]
    expected = A.T @ (A * (expit(A @ point) * expit(-A @ point))[:, None]) / len(A) + np.diag([l2] * X.shape[1] + [0])

    def pool(sites):
        objective = td.Logistic([(X[sites.rank :: 3], y[sites.rank :: 3])], l2=l2, sites=sites)
        network = Network(td.Graph.ring(3), sites, [1] * 3)
        return pool_hessian(objective, network, torch.tensor(point), torch.zeros(len(point)).double())[1].numpy()

    (hessian, *_), sites = on_threads(3, pool)
    assert any(message.dtype == torch.float32 for message in sites[0].sent) == halved
    np.testing.assert_allclose(hessian[-1], expected[-1], rtol=0, atol=1e-14)
    if halved:
        assert np.abs(eigvalsh(hessian, expected) - 1).max() <= SLACK
    else:
        np.testing.assert_allclose(hessian, expected, rtol=0, atol=1e-14)


def test_few_trips_come_before_the_first_round():
    X, y = classification()

    def begin(sites):
        optimizer = td.DualFGM(td.Logistic([(X[sites.rank :: 2], y[sites.rank :: 2])], l2=0.1, sites=sites), "path")
        optimizer.step()
        return len(sites.sent) - optimizer.traffic.rounds  # of two sites, each sends one message a reduction

    assert max(on_threads(2, begin)[0]) <= 7

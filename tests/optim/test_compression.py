"""Fewer bytes, counted as they travel, and the same optimum."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdual as td
from recipes.sweep.__main__ import try_one
from tests.network.test_faults import public  # noqa: F401
from tests.reference import classification, logistic_gap, models_of
from tests.threads import on_threads
from torchdual.data.splits import deal
from torchdual.network import meeting, quantizers
from torchdual.training import roll_call

X, Y = classification()
SHARDS = td.split(X, Y, 6, by="label")
METHODS = [(td.DualFGM, "tree"), (td.DualFGM, "gossip"), (td.ADMM, "gossip")]


@given(st.integers(0, 1000), st.integers(4, 32), st.integers(1, 20))
def test_a_vector_is_off_by_half_a_step_at_most(seed, bits, width):
    rows = torch.from_numpy(np.random.default_rng(seed).normal(size=(3, width)) * [[1e-20], [0], [1e20]])
    messages = quantizers.encode_vectors(rows, bits)
    errors = (quantizers.decode_vectors(messages, width, bits) - rows).abs().amax(1)
    assert messages.shape == (3, quantizers.vector_length(width, bits))
    assert (errors <= rows.abs().amax(1) * (1 / (2**bits - 2) + 1e-7)).all()


@given(st.integers(0, 1000), st.integers(1, 12))
def test_a_matrix_sent_again_becomes_right_in_every_direction(seed, size):
    rng = np.random.default_rng(seed)
    rows = (rng.normal(size=(40, size)) + 30 * rng.normal(size=(40, 1))) * 10 ** rng.uniform(-6, 6, size)
    matrix, roots = torch.from_numpy(rows.T @ rows)[None], torch.eye(size).double()[None]
    for bits in (12, 6, 6, 6, 6):
        roots = quantizers.decode_matrices(quantizers.encode_matrices(matrix, roots, bits), roots, bits)
    whitened = torch.linalg.solve_triangular(roots[0], torch.from_numpy(rows.T), upper=False)
    np.testing.assert_allclose(torch.linalg.svdvals(whitened), 1, atol=1e-4)


@pytest.mark.parametrize("mixing", ["tree", "gossip"])
def test_three_quarters_of_the_bytes_are_saved(public, mixing):  # noqa: F811
    plain, small = (
        td.DualLogisticRegression(mixing=mixing, compression=choice).fit(*public, agents=deal(public[1], 16, "label"))
        for choice in (False, True)
    )
    assert logistic_gap(*public, 1, small.agent_coef_, small.agent_intercept_) <= 1e-8
    assert small.result_.total_bytes <= plain.result_.total_bytes / 4
    assert small.result_.total_rounds <= 1.3 * plain.result_.total_rounds


@pytest.mark.parametrize(("method", "mixing"), METHODS)
@pytest.mark.parametrize("l1", [0, 0.01])
def test_the_count_is_what_travels_and_sites_get_the_model_of_one_process(monkeypatch, method, mixing, l1):
    def by_the_board(transport, tree, own, *_):
        return own._replace(text=b"\n".join(transport.post(own.text)))

    def train(shards):
        return td.fit(method(td.Logistic(shards, l2=0.01, l1=l1), td.Graph.ring(6), mixing=mixing, compression=5))

    monkeypatch.setattr(meeting, "meet", by_the_board)
    monkeypatch.setattr(roll_call.RollCall, "note", lambda self: b"")
    monkeypatch.setattr(roll_call.RollCall, "hear", lambda self, notes: None)
    monkeypatch.setattr(roll_call.RollCall, "after_step", lambda self: (None, False))
    alone, ((result, *_), log) = train(SHARDS), on_threads(6, lambda sites: train([SHARDS[sites.rank]]))
    torch.testing.assert_close(result.model, alone.model, atol=1e-8, rtol=0)
    weights = 2 * 5 * 8 * 5  # the totals of rows, weights, empty agents and two classes, which define the objective
    assert alone.total_bytes == result.total_bytes == sum(message.length for message in log) - weights


@pytest.mark.parametrize(("method", "mixing"), METHODS)
def test_sites_with_several_agents(method, mixing):
    def train(sites):
        objective = td.Logistic(SHARDS[3 * sites.rank : 3 * sites.rank + 3], l2=1 / len(Y))
        td.fit(method(objective, td.Graph.ring(6), mixing=mixing, compression=True))
        return logistic_gap(X, Y, 1, *models_of(objective))

    assert max(on_threads(2, train)[0]) <= 1e-8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"compression": 2}, "from 4 to 16"),
        ({"compression": "int8"}, "must be True, or the bits"),
        ({"compression": True, "curvature": "diagonal"}, "norm of full Hessians"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(td.InputError, match=message):
        td.DualFGM(td.Logistic(SHARDS), "ring", **options)


@pytest.mark.parametrize("seed", [3121, 3179])
def test_gossip_ends_with_exact_messages_where_only_a_tiny_penalty_tells_columns_apart(seed):
    assert try_one(seed, mixing="gossip", compression=True, max_rounds=2000).finding == "converged"

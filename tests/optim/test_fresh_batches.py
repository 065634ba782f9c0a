"""FedAvg and its kin draw new batches in every round and for every agent."""

import numpy as np
import pytest
from scipy import stats

import torchdual as td

N_AGENTS = 2
N_ROWS = 8
BATCH_SIZE = 4
LR = 1e-6


def draws(method, rounds):
    """``(rounds, agents, N_ROWS)``: how often each row was in a batch.

    Each row has a weight to itself, with a target of 1. With such short steps, every draw adds the same to it.
    """
    shards = [(rows, np.ones(N_ROWS)) for rows in np.split(np.eye(N_AGENTS * N_ROWS), N_AGENTS)]
    optimizer = method(td.LeastSquares(shards, intercept=False), "path", lr=LR, local_steps=1, batch_size=BATCH_SIZE)
    models = [np.zeros(N_AGENTS * N_ROWS)]
    for _ in range(rounds):
        optimizer.step()
        models.append(optimizer.objective.models[0].detach().numpy().copy())
    one_draw = LR / (BATCH_SIZE * N_AGENTS)
    counts = np.diff(models, axis=0) / one_draw
    np.testing.assert_allclose(counts, counts.round(), atol=0.01)
    return counts.round().reshape(rounds, N_AGENTS, N_ROWS)


@pytest.mark.parametrize("method", [td.FedAvg, td.FedProx, td.Scaffold])
def test_rounds_and_agents_draw_independently(method):
    counts = draws(method, rounds=100)
    assert (counts.sum(2) == BATCH_SIZE).all()
    assert stats.chisquare(counts.sum(0).ravel()).pvalue > 0.01
    # There are 70 batches of four rows, so about one pair in 70 is alike.
    assert (counts[1:] == counts[:-1]).all(2).mean() < 0.1
    assert (counts[:, 0] == counts[:, 1]).all(1).mean() < 0.1
    assert len(np.unique(counts[:, 0], axis=0)) > 40

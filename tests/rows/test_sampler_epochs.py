"""A ``DistributedSampler`` gives an agent the rows of the epoch that it is set to."""

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import torchdual as td
from tests.reference import regression

X, Y = regression(60, 3)
DATASET = TensorDataset(torch.tensor(X), torch.tensor(Y))


def sampler_at(epoch, rank):
    sampler = DistributedSampler(DATASET, num_replicas=3, rank=rank, seed=5)
    sampler.set_epoch(epoch)
    return sampler


@pytest.mark.parametrize("epoch", [0, 1, 7])
def test_an_agent_holds_the_rows_that_torch_draws_in_that_epoch(epoch):
    """Two ranks of three take part, so the optimum depends on which rows they were dealt."""
    samplers = [sampler_at(epoch, rank) for rank in range(2)]
    drawn = [row for sampler in samplers for row in sampler]
    objective = td.LeastSquares([DataLoader(DATASET, 8, sampler=sampler) for sampler in samplers], intercept=False)
    result = td.fit(td.DualFGM(objective, "path"))
    np.testing.assert_allclose(result.model, np.linalg.lstsq(X[drawn], Y[drawn], rcond=None)[0], atol=1e-6)
    assert [sampler.epoch for sampler in samplers] == [epoch, epoch]

"""Datasets and loaders as shards."""

import numpy as np
import pytest
import torch
from torch.utils import data
from torch.utils.data import DataLoader, Subset, TensorDataset

import torchdual as td
from tests.reference import classification, pooled_logistic

X, Y = classification()
ALL = TensorDataset(torch.tensor(X), torch.tensor(Y))
PARTS = [list(range(0, 50)), list(range(50, 57)), [], list(range(57, 120))]


class Items(data.Dataset):
    def __init__(self, rows, form=lambda x, y: (x, y)):
        self.rows, self.form, self.reads = rows, form, 0

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, index):
        self.reads += 1
        return self.form(X[self.rows[index]], int(Y[self.rows[index]]))


class Stream(data.IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return (ALL[row] for row in self.rows)


def in_one_buffer(items, buffer=torch.zeros(16, 5, dtype=torch.float64)):  # noqa: B008
    buffer[: len(items)] = torch.stack([x for x, _ in items])
    return buffer[: len(items)], [int(y) for _, y in items]


SHARDS = {
    "subset": lambda rows: Subset(ALL, rows),
    "dataset": Items,
    "text labels": lambda rows: Items(rows, lambda x, y: (x, "ab"[y])),
    "dicts": lambda rows: DataLoader(Items(rows, lambda x, y: {"values": x, "name": "a", "label": y}), 8),
    "shuffled, with drop_last": lambda rows: DataLoader(Subset(ALL, rows), 16, shuffle=bool(rows), drop_last=True),
    "subset sampler": lambda rows: DataLoader(ALL, 16, sampler=data.SubsetRandomSampler(rows), drop_last=True),
    "own sampler": lambda rows: DataLoader(ALL, batch_sampler=data.BatchSampler(rows[::-1], 16, True)),
    "own batches": lambda rows: DataLoader(ALL, batch_sampler=[rows[k : k + 9] for k in range(0, len(rows), 9)]),
    "own collate": lambda rows: DataLoader(Subset(ALL, rows), 16, collate_fn=in_one_buffer),
    "stream": lambda rows: DataLoader(Stream(rows), 16, drop_last=True),
    "ready batches": lambda rows: DataLoader([ALL[rows]], batch_size=None),
}


def assert_pooled(shards, weights=None):
    result = td.fit(td.DualFGM(td.Logistic(shards, l2=1 / 120), "ring"))
    np.testing.assert_allclose(result.model[:5], pooled_logistic(X, Y).fit(X, Y, weights).coef_[0], atol=1e-6)


@pytest.mark.parametrize("shard", SHARDS.values(), ids=SHARDS)
def test_every_row_counts_once(shard):
    assert_pooled([shard(rows) for rows in PARTS])


@pytest.mark.parametrize("drop_last", [False, True])
def test_a_distributed_sampler_neither_repeats_nor_drops_a_row(drop_last):
    samplers = [data.DistributedSampler(ALL, 7, rank, drop_last=drop_last) for rank in range(7)]
    assert_pooled([DataLoader(ALL, 8, sampler=sampler) for sampler in samplers])


def test_a_weighted_sampler_gives_each_row_its_expected_draws():
    chances = np.random.default_rng(0).random(120) * (np.arange(120) % 9 > 0)
    halves = [(slice(0, 60), 30), (slice(60, 120), 90)]
    loaders = [
        DataLoader(TensorDataset(*ALL[rows]), 16, sampler=data.WeightedRandomSampler(chances[rows], draws))
        for rows, draws in halves
    ]
    assert_pooled(loaders, np.concatenate([chances[rows] / chances[rows].sum() * draws for rows, draws in halves]))


def test_reading_takes_none_of_the_callers_random_numbers():
    before = torch.get_rng_state()
    td.Logistic([DataLoader(ALL, 16, shuffle=True)])
    assert torch.equal(torch.get_rng_state(), before)


def test_validation_is_read_once():
    held = Items(list(range(40)))
    result = td.fit(td.DualFGM(td.Logistic([ALL], l2=1 / 120), "ring"), validation=DataLoader(held, 16))
    assert held.reads == 40
    assert result.history[-1].scores["accuracy"] == pooled_logistic(X, Y).score(X[:40], Y[:40])


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda x, y: x, "batch of agent 1 must be .* not a Tensor"),
        (lambda x, y: {"x": x, "outcome": y}, "agent 1 have 'x', 'outcome', and no targets"),
        (lambda x, y: {"ids": x, "mask": x, "labels": y}, "inputs 'ids', 'mask', and this model takes one tensor"),
        (lambda x, y: (x.tolist(), y), "each x as one tensor"),
        (lambda x, y: (x * np.nan, y), "NaN in row 0 of agent 1"),
    ],
)
def test_bad_batches_name_their_agent(form, message):
    with pytest.raises(td.InputError, match=message):
        td.Logistic([ALL, Items(list(range(5)), form)])


def test_batches_of_different_widths_are_refused():
    batches = [(torch.ones(2, width), torch.ones(2)) for width in (3, 4)]
    with pytest.raises(td.InputError, match=r"shapes \(3,\) and \(4,\)"):
        td.Logistic([DataLoader(batches, batch_size=None)])


def test_one_loader_in_place_of_a_list_draws_a_warning():
    with pytest.warns(UserWarning, match="taken for an agent"):
        assert td.Logistic(DataLoader(ALL, 40)).n_agents == 3

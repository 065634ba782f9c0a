"""One table with each row's agent, and a shard for each agent, become the same grouped ``Rows``."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import torchdual as td
from torchdual.network import Sites
from torchdual.rows import source
from torchdual.rows.agreement import Needs, read_rows
from torchdual.rows.arrays import as_dense
from torchdual.rows.rows import Rows

AGENTS = np.array([2, 0, 2, 0, 3, 2])
"""Of five agents, 1 and 4 have no row."""
GROUPED = [1, 3, 0, 2, 5, 4]


def table(layout=np.asarray):
    X = np.arange(12.0).reshape(6, 2)
    return Rows(layout(X), np.arange(6) * 10, np.arange(1.0, 7), AGENTS, offsets=np.arange(6) / 2)


def read(rows, n_agents=5):
    return read_rows(rows, Sites(), Needs(), n_agents=n_agents)


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("as_shards", [False, True])
def test_rows_are_grouped_by_agent_and_keep_their_order(layout, as_shards):
    given = table(layout)
    parts = [given[given.agents == agent] for agent in range(5)]
    shards = [(part.X, part.y, part.weights, part.offsets) for part in parts]
    rows = read(shards if as_shards else given)
    assert_array_equal(as_dense(rows.features), table().X[GROUPED])
    assert_array_equal(rows.y, given.y[GROUPED])
    assert_array_equal(rows.weights, given.weights[GROUPED])
    assert_array_equal(rows.offsets, given.offsets[GROUPED, None])
    assert rows.agents.tolist() == [0, 0, 2, 2, 2, 3]
    assert rows.counts.tolist() == [2, 0, 3, 1, 0]
    assert rows.agent_weights().tolist() == [6, 0, 10, 5, 0]
    assert replace(rows, first_agent=10).locate(4) == "row 2 of agent 12"
    assert given.agents.tolist() == [2, 0, 2, 0, 3, 2]


def test_grouping_leaves_a_large_matrix_where_it_lies(monkeypatch):
    monkeypatch.setattr(source, "CHUNK", 1)
    given = table()
    rows = read(given)
    given.X[1] = -1
    assert rows.features[0].tolist() == [-1, -1]


def test_a_data_frame_names_the_columns():
    assert read(table(lambda X: pd.DataFrame(X, columns=["a", "b"]))).columns == ["a", "b"]


def test_what_is_remembered_of_rows_follows_their_replacement():
    rows = read(table())
    X = rows.features
    assert_allclose(rows.column_sums(), [rows.weights @ X, rows.weights @ X**2])
    assert len(rows.labels()[0]) == 6
    assert rows.counts.sum() == 6
    assert_allclose(replace(rows, weights=np.ones(6)).column_sums()[0], X.sum(0))
    assert_allclose(rows.without([0]).column_sums()[0], [0, rows.weights @ X[:, 1]])
    assert replace(rows, y=np.zeros(6)).labels()[0].tolist() == [0]
    assert rows[rows.agents == 2].counts.tolist() == [0, 0, 3, 0, 0]


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"agents": AGENTS[:5]}, "6 rows need as many whole numbers as agents"),
        ({"agents": AGENTS / 2}, "6 rows need as many whole numbers as agents"),
        ({"agents": AGENTS - 1}, "numbers 0 to 4, but its rows name agents from -1 to 2"),
        ({"agents": AGENTS + 2}, "numbers 0 to 4, but its rows name agents from 2 to 5"),
        ({"y": np.zeros(5)}, "this site has 6 rows but 5 targets"),
        ({"offsets": np.zeros(5)}, "its offsets must be as many numbers"),
    ],
)
def test_a_table_whose_parts_do_not_fit_is_refused(fault, message):
    with pytest.raises(td.InputError, match=message):
        read(replace(table(), **fault))


def test_offsets_of_unequal_widths_are_refused():
    shards = [(np.eye(3), np.arange(3), None, np.zeros((3, width))) for width in (3, 2)]
    with pytest.raises(td.InputError, match="agent 1 has 2 offsets a row, but another agent has 3"):
        td.Logistic(shards)

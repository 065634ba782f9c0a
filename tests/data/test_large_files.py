"""Files that span many of the blocks in which they are read and encoded."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from tests.tables import dense, patients, preprocessing, read, write
from torchdual import InputError
from torchdual.data import features
from torchdual.data.formats import delimited
from torchdual.data.site_data import read_beside
from torchdual.network import Sites

pytestmark = pytest.mark.filterwarnings("ignore::torchdual.DataWarning")
FRAME = patients(3000).assign(ward=lambda frame: [f"w{row // 100}" for row in frame.index])


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK", 2**12)
    monkeypatch.setattr(delimited, "BLOCK_PER_COLUMN", 1)
    monkeypatch.setattr(features, "CACHED_CELLS", 1)


@pytest.mark.parametrize("form", [{}, {"sep": ";", "decimal": ","}, {"quoting": 1, "lineterminator": "\r\n"}])
@pytest.mark.parametrize("wards", [False, True])
def test_blocks_give_scikit_learns_features(tmp_path, form, wards):
    frame = FRAME if wards else FRAME.drop(columns="ward")
    X, inputs = read(write(tmp_path / "rows", frame.to_csv(index=False, **form))).training.X, FRAME.iloc[:, :4]
    np.testing.assert_allclose(dense(X)[:, :7], preprocessing(inputs).transform(inputs), rtol=1e-12)
    assert sp.issparse(X) == wards
    if wards:
        assert np.array_equal(dense(X)[:, 7:], pd.get_dummies(FRAME.ward))
        assert (X.dtype, X.indices.dtype, X.indptr.dtype) == (np.float64, np.int32, np.int32)
        assert X.has_canonical_format


def test_a_late_fault_has_its_line(tmp_path):
    lines = FRAME.to_csv(index=False).splitlines()
    lines[2500] = "old," + lines[2500].partition(",")[2]
    lines[1000:1000] = ["", ",,,,,"]
    with pytest.raises(InputError, match="line 2505, column 'age': 'old' is not a number"):
        read(write(tmp_path / "rows", "\n".join(["Patients", "", *lines])))


@pytest.mark.parametrize("end", ["", "\n", "\n\n"])
@pytest.mark.parametrize(("ward", "line"), [("w0", 2503), ('"w\n0"', 2504)])
def test_a_line_is_known_whether_or_not_each_is_a_row(tmp_path, end, ward, line):
    lines = FRAME.to_csv(index=False).splitlines()
    lines[2500], lines[9] = "old," + lines[2500].partition(",")[2], lines[9].replace("w0", ward)
    with pytest.raises(InputError, match=f"line {line}, column 'age': 'old' is not a number"):
        read(write(tmp_path / "rows", "\n".join(["Patients", "", *lines]) + end))


@pytest.mark.parametrize(
    "options",
    [{}, {"drop": "ward"}, {"holdout": 0.3}, {"formula": "outcome ~ age * city", "target": None}, {"split": "label"}],
)
def test_rows_by_agent_are_those_in_the_order_of_the_file(tmp_path, options):
    path = write(tmp_path / "rows", FRAME.assign(w=FRAME.index % 7, shift=FRAME.index / 3000).to_csv(index=False))
    options = {"target": "outcome", "weight_column": "w", "offset_column": "shift", **options}
    plain, ordered = (read_beside(Sites(), [], path, by_agent=by_agent, **options)[0] for by_agent in (False, True))
    assert (np.diff(plain.training.agents) < 0).any()
    for part in ("training", "held_out"):
        expected = (rows := getattr(plain, part))[np.argsort(rows.agents, kind="stable")]
        for name, found in vars(getattr(ordered, part)).items():
            assert np.array_equal(dense(found), dense(getattr(expected, name))), name


def test_a_late_decimal_comma_among_points_is_found(tmp_path):
    rows = [f"{row}.5;{'2,5' if row == 2900 else row % 7};{row % 2}" for row in range(3000)]
    with pytest.raises(InputError, match="line 2902, column 'b': '2,5' has a decimal comma"):
        read(write(tmp_path / "rows", "\n".join(["a;b;outcome", *rows])))


def test_a_row_may_be_longer_than_a_block(tmp_path):
    frame = FRAME.assign(note=["x" * 20_000 if row == 2000 else "" for row in FRAME.index])
    assert len(read(write(tmp_path / "rows", frame.to_csv(index=False)), drop="note").training) == 3000


def test_reading_takes_less_memory_than_a_dense_matrix_would(tmp_path):
    """Arrow's own memory is not traced, but an object for each cell or a dense copy would be."""
    header, rows = FRAME.to_csv(index=False).split("\n", 1)
    path = write(tmp_path / "rows", f"{header}\n{rows * 100}")
    tracemalloc.start()
    X = read(path).training.X
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * X.shape[0] * X.shape[1]

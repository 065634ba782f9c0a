"""SPSS, SAS and Stata files, merged cells in .ods, and data frames: each reads as its CSV file does."""

import datetime
import gzip
import json
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest

import torchdual as td
from tests.tables import dense, patients, read, write
from tests.threads import on_threads
from tests.writers import ods, sas7bdat
from torchdual.cli import main

INPUTS = Path(__file__).parents[1] / "inputs"
LABELS = {"city": {1: "Köln", 2: "São Paulo", 3: "Zürich"}, "outcome": {0: "ill", 1: "well"}}
FRAME = patients(80).assign(day=[datetime.date(2024, 1, 1 + row % 3) for row in range(80)])
FRAME.loc[5::13, ["city", "smoker"]] = np.nan
FRAME.loc[7, ["outcome", "day"]] = np.nan
CODED = FRAME.assign(**{n: FRAME[n].map({v: k for k, v in own.items()}).astype(float) for n, own in LABELS.items()})
SAS_DAYS = (pd.to_datetime(FRAME.day) - pd.Timestamp("1960-01-01")).dt.days


def spss(path, **options):
    frame = CODED.fillna({"city": 9, "income": -99_995, "smoker": "?!"})
    missing = {"city": [9], "income": [{"lo": -99_999, "hi": -99_990}], "smoker": ["?!"]}
    labels = {**LABELS, "city": {**LABELS["city"], 9: "refused"}, "income": {-99_995: "not asked"}}
    pyreadstat.write_sav(frame, path, variable_value_labels=labels, missing_ranges=missing, **options)


def stata(path):
    """Half of Köln has a second code with the same label."""
    frame = CODED.assign(city=CODED.city.mask((CODED.city == 1) & (CODED.index % 2 == 0), 4))
    pyreadstat.write_dta(frame, path, variable_value_labels={**LABELS, "city": {**LABELS["city"], 4: "Köln"}})


WRITERS = {
    "sav": spss,
    "sav with compressed rows": lambda path: spss(path, row_compress=True),
    "zsav": lambda path: spss(path, compress=True),
    "xpt 5": lambda path: pyreadstat.write_xport(FRAME, path, file_format_version=5),
    "xpt 8": lambda path: pyreadstat.write_xport(FRAME, path, file_format_version=8),
    "sas7bdat": lambda path: write(path, sas7bdat(FRAME.assign(day=SAS_DAYS), {"day": "DATE"})),
    "dta with a repeated label": stata,
}


def fitted(data):
    rows = data.training
    model = td.DualLogisticRegression(n_agents=1, tol=1e-12).fit(rows.X, rows.y)
    return data.schema.feature_names, model.classes_.tolist(), model.coef_.round(8).tolist()


@pytest.fixture(scope="module")
def csv(tmp_path_factory):
    return write(tmp_path_factory.mktemp("csv") / "rows.csv", FRAME.to_csv(index=False))


@pytest.mark.parametrize("form", WRITERS)
def test_labels_dates_and_missing_values_give_the_fit_of_the_csv_file(tmp_path, csv, form):
    WRITERS[form](path := tmp_path / "rows")
    assert fitted(read(path)) == fitted(read(csv))
    assert any("'day': it holds dates" in note for note in read(path).notes)
    if "dta" not in form:  # pandas gives Stata's days a time
        assert fitted(read(path, categorical="day")) == fitted(read(csv, categorical="day"))


def test_the_built_sas_file_is_one_that_pandas_reads_too(tmp_path):
    frame = pd.read_sas(write(tmp_path / "rows.sas7bdat", sas7bdat(CODED[["income", "city"]])))
    pd.testing.assert_frame_equal(frame, CODED[["income", "city"]])


def test_a_catalog_beside_a_sas_file_gives_its_labels(tmp_path, csv, monkeypatch):
    path = write(tmp_path / "rows.sas7bdat", sas7bdat(CODED.drop(columns="day"), {"city": "CITY", "outcome": "STATE"}))
    assert "city" in read(path).schema.feature_names
    catalog = SimpleNamespace(value_labels={"CITY": LABELS["city"], "STATE": LABELS["outcome"]})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: (None, catalog))
    write(tmp_path / "formats.sas7bcat", "")
    assert fitted(read(path)) == fitted(read(csv))


@pytest.mark.parametrize("name", ["trial.sav", "trial.xpt"])
def test_the_trial_has_the_odds_ratio_that_r_gives(capsys, name):
    assert main(["train", str(INPUTS / name), "--target", "improved", "--summary"]) == 0
    row = next(line.split() for line in capsys.readouterr().out.splitlines() if line.split()[:1] == ["treated"])
    assert pytest.approx(3.041, abs=6e-3) in [float(word) for word in row if word.replace(".", "").isdigit()]
    data = read(INPUTS / name, target="improved", reference=True)
    table = td.DualLogisticRegression(C=np.inf).fit(data.training.X, data.training.y).summary()
    assert (data.n_rows, data.schema.target.classes) == (80, [0, 1])
    assert table.iloc[data.schema.feature_names.index("treated"), :2].tolist() == pytest.approx(
        [1.112, 0.4830], rel=5e-4
    )


def test_a_model_of_the_second_format_still_gets_codes_for_repeated_labels(tmp_path):
    stata(path := tmp_path / "rows")
    schema = read(write(tmp_path / "csv", CODED[["city", "outcome"]].to_csv(index=False))).schema
    assert set(replace(schema, version=2).transform(path).ravel()) > {1, 2, 3, 4}


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("trial.sav", lambda data: data[:300], "cannot be read as a file of SPSS"),
        ("trial.sav", lambda data: data[:-100], "cannot be read as a file of SPSS"),
        ("trial.xpt", lambda data: data[:-100], "cut short"),
        ("trial.xpt", lambda data: data + data[240:], "several SAS data sets"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, name, change, message):
    with pytest.raises(td.InputError, match=message):
        read(write(tmp_path / name, gzip.compress(change((INPUTS / name).read_bytes()))), target="improved")


def test_a_missing_reader_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(td.InputError, match=r"SPSS.*torchdual\[formats]"):
        read(INPUTS / "trial.sav")


def test_merged_cells_of_an_ods_sheet_hold_for_all_their_rows(tmp_path):
    rows = [3, ["a", "b", "outcome"], [(5, 2), 1, 0], [None, (2, 3), 1], [9, None, (1, 2)], [7, None, None]]
    data = read(write(tmp_path / "rows", ods(notes=[[("x", 7)], *[[None]] * 6], rows=rows)))
    assert (data.training.X.tolist(), data.training.y.tolist()) == ([[5, 1], [5, 2], [9, 2], [7, 2]], [0, 1, 1, 1])


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.convert_dtypes(),
        FRAME.convert_dtypes(dtype_backend="pyarrow"),
        FRAME.astype(object),
        FRAME.astype({"city": "category", "income": "float32", "age": "Sparse[int]", "day": "datetime64[ns]"}),
        FRAME.set_index("outcome").assign(visits=[[1]] * 80),
        FRAME.set_axis(pd.Index(FRAME.index**2, name="visit")),
        pa.concat_tables([pa.table(FRAME[:40]), pa.table(FRAME[40:])]),
    ],
    ids=["plain", "nullable", "arrow types", "objects", "other types", "target as index", "unused index", "arrow"],
)
def test_a_data_frame_reads_as_its_csv_file(csv, frame):
    ours, theirs = (td.read_sites(own, target="outcome", test=own) for own in (frame, csv))
    assert (ours.schema.feature_names, ours.test.y.tolist()) == (theirs.schema.feature_names, theirs.test.y.tolist())
    np.testing.assert_allclose(dense(ours.training.X), dense(theirs.training.X), rtol=1e-14)
    np.testing.assert_allclose(dense(theirs.schema.transform(frame)), dense(theirs.schema.transform(csv)), rtol=1e-14)


def test_frames_are_agents_and_a_dictionary_names_them(csv):
    data = td.read_sites({"north": FRAME[:30], "south": FRAME[30:]}, target="outcome")
    assert (data.names, np.bincount(data.training.agents).tolist()) == (["north", "south"], [29, 50])
    assert json.loads(json.dumps(data.metadata))["sites"] == data.names
    assert td.read_sites([FRAME, csv], target="outcome").names == ["data frame 0", str(csv)]
    with pytest.raises(td.InputError, match="data frame 1, row 1, column 'age': 'old' is not a number"):
        td.read_sites([FRAME, FRAME.assign(age=["old", *FRAME.age[1:]])], target="outcome")
    with pytest.raises(td.InputError, match="a data frame, not ndarray"):
        td.read_sites([np.eye(3)], target=0)
    coded = td.read_sites(CODED.astype({"city": "category"}), target="outcome")
    assert "city=2" in coded.schema.feature_names


def test_under_a_process_group_each_site_gives_its_own_frame(csv):
    found, _ = on_threads(2, lambda sites: td.read_sites(FRAME[40 * sites.rank :][:40], target="outcome", sites=sites))
    pooled = np.vstack([dense(data.training.X) for data in found])
    np.testing.assert_allclose(pooled, dense(read(csv).training.X), rtol=1e-13)

"""What typed files hold beyond a table's text, and the memory that reading them may take."""

import datetime
import io
import sys
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.tables import dense, read, write
from torchdual import InputError
from torchdual.data import limits


def features(folder, content, **options):
    return dense(read(write(folder / "rows", content), **options).training.X).tolist()


def parquet(column, **options):
    pq.write_table(pa.table({"a": column, "outcome": np.arange(len(column)) % 2}), stream := io.BytesIO(), **options)
    return stream.getvalue()


def workbook(edit=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    if edit:
        edit(sheet)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_durations_are_seconds(tmp_path, unit):
    column = pa.array([datetime.timedelta(minutes=2), None, datetime.timedelta(seconds=4)], pa.duration(unit))
    assert features(tmp_path, parquet(column)) == [[120], [62], [4]]


@pytest.mark.parametrize("kind", [pa.float32(), pa.float64(), pa.decimal128(9, 3)])
@pytest.mark.parametrize(("decimal", "missing"), [(None, -999.9), ("comma", "-999,9"), ("comma", -999.9)])
def test_typed_numbers_match_missing_and_ignore_the_decimal_mark(tmp_path, kind, decimal, missing):
    column = pa.array([Decimal("1.125"), Decimal("-999.900"), Decimal("2.375")]).cast(pa.string()).cast(kind)
    assert features(tmp_path, parquet(column), decimal=decimal, missing=missing) == [[1.125], [1.75], [2.375]]


def test_an_index_serves_when_it_is_named(tmp_path):
    frame = pd.DataFrame({"a": [1, 2], "outcome": [0, 1]}, index=pd.Index(["x", "y"], name="clinic"))
    data = read(write(tmp_path / "rows", frame.to_parquet()), target=-1, categorical="clinic")
    assert data.schema.feature_names == ["clinic=x", "clinic=y", "a"]


TABLE = [["Spring"], [], ["a", "b", "outcome"], [1.125, "0,5", True], [2.375, "1,5", False]]


def test_a_sheet_is_found_by_its_columns_or_its_name(tmp_path):
    book = workbook(about=[["Made in spring"]], codes=[["k", "v"], [7, 0], [8, 1]], rows=TABLE)
    assert features(tmp_path, book, decimal="comma") == [[1.125, 0.5], [2.375, 1.5]]
    assert features(tmp_path, book, target=-1, sheet="Codes") == [[7], [8]]
    with pytest.raises(InputError, match="has the sheets 'about', 'codes', 'rows'"):
        features(tmp_path, book, sheet="other")
    with pytest.raises(InputError, match=r"line 4, column 'b'.*decimal comma"):
        features(tmp_path, book)


def test_a_merged_cell_holds_for_all_its_rows(tmp_path):
    rows = [["a", "outcome"], [5, 0], [None, 1], [9, 1]]
    assert features(tmp_path, workbook(lambda sheet: sheet.merge_cells("A2:A3"), rows=rows)) == [[5], [5], [9]]


def test_stata_labels_and_dates(tmp_path):
    frame = pd.DataFrame(
        {"a": [1, 2, 99], "b": [1, 2, 2], "day": pd.to_datetime(["2024-01-01"] * 3), "outcome": [0, 1, 1]}
    )
    labels = {"a": {99: "refused"}, "b": {1: "left", 2: "right"}}
    frame.to_stata(stream := io.BytesIO(), write_index=False, value_labels=labels)
    assert features(tmp_path, stream.getvalue(), missing="refused") == [[1, 1, 0], [2, 0, 1], [1.5, 0, 1]]


@pytest.mark.parametrize("rows", ["0,1,'2024-01-01',0\n2.5,3,?,1", "{2 '2024-01-01'}\n{0 2.5, 1 3, 2 ?, 3 1}"])
def test_arff_lists_make_categories_in_dense_and_sparse_rows(tmp_path, rows):
    kinds = {"a": "integer", "b": "{1,2,3}", "day": "date 'yyyy-MM-dd'", "outcome": "{0,1}"}
    text = "@relation r\n" + "".join(f"@attribute {name} {kind}\n" for name, kind in kinds.items()) + "@data\n" + rows
    assert features(tmp_path, text) == [[0, 1, 0], [2.5, 0, 1]]


def test_a_listed_id_is_left_out(tmp_path):
    names = [f"n{row}" for row in range(12)]
    text = f"@relation r\n@attribute n {{{','.join(names)}}}\n@attribute a real\n@attribute outcome {{0,1}}\n@data\n"
    assert features(tmp_path, text + "".join(f"{n},7,{k % 2}\n" for k, n in enumerate(names))) == [[7]] * 12


@pytest.mark.parametrize(
    ("module", "content"), [("arff", "@relation r"), ("python_calamine", workbook(rows=TABLE))], ids=["arff", "xlsx"]
)
def test_a_missing_reader_says_what_to_install(tmp_path, monkeypatch, module, content):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"pip install 'torchdual\[formats\]'"):
        features(tmp_path, content)


@pytest.mark.parametrize("form", ["dictionary", "dictionary without a schema", "stray cell"])
def test_a_small_file_that_decodes_beyond_memory_is_refused(tmp_path, monkeypatch, form):
    monkeypatch.setattr(limits, "memory", lambda: 2**27)
    if form == "stray cell":
        content = workbook(lambda sheet: sheet.cell(20_000, 300, 1), rows=TABLE)
    else:
        column = pa.DictionaryArray.from_arrays(np.zeros(2000, np.int32), ["x" * 100_000])
        content = parquet(column, compression="zstd", store_schema=form == "dictionary")
    assert len(content) < 20_000
    with pytest.raises(InputError, match="GiB of memory"):
        features(tmp_path, content)


@pytest.mark.parametrize(
    ("groups", "file"),
    [("0::/a/b/c", "a/memory.max"), ("5:cpu:/x\n4:blkio,memory:/a/b", "memory/a/memory.limit_in_bytes")],
)
def test_the_limit_of_an_enclosing_cgroup_counts(tmp_path, monkeypatch, groups, file):
    for name, text in {"cgroup": groups, file: "5000\n", "a/b/memory.max": "max", "a/b/c/memory.max": "9000"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        write(tmp_path / name, text)
    monkeypatch.setattr(limits, "PROC", tmp_path)
    monkeypatch.setattr(limits, "CGROUPS", tmp_path)
    assert limits.memory() == 5000


def test_address_space_counts_less_what_is_taken(tmp_path, monkeypatch):
    resource = pytest.importorskip("resource")
    write(tmp_path / "status", "VmSize:\t 3000 kB\nVmData:\t 10 kB\n")
    monkeypatch.setattr(limits, "PROC", tmp_path)
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (4000 * 1024, resource.RLIM_INFINITY))
    assert limits.memory() == 1000 * 1024

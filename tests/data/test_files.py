"""A file as people save it gives the rows that pandas and scikit-learn get from a clean one."""

import bz2
import csv
import gzip
import io
import lzma
import re
import tarfile
import unicodedata
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_svmlight_file

from tests.tables import dense, patients, preprocessing, read, write
from torchdual import InputError
from torchdual.data import limits
from torchdual.data.formats.files import decode
from torchdual.data.tables.cells import to_numbers

pytestmark = pytest.mark.slow

FRAME = patients()
CLEAN = FRAME.to_csv(index=False)
HEADER, BODY = CLEAN.split("\n", 1)
FEATURES = preprocessing(FRAME.iloc[:, :-1]).transform(FRAME.iloc[:, :-1])


def saved(**options):
    return FRAME.to_csv(index=False, **options)


def zipped(**members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return stream.getvalue()


def tarred(mode, **members):
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode=mode) as archive:
        for name, text in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(text.encode())
            archive.addfile(member, io.BytesIO(text.encode()))
    return stream.getvalue()


def written(method, frame=FRAME, **options):
    getattr(frame, method)(stream := io.BytesIO(), **options)
    return stream.getvalue()


def with_line(number, line, text=CLEAN):
    lines = text.split("\n")
    return "\n".join([*lines[: number - 1], line, *lines[number - 1 :]])


ARFF = """% Visits
@RELATION visits in spring

@ATTRIBUTE age INTEGER [20, 80]
@attribute 'city' {Köln, 'São Paulo', Zürich}
@attribute income\treal % a year
@attribute smoker string
@attribute outcome{ill,well}
@data
"""
FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "unicode text": saved(sep="\t", lineterminator="\r\n").encode("utf-16"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "crlf": saved(lineterminator="\r\n"),
    "cr": saved(lineterminator="\r"),
    "no last line end": CLEAN.rstrip(),
    "semicolons": saved(sep=";"),
    "decimal commas": saved(sep=";", decimal=","),
    "decimal commas, no header": saved(sep=";", decimal=",", header=False),
    "quoted decimal commas": saved(decimal=","),
    "thousands": saved(float_format="{:,.2f}".format),
    "thousands points": saved(sep=";", float_format="{:,.2f}".format).translate(str.maketrans(",.", ".,")),
    "tabs": saved(sep="\t"),
    "pipes": saved(sep="|"),
    "spaces": saved(sep=" ", na_rep="?").replace(" no ", "   no\t"),
    "sep line": "sep=;\n" + saved(sep=";"),
    "quotes": saved(quoting=csv.QUOTE_ALL),
    "spaces before quotes": saved(quoting=csv.QUOTE_ALL).replace(",", ", "),
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "letter case": CLEAN.replace(HEADER, HEADER.upper()).replace("Köln", "KÖLN", 4).replace("ill", "Ill", 2),
    **{f"missing as {word}": saved(na_rep=word) for word in ("NA", "?", "n/a", "NULL", "#DIV/0!", "-")},
    "empty rows": with_line(9, "", with_line(5, ",,,,", with_line(3, "  "))) + ",,\n\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator in rows": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "title": "Visits, spring of 2024\n\n" + CLEAN,
    "padded title": "Visits,,,,\nExported,2024,,,\n,,,,\n" + CLEAN,
    "title, no header": "Visits\n" + BODY,
    "group names": "person,,money,,\n" + CLEAN,
    "code fence": f"```csv\n{CLEAN}```\n",
    "no header": BODY,
    "numbered columns": "0,1,2,3,4\n" + BODY,
    "no header, trailing separator": BODY.replace("\n", ",\n"),
    "row labels": FRAME.to_csv(),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstandard": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped(rows=CLEAN),
    "zip from a mac": zipped(**{"a/.DS_Store": "x", "__MACOSX/a/._rows": "x", "a/rows": CLEAN, "a/README.md": "x"}),
    "gzip in a zip": zipped(rows=gzip.compress(CLEAN.encode())),
    **{f"tar {mode}": tarred(mode, **{"._rows": "x", "rows": CLEAN}) for mode in ("w", "w:gz", "w:bz2", "w:xz")},
    "full-width letters": CLEAN.replace("Köln", "Ｋöｌｎ", 3).replace("ill", "ｉｌｌ", 2).replace(",,", ",ＮＡ,"),
    "xlsx": written("to_excel", index=False),
    "xlsx with row labels, off the corner": written("to_excel", startrow=2, startcol=1),
    "xlsx without a header": written("to_excel", index=False, header=False),
    "stata": written("to_stata", write_index=False, version=118),
    "old stata with value labels": written("to_stata", FRAME.astype({"city": "category"}), write_index=False),
    "arff": ARFF + saved(header=False, na_rep="?").replace("São Paulo", "'São Paulo'"),
    "parquet with a named index": FRAME.set_axis(pd.Index(FRAME.index**2, name="visit")).to_parquet(),
    "parquet with short floats": FRAME.astype({"income": "float32", "age": "float16"}).to_parquet(),
    "parquet": FRAME.to_parquet(),
    "parquet with categories": FRAME.astype({"city": "category"}).set_axis(FRAME.index**2).to_parquet(),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_reads_like_the_clean_file(tmp_path, form):
    data = read(write(tmp_path / "rows", FORMS[form]), target="-1")
    np.testing.assert_allclose(dense(data.training.X), FEATURES, rtol=1e-14)
    assert data.training.y.tolist() == FRAME.outcome.tolist()
    assert data.schema.features[1].categories == ["köln", "são paulo", "zürich"]


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("cp1252", "Málaga,Besançon,Tromsø,5 €"),
        ("cp1250", "Łódź,Wrocław,Gdańsk,Białystok"),
        ("cp1251", "Москва,Новосибирск,Екатеринбург,Нижний Новгород"),
        ("cp1253", "Αθήνα,Θεσσαλονίκη,Πάτρα,Ηράκλειο"),
        ("cp932", "東京,さいたま,つくば,コンピュータ"),
    ],
)
def test_a_code_page_is_recognised_and_said(encoding, text):
    decoded, notes = decode(f"city,1\n{text}\n".encode(encoding) * 5, "rows")
    assert decoded.splitlines()[1] == text
    assert encoding in notes[0]


AMBIGUOUS = [
    ("a;outcome\n1.234;x\n2.500;y\n", "line 2, column 'a'.*decimal=", {"decimal": ","}, 1234),
    ('a,outcome\n7,y\n"1,234",x\n', "line 3, column 'a'.*decimal=", {"decimal": "."}, 7),
    ("a,outcome\n1,x\n\n3,y\nlost,x\n", "line 5, column 'a': 'lost'.*missing=", {"missing": ("lost",)}, 1),
    ('a,outcome\n1,"x\nx"\n3,y\ninf,y\n', "line 5, column 'a'.*missing=", {"missing": ("inf",)}, 1),
    ("a,outcome\n1,x\n2,y,9\n3,y\n", "line 3 has 3 cells.*skip_lines=3", {"skip_lines": 3}, 1),
    ("a,b,outcome\n1,2,x\n2,y\n3,4,y\n", "line 3 has 2 cells", {"skip_lines": 3}, 1),
    ("a,b,outcome\nkg,cm,\n1,2,x\n3,4,y\n", "line 2 .*units.*skip_lines=", {"skip_lines": [2]}, 1),
    ("c,2020\nx,1\ny,2\nx,1\ny,2\n", "line 1, column 0.*header=", {"header": True}, 1),
    ("a,b\n1,x\na,b\n2,y\n3,x\n", "line 3 repeats the header.*skip_lines=", {"skip_lines": 3}, 1),
    ("a,2020,b\n5,2,x\n3,4,y\n", "line 1, column 0.*header=", {"header": True}, 5),
    ("a,outcome\n1,Zürich Köln\n".encode() + b"2,K\xf6ln\n", "line 3.*encoding=", {"encoding": "cp1252"}, 1),
]


@pytest.mark.parametrize(("content", "message", "flags", "first"), AMBIGUOUS)
def test_a_doubt_names_its_place_and_the_flag_that_settles_it(tmp_path, content, message, flags, first):
    path = write(tmp_path / "rows.csv", content)
    with pytest.raises(InputError, match=f"rows.csv, {message}"):
        read(path, target="-1")
    assert dense(read(path, target="-1", **flags).training.X)[0, 0] == first


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "has no rows"),
        (HEADER, "a header but no rows"),
        ("a,A,outcome\n1,2,x\n", "columns 0 and 1 are both named 'a'"),
        ("a,outcome\nr1,1,x\nr2,2,y\n", "the header has 2 names, but the rows have 3"),
        ('a,outcome\n1,x\n2,"y\n3,x\n4,y\n', "line 3: a quote is not closed"),
        ("a,outcom\n1,x\n2,y\n", "did you mean 'outcom'"),
        (BODY, "it has no header, so give a position"),
        ("a,outcome\n1,x\n2,X\n", "a classifier needs two classes"),
        (gzip.compress(CLEAN.encode())[:-30], "cannot be unpacked"),
        (zipped(a=CLEAN, b=CLEAN), "an archive of 2 files"),
        (tarred("w:gz", a=CLEAN, b=CLEAN), r"an archive of 2 files \(a, b\)"),
        (FORMS["xlsx"][:-300], "cannot be unpacked"),
        (FORMS["stata"][:900], "cannot be read as a Stata file"),
        (ARFF + "1,Köln,5%,no,ill\n", "not valid ARFF.*line 10"),
        (ARFF + "1,Köln,no,5%\n", "not valid ARFF.*line 10"),
        (zipped(**{"[Content_Types].xml": ""}), "save the sheet as CSV"),
        (FRAME.to_parquet()[:-30], "cannot be read as Parquet"),
        (FRAME.to_json(orient="records"), "JSON"),
        (np.random.default_rng(0).bytes(3000), "binary data"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_a_faulty_file_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path / "rows", content))


def test_a_file_that_unpacks_beyond_memory_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 2**20)
    with pytest.raises(InputError, match="GiB of memory"):
        read(write(tmp_path / "rows.gz", gzip.compress(b"1,2\n" * 2**18)))


def test_a_time_of_day_is_not_taken_for_libsvm(tmp_path):
    data = read(write(tmp_path / "rows", "2024-01-01 12:30,5,1\n2024-01-02 09:15,7,0\n"), target="-1")
    assert dense(data.training.X).tolist() == [[5], [7]]


@given(st.floats(-1e12, 1e12), st.sampled_from(["{!r}", "{:,.3f}", "{:.6e}", "{:+.1f}"]), st.booleans())
def test_numbers_read_as_python_reads_them(value, style, commas):
    text = style.format(value)
    cell = text.translate(str.maketrans(",.", ".,")) if commas else text
    assert to_numbers(pa.array([cell, "word"]), "," if commas else ".")[0] == float(text.replace(",", ""))


@settings(max_examples=60)
@given(st.lists(st.tuples(st.integers(0, 150), st.sampled_from([*',;"\n\t :#?\0-.e', "", "1,5", "é"])), max_size=8))
def test_damage_gives_rows_or_a_message(tmp_path_factory, edits):
    text = CLEAN[:150]
    for place, piece in edits:
        text = text[:place] + piece + text[place + 1 :]
    path = write(tmp_path_factory.getbasetemp() / "damaged", text.rpartition("\n")[0])
    try:
        sound = np.isfinite(dense(read(path, target="-1").training.X)).all()
    except InputError as error:
        sound = bool(re.search("damaged|column|target", str(error)))
    assert sound


LIBSVM = "# rows\n1 qid:3 1:0.5 4:-2e3 # why\n\n-1 qid:3 2:7\n1 qid:4\n"


@pytest.mark.parametrize(
    "content",
    [
        LIBSVM,
        LIBSVM.replace(" 1:", " 0:"),
        LIBSVM.replace("\n", "\r\n").encode("utf-16"),
        bz2.compress(LIBSVM.encode()),
    ],
    ids=["plain", "from zero", "utf-16", "bzip2"],
)
def test_libsvm_reads_as_in_scikit_learn(tmp_path, content):
    X, y = load_svmlight_file(io.BytesIO((content if isinstance(content, str) else LIBSVM).encode()))
    rows = read(write(tmp_path / "rows", content), target=None).training
    assert (dense(rows.X).tolist(), rows.y.tolist()) == (dense(X).tolist(), y.tolist())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 2000000000:1", "above the limit of 16,777,216"),
        ("1 99999999999999999999:1", "above the limit"),
        ("1,2 3:1", "Multi-label"),
        ("1 3:1 2:1", "sorted"),
        ("1 3:nan", "NaN"),
        ("3:1 4:1", "no label"),
        ("1 3:1 4", "index:value"),
    ],
)
def test_a_faulty_libsvm_line_is_named(tmp_path, line, message):
    with pytest.raises(InputError, match=f"line 4 is not valid LIBSVM: .*{message}"):
        read(write(tmp_path / "rows", with_line(4, line, LIBSVM)), target=None)


@pytest.mark.parametrize("name", ["classification", "invalid", "invalid_order", "multilabel"])
def test_scikit_learns_own_files_are_read_or_refused_alike(data_dir, name):
    path = data_dir / f"svmlight_{name}.txt"
    try:
        X, y = load_svmlight_file(path)
    except ValueError:
        with pytest.raises(InputError, match=r"line \d is not valid LIBSVM"):
            read(path, target=None)
    else:
        rows = read(path, target=None).training
        assert (dense(rows.X).tolist(), rows.y.tolist()) == (dense(X).tolist(), y.tolist())


def test_parquet_types(tmp_path):
    frame = pd.DataFrame({"flag": [True, False], "when": pd.to_datetime(["2024-01-01"] * 2), "list": [[1], [2]]})
    data = read(write(tmp_path / "rows", frame.assign(outcome=[0, 1]).to_parquet()))
    assert data.schema.feature_names == ["flag=false", "flag=true"]
    assert all(any(name in note for note in data.notes) for name in ("'when'", "'list'"))

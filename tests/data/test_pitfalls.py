"""Files that invite a wrong model: each is read rightly, or gets a warning whose flag sets it right."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

import torchdual as td
from tests.tables import dense, patients, read, report, run, write
from torchdual.data.tables.twins import find_twins

INPUTS = Path(__file__).parents[1] / "inputs"
CLEAN = pd.read_csv(INPUTS / "dot-train.csv")
RNG = np.random.default_rng(0)
pytestmark = pytest.mark.filterwarnings("ignore::torchdual.DataWarning")


def train(capsys, words):
    code, out, err = run(capsys, "train", *shlex.split(words), "--no-report", "--json")
    assert code == 0, err
    return json.loads(out), err


def advised_flags(err):
    return " ".join(re.findall(r"--same \S+ \S+|--drop \S+|--index-base each", err))


@pytest.fixture
def inputs(monkeypatch):
    monkeypatch.chdir(INPUTS)


@pytest.mark.parametrize(
    ("words", "note", "score"),
    [
        ("mixed-codes.csv --target y", "left out column 'receipt'", 0.775),
        ("three-plus.csv --target y", "'kids' has words among its numbers", 0.75),
        ("spaces-then-tab.data --target 0", "space-separated", 0.935),
        ("named-index.parquet --target -1", "left out the index", 0.775),
    ],
)
def test_a_file_is_read_rightly_with_a_note(capsys, inputs, words, note, score):
    found, err = train(capsys, words)
    assert (round(found["train_score"], 3), note in "\n".join(found["notes"]), err) == (score, True, "")


@pytest.mark.parametrize(
    ("words", "warning", "score"),
    [
        ("labels-site1.csv labels-site2.csv --target y", "'Y' beside 'Yes', 'N' beside 'No'", 0.775),
        ("labels-site1.csv labels-site2.csv --target y --positive Yes", "'y' beside 'yes'", 0.775),
        ("dot-train.csv --target y --test dot-test.csv", "20 of 20 labels are unknown", 0.8),
        ("dot-train.csv --target y --test dot-test.csv --positive high", "'high.' beside 'high'", 0.8),
        ("base0.svm base1.svm", "span 0 to 1, but those of base1.svm 1 to 2", 0.775),
        ("base0.svm base1.svm --scale -C 2", "span 0 to 1", 0.775),
        ("numeric-id.csv --target y", "'id' looks like an id", 0.775),
    ],
)
def test_a_warning_names_the_flags_that_set_it_right(capsys, inputs, words, warning, score):
    found, err = train(capsys, words)
    assert (warning in err, len(found["warnings"])) == (True, 1)
    found, err = train(capsys, f"{words} {advised_flags(err)}")
    assert (found["test_score"] or found["train_score"], err) == (score, "")


def test_predict_warns_alike_and_a_model_remembers_its_spellings(capsys, inputs, tmp_path):
    train(capsys, f"dot-train.csv --target y --out {tmp_path}/a --same high. high")
    assert re.search(
        r"\d+ of 20 labels are unknown.*--same low. low\n", run(capsys, "predict", tmp_path / "a", "dot-test.csv")[2]
    )
    assert report(capsys, "predict", tmp_path / "a", "dot-test.csv", "--same", "low.", "low")["score"] == 0.8


def test_python_gets_the_warning_in_its_own_terms(inputs):
    with pytest.warns(td.DataWarning, match=re.escape("`same={'Y': 'Yes', 'N': 'No'}`")):
        td.read_sites(["labels-site1.csv", "labels-site2.csv"], target="y")


def test_a_new_libsvm_file_may_count_otherwise(inputs):
    right = dense(read("base1.svm", target=None).training.X)
    schema = read("base0.svm", target=None).schema
    assert "`index_base='each'`" in schema.read("base1.svm").warnings[0]
    assert np.array_equal(dense(schema.transform("base1.svm", index_base=1)), right)


@pytest.mark.parametrize(("other", "same"), [((-1, 1), {-1: 0}), (("nein", "ja"), {"nein": 0, "ja": 1})])
def test_sites_that_code_two_classes_differently(tmp_path, other, same):
    y = (CLEAN.y == "high").astype(int)
    parts = CLEAN.assign(y=y), CLEAN.assign(y=np.array(other)[y])
    paths = [write(tmp_path / str(k), part.to_parquet()) for k, part in enumerate(parts)]
    assert "`same=`" in read(*paths, target="y", categorical="y").warnings[0]
    assert read(*paths, target="y", same=same).training.y.tolist() == [*y, *y]


@pytest.mark.parametrize(
    ("files", "twins"),
    [
        ([["Private", "Private.", "Self-emp", "Self emp"]], {"Private.": "Private", "Self-emp": "Self emp"}),
        ([["Zürich", "Zurich", "M", "Male"]], {"Zürich": "Zurich", "M": "Male"}),
        ([["benign", "malignant"], ["B", "M"]], {"B": "benign", "M": "malignant"}),
        ([["A", "A+", "A-", "AB", "C", "C++", "<=50K", ">50K", "1.5", "15", "1-5", "-1", "1"]], {}),
        ([["f", "t", "n", "y"], ["f", "n"]], {}),
    ],
)
def test_near_twins(files, twins):
    assert find_twins(files) == twins


def test_twin_categories_are_kept_apart_until_joined(tmp_path):
    frame = patients()
    path = write(tmp_path / "rows", frame.to_csv(index=False).replace("Köln", "Köln.", 3))
    data = read(path)
    assert (data.training.X.shape[1], "'köln.' beside 'köln'" in data.warnings[0]) == (8, True)
    joined = read(path, same={"köln.": "köln"})
    assert np.array_equal(joined.training.X[:, 1], frame.city == "Köln")
    assert "'köln!' beside" in joined.schema.read(write(path, path.read_text().replace("n.", "n!"))).warnings[0]


def with_column(folder, name, values, **options):
    frame = CLEAN.assign(**{name: values})
    return read(write(folder / "rows", frame.to_csv(index=False)), target="y", **options)


@pytest.mark.parametrize(
    ("name", "values", "warned"),
    [
        ("PassengerId", RNG.integers(1, 999, 40), True),
        ("patient_no", np.arange(40) // 2 * 71, True),
        ("a", RNG.permutation(40) + 500, True),
        ("a", np.arange(40) * 37 + 9000 * (CLEAN.y == "high"), True),
        ("paid", RNG.choice(90_000, 40, replace=False), False),
        ("age", RNG.integers(20, 80, 40), False),
    ],
)
def test_ids_are_told_from_quantities(tmp_path, name, values, warned):
    assert len(with_column(tmp_path, name, values).warnings) == warned


@pytest.mark.parametrize(
    "words", [["lost"], ["<5", "<7", ">900"], ["70 kg", "81 kg", "64kg"], ["USD 5", "USD 6", "USD 7"]]
)
def test_slips_among_measurements_are_still_refused(tmp_path, words):
    with pytest.raises(td.InputError, match="is not a number"):
        with_column(tmp_path, "a", [*range(100, 140 - len(words)), *words])


def test_letters_among_many_numbered_codes_are_categories(tmp_path):
    frame = patients(120).assign(chromosome=[*range(1, 23), "X", "Y"] * 5)
    assert read(write(tmp_path / "rows", frame.to_csv(index=False))).training.X.shape[1] == 7 + 24


def test_a_word_at_one_site_makes_categories_at_all(tmp_path):
    frame = pd.read_csv(INPUTS / "three-plus.csv").sort_values("kids")
    paths = [write(tmp_path / str(k), part.to_csv(index=False)) for k, part in enumerate([frame[:15], frame[15:]])]
    assert np.array_equal(dense(read(*paths, target="y").training.X)[:, 2:], pd.get_dummies(frame.kids))
    assert read(*paths, target="y", same={"3+": 3}).training.X[:, 2].tolist() == [int(k[0]) for k in frame.kids]


def test_the_census_files_layout(capsys, tmp_path):
    """No header, a space after each comma, and in the test file a first line of text and periods after the labels."""
    frame = patients(200).replace({"ill": "<=50K", "well": ">50K"}).dropna()
    text = frame.to_csv(index=False, header=False).replace(",", ", ")
    paths = (
        write(tmp_path / "data", text + "\n"),
        write(tmp_path / "test", "|1x3 Folds\n" + text.replace("K\n", "K.\n")),
    )
    words = "{} --target -1 --test {}".format(*paths)
    found, err = train(capsys, f"{words} {advised_flags(train(capsys, words)[1])}")
    assert (found["test_score"], err) == (found["train_score"], "")


@pytest.mark.parametrize(
    ("text", "X"),
    [
        ("1.5\t2\t0\n2.5\t\t3\t1\n3.5\t4\t0\n", [[1.5, 2], [2.5, 3], [3.5, 4]]),
        ('1.5  ?  "a, b"  0\n2.5  3  "a, b"  1\n', [[1.5, 3, 1], [2.5, 3, 1]]),
        ("1 234\t0\n2 500\t1\n", [[1234], [2500]]),
    ],
    ids=["tabs as padding", "a comma in quotes", "spaces between thousands"],
)
def test_spaces_beside_another_separator(tmp_path, text, X):
    assert dense(read(write(tmp_path / "rows", text), target=-1).training.X).tolist() == X


def old_frame():
    waits, kinds = pd.to_timedelta(np.arange(40) % 7, unit="s").as_unit("ms"), np.tile(["A", "Ａ", "b", "A"], 10)
    frame = CLEAN.assign(wait=waits, kind=kinds).astype({"dose": "float32"})
    return frame.set_axis(pd.Index(np.arange(40) ** 2 % 11, name="visit"))


@pytest.mark.parametrize("version", [1, 2])
def test_saved_schemas_keep_their_rules(capsys, tmp_path, version):
    """From ``torchdual train FRAME.parquet --target score --tol 1e-14``, the second with ``--same b A``."""
    frame, path = old_frame(), Path(__file__).parents[1] / f"formats/parquet-model-{version}.safetensors"
    X = np.c_[frame.dose, frame.y == "high", frame.y == "low", frame.wait.dt.total_seconds()]
    if version == 1:
        X = np.c_[X * [1, 1, 1, 1000], frame.kind.to_numpy()[:, None] == ["A", "b", "Ａ"], frame.index]
    else:
        X = np.c_[X, np.ones(40)]
    rows = write(tmp_path / "rows", frame.to_parquet())
    np.testing.assert_allclose(dense(td.Schema.of_model(td.load(path)).transform(rows)), X, rtol=1e-7 * (version - 1))
    expected = Ridge().fit(X, frame.score).predict(X)
    np.testing.assert_allclose(report(capsys, "predict", path, rows)["predictions"], expected, atol=1e-5)

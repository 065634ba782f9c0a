import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn import linear_model
from sklearn.datasets import dump_svmlight_file
from sklearn.metrics import log_loss

import torchdual as td
from tests.reference import classification, pooled_logistic
from tests.tables import patients, preprocessing, report, run, write

pytestmark = pytest.mark.slow

X, Y = classification()
FRAME = patients(120)
INPUTS = FRAME.drop(columns="outcome")
FEATURES = preprocessing(INPUTS).transform(INPUTS)


def logistic(X, y, weights=None, **settings):
    return linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-12, **settings).fit(X, y, weights)


@pytest.fixture
def table(tmp_path):
    return write(tmp_path / "table.csv", FRAME.to_csv(index=False))


@pytest.fixture
def rows(tmp_path):
    dump_svmlight_file(X, Y, str(tmp_path / "rows"), zero_based=False)
    return tmp_path / "rows"


def test_help_does_not_import_torch():
    program = "import sys, torchdual.cli as c\ntry: c.main(['train', '--help'])\nfinally: print('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout.endswith("False\n")


def test_checkpoints_do_not_wait_for_torchs_compiler(tmp_path):
    dump_svmlight_file(X, Y, str(tmp_path / "rows"))
    program = (
        "import sys, torchdual.cli as c\n"
        "codes = [c.main(['train', 'rows', '--out', 'run', '--resume', '--no-report']) for _ in range(2)]\n"
        "print(codes, 'torch._dynamo' in sys.modules)"
    )
    found = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, cwd=tmp_path)
    assert found.stdout.endswith("[0, 0] False\n")


def test_demo(capsys):
    code, out, _ = run(capsys, "demo")
    assert code == 0
    assert out.splitlines()[-1].split()[1:] == ["0.9578"] * 3


def test_train_then_predict(capsys, rows, tmp_path):
    code, out, _ = run(capsys, "train", rows, "--test", rows, "--split", "label", "--out", tmp_path / "run", "--json")
    pooled = pooled_logistic(X, Y)
    assert (code, json.loads(out)["test_score"]) == (0, pooled.score(X, Y))
    out = run(capsys, "predict", tmp_path / "run", rows, "--json")[1]
    assert np.array_equal(json.loads(out)["predictions"], pooled.predict(X))


def test_running_out_of_memory_gets_one_line(capsys, rows, monkeypatch):
    monkeypatch.setattr(td.DualLogisticRegression, "fit", lambda *_, **__: torch.empty(2**58))
    code, _, err = run(capsys, "train", rows)
    assert (code, err.count("\n"), "out of memory" in err) == (1, 1, True)


def test_a_short_run_says_so(capsys, rows):
    code, out, err = run(capsys, "train", rows, "--max-rounds", 3, "--json")
    assert (code, json.loads(out)["status"]) == (3, "max_rounds")
    assert "did not reach" in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--agents 0", "at least 1"),
        ("--agents 1000000000000", "GiB of memory"),
        ("-C -1", "C must be"),
        ("--graph torus", "neither a file nor one of ring"),
        ("--test absent", "cannot read absent"),
        ("--target 0", "is a LIBSVM file"),
        ("--model ridge -C 2", "takes --alpha, not -C"),
        ("--alpha 1 --positive 1", "leave one out"),
        ("--class-weight 7=2", "with the classes"),
        ("--concentration 1", "belongs to --split dirichlet"),
        ("--encoding morse", "not a text encoding"),
    ],
)
def test_bad_input_exits_with_2(capsys, rows, flags, message):
    code, out, err = run(capsys, "train", rows, *flags.split(), "--json")
    assert (code, out) == (2, "")
    assert err.startswith("torchdual: error:")
    assert message in err


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ("", {}),
        ("-C 0.1 --class-weight balanced --solver admm", {"C": 0.1, "class_weight": "balanced"}),
        ("--class-weight ILL=3 --split dirichlet --agents 6 --graph star", {"class_weight": {"ill": 3}}),
        ("--no-intercept", {"fit_intercept": False}),
    ],
)
def test_a_table_gives_scikit_learns_classifier(capsys, table, tmp_path, flags, settings):
    words = "--target", "outcome", "--tol", 1e-12, "--no-report", "--out", tmp_path / "run", *flags.split()
    report(capsys, "train", table, *words)
    found = report(capsys, "predict", tmp_path / "run", table, "--probabilities")
    pooled = logistic(FEATURES, FRAME.outcome, **settings)
    np.testing.assert_allclose(found["probabilities"], pooled.predict_proba(FEATURES), atol=1e-5)
    assert found["score"] == pooled.score(FEATURES, FRAME.outcome)


@pytest.mark.parametrize(
    ("flags", "pooled"),
    [
        ("", linear_model.Ridge()),
        ("--model lasso --alpha 0.5", linear_model.Lasso(0.5, tol=1e-12)),
        ("--l1-ratio 0.3", linear_model.ElasticNet(l1_ratio=0.3, tol=1e-12)),
    ],
)
def test_a_weighted_table_gives_scikit_learns_regressor(capsys, tmp_path, flags, pooled):
    weights, inputs = 1 + FRAME.index % 3, FRAME.drop(columns="age")
    table = write(tmp_path / "table", FRAME.assign(w=weights).to_csv(index=False))
    words = "--target", 0, "--weight-column", "w", "--scale", "--tol", 1e-12, "--out", tmp_path / "run", *flags.split()
    found = report(capsys, "train", table, *words)
    features = preprocessing(inputs, scale=True).transform(inputs)
    pooled.fit(features, FRAME.age, weights)
    np.testing.assert_allclose(td.load(tmp_path / "run").predict(features), pooled.predict(features), atol=1e-3)
    assert found["train_score"] == pytest.approx(pooled.score(features, FRAME.age), abs=1e-5)


def test_the_report_compares_each_site_alone_with_the_joint_model(capsys, tmp_path):
    frame = FRAME.assign(clinic=np.where(FRAME.index % 2, "b", "a"))
    frame.loc[frame.query("outcome == 'ill'").index[:5], "clinic"] = "c"
    table, new = write(tmp_path / "table", frame.to_csv(index=False)), patients(200, seed=1)
    test = write(tmp_path / "test", new.to_csv(index=False))
    found = report(capsys, "train", table, "--target", "outcome", "--site-column", "clinic", "--test", test)
    unseen = preprocessing(INPUTS).transform(new), new.outcome
    own = [frame.clinic == name for name in "abc"]
    alone = [logistic(FEATURES[rows], FRAME.outcome[rows]).score(*unseen) for rows in own[:2]]
    sites = pd.DataFrame(found["sites"])
    assert (sites.site.tolist(), sites.rows.tolist()) == (list("abc"), [rows.sum() for rows in own])
    assert sites.alone_score.tolist() == [*alone, np.mean(new.outcome == "ill")]
    assert {*sites.joint_score} == {found["test_score"]} == {logistic(FEATURES, FRAME.outcome).score(*unseen)}


def test_a_holdout_scores_each_site_on_its_own_rows(capsys, table):
    found = report(capsys, "train", table, "--target", "outcome", "--holdout", 0.2, "--model", "svm")
    sites = pd.DataFrame(found["sites"])
    assert (found["rows"], sites.rows.tolist(), sites.scored_rows.tolist()) == (96, [24] * 4, [6] * 4)
    assert found["test_score"] == pytest.approx(sites.joint_score.mean())


def test_text_from_files_stays_text(capsys, tmp_path):
    frame = FRAME.replace({"ill": "=cmd()", "well": "\x1b]0;x\x07,y"}).rename(columns={"age": "\x1b[2J"})
    table = write(tmp_path / "table", frame.to_csv(index=False))
    code, *printed = run(capsys, "train", table, "--target", "outcome", "--out", tmp_path / "run")
    printed += run(capsys, "train", table, "--target", "none")[1:]
    printed += run(capsys, "predict", tmp_path / "run", table, "--probabilities", "--out", tmp_path / "out.csv")[1:]
    assert code == 0
    assert all(char.isprintable() for char in "".join(printed).replace("\n", ""))
    rows = list(csv.reader((tmp_path / "out.csv").read_text().splitlines()))
    assert {row[0] for row in rows[1:]} == {"'=cmd()", "\\x1b]0;x\\x07,y"}


def test_predict_does_not_overwrite_its_input(capsys, table):
    assert run(capsys, "predict", "model", table, "--out", table)[0] == 2
    assert table.read_text() == FRAME.to_csv(index=False)


def test_a_model_saved_from_python_predicts_by_column_name(capsys, table, tmp_path):
    inputs = FRAME[["income", "age"]].dropna()
    model = td.DualLogisticRegression().fit(inputs, FRAME.outcome[inputs.index])
    td.save(model, tmp_path / "model")
    complete = write(tmp_path / "complete", FRAME.dropna().to_csv(index=False))
    assert run(capsys, "predict", tmp_path / "model", complete)[1].split() == model.predict(inputs).tolist()
    assert "line 5, column 'income': a missing value" in run(capsys, "predict", tmp_path / "model", table)[2]


def test_the_first_schema_format_still_predicts(capsys, table):
    """The file is from ``torchdual train table.csv --target outcome --scale --tol 1e-12`` on this table."""
    found = report(
        capsys, "predict", Path(__file__).parents[1] / "formats/table-model-1.safetensors", table, "--probabilities"
    )
    features = preprocessing(INPUTS, scale=True).transform(INPUTS)
    expected = logistic(features, FRAME.outcome).predict_proba(features)
    np.testing.assert_allclose(found["probabilities"], expected, atol=1e-5)


def test_the_hospitals_in_one_process_and_in_four(capsys, data_dir, tmp_path):
    paths = sorted(data_dir.glob("processed.*.data"))
    words = ["train", *paths, "--target", "-1", "--positive", "1,2,3,4", "--out"]
    one = report(capsys, *words, tmp_path / "one")
    command = [sys.executable, "-m", "torchdual", *words, tmp_path / "four", "--workers", "4", "--json"]
    four = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    same = ("rounds", "train_score", "sites", "notes")
    assert [one[key] for key in same] == [four[key] for key in same]
    ours = td.load(tmp_path / "four")
    np.testing.assert_allclose(ours.coef_, td.load(tmp_path / "one").coef_, atol=1e-9)

    frame = pd.concat(pd.read_csv(path, header=None, na_values="?") for path in paths)
    y, inputs = frame.pop(13).to_numpy() > 0, frame.rename(columns=str)
    assert four["objective"] == pytest.approx(pooled_objective(inputs, y), rel=1e-8)


def pooled_objective(inputs, y):
    features = preprocessing(inputs).transform(inputs)
    pooled = logistic(features, y)
    return log_loss(y, pooled.predict_proba(features)) + np.square(pooled.coef_).sum() / (2 * len(y))


@pytest.mark.parametrize(
    ("name", "separator", "target", "site"),
    [
        ("bank.csv", ";", "y", None),
        ("winequality-red.csv", ";", "quality", None),
        ("penguins.csv", ",", "species", "island"),
    ],
)
def test_real_tables_need_only_their_target(capsys, data_dir, name, separator, target, site):
    found = report(capsys, "train", data_dir / name, "--target", target, *["--site-column", site] * bool(site))
    frame = pd.read_csv(data_dir / name, sep=separator).drop(columns=site or [])
    y = frame.pop(target)
    assert found["objective"] == pytest.approx(pooled_objective(frame, y), rel=1e-8)


def test_a9a(capsys, data_dir):
    words = "train", data_dir / "a9a", "--test", data_dir / "a9a.t", "--agents", 16, "--split", "label"
    assert "test accuracy 0.850" in run(capsys, *words)[1]

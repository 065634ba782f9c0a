"""Every command and flag of a54786d. A test's name begins with the command whose flags it covers."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import ElasticNet
from sklearn.preprocessing import scale

import torchdual as td
from tests.reference import classification, pooled_logistic, regression
from torchdual.cli import main

pytestmark = pytest.mark.slow

X, Y = classification(48, 3)
TABLE = pd.DataFrame(X, columns=list("abc")).assign(y=np.where(Y, "yes", "no"))
KEYS = """status advice rounds floats_sent reductions floats_reduced gradient_calls objective gap seconds train_score
test_score model rows n_features n_agents classes features sites notes"""


def write_oddly(table):
    with open("odd.txt", "w", encoding="cp1252") as file:
        file.write("Données\n" + table.to_csv(index=False, sep=";", decimal=",", na_rep="rien"))


@pytest.mark.parametrize("line", ["--version", "demo --help", "train --help", "predict --help", "graph --help"])
def test_help(line, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(line.split())
    assert "torchdual" in capsys.readouterr().out


def test_demo(run, tmp_path):
    assert run("demo --json --out logs")["status"] == "converged"
    assert list(tmp_path.glob("logs/**/events.*"))


def test_graph(run, tmp_path):
    report = run("graph ring --agents 4 --seed 1 --out ring.png --json")
    assert [report[key] for key in ("n_agents", "n_edges", "diameter", "chi")] == pytest.approx([4, 4, 2, 2])
    assert {"diameter_bounds", "lambda_max", "lambda_min", "notes", "ids"} <= set(report)
    assert (tmp_path / "ring.png").read_bytes().startswith(b"\x89PNG")


def test_train_a_classifier(run):
    line = (
        "train rows.csv --target y --positive yes --model logistic -C 0.5 --class-weight balanced --no-intercept "
        "--agents 3 --graph path --split dirichlet --concentration 5 --seed 1 --test rows.csv --report --solver fgm "
        "--tol 1e-10 --max-rounds 5000 --out run --checkpoint-seconds 30 --timeout 30 --json"
    )
    report, pooled = run(line), pooled_logistic(X, Y, 0.5, class_weight="balanced", fit_intercept=False)
    np.testing.assert_allclose(td.load("run").coef_, pooled.coef_, atol=1e-4)
    assert set(KEYS.split()) <= set(report)
    assert set(report["sites"][2]) >= {"site", "rows", "scored_rows", "alone_score", "alone_status", "joint_score"}
    assert report["test_score"] == pytest.approx(pooled.score(X, Y))
    assert run(line + " --resume")["objective"] == pytest.approx(report["objective"])


def test_train_a_regressor_on_an_odd_file(run):
    y, weights = regression(48, 3)[1], 1 + np.arange(48) % 2
    write_oddly(TABLE.assign(y=y, w=weights, town=np.arange(48) % 3, other=np.nan))
    report = run(
        "train odd.txt --encoding cp1252 --separator semicolon --decimal comma --header yes --skip-lines 1 "
        "--missing rien --target y --drop other --site-column town --weight-column w --scale --model elastic-net "
        "--alpha 0.1 --l1-ratio 0.3 --solver admm --no-share-hessians --no-report --out run --json"
    )
    pooled = ElasticNet(0.1, l1_ratio=0.3, tol=1e-10).fit(scale(X), y, weights)
    np.testing.assert_allclose(td.load("run").coef_, pooled.coef_, atol=1e-3)
    assert (report["n_agents"], report["features"]) == (3, list("abc"))


def test_train_with_categories_and_exit_codes(run):
    TABLE.assign(kind=np.arange(48) % 3).to_csv("kinds.csv", index=False)
    report = run("train kinds.csv --target -1 --drop y --model svm --split label --holdout 0.25 --json")
    assert (report["rows"], report["classes"]) == (36, [0, 1, 2])
    assert run("train kinds.csv --target y --categorical kind --json")["n_features"] == 6
    assert run("train rows.csv --target y --max-rounds 1 --json", code=3)["status"] == "max_rounds"
    run("train rows.csv --target absent", code=2)


def test_train_in_two_processes(run):
    line = "train rows.csv --target y --no-report --json"
    done = subprocess.run([sys.executable, "-m", "torchdual", *f"{line} --workers 2".split()], capture_output=True)
    assert json.loads(done.stdout)["objective"] == pytest.approx(run(line)["objective"])


def test_predict(run, tmp_path):
    run("train rows.csv --target y --no-report --out run")
    write_oddly(TABLE)
    dialect = "--encoding cp1252 --separator semicolon --decimal comma --header yes --skip-lines 1 --missing rien"
    report, pooled = run(f"predict run odd.txt {dialect} --probabilities --json"), pooled_logistic(X, TABLE.y)
    np.testing.assert_allclose(report["probabilities"], pooled.predict_proba(X), atol=1e-4)
    assert (report["classes"], report["score"]) == (["no", "yes"], pytest.approx(pooled.score(X, TABLE.y)))
    run("predict run rows.csv --out labels.txt")
    assert (tmp_path / "labels.txt").read_text().split() == report["predictions"] == pooled.predict(X).tolist()

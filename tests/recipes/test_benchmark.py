import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from sklearn.metrics import log_loss

import torchdual as td
from recipes.bench import large_rows
from recipes.bench.problems import synthetic
from recipes.bench.suite import POOLED, ByNewton, compare

pytestmark = pytest.mark.slow


def test_every_contender_reaches_the_gap_on_an_easy_problem(tmp_path):
    command = [sys.executable, "-m", "recipes.bench", "quick", "--out", tmp_path]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True)
    table = pd.read_csv(tmp_path / "quick.csv")
    assert len(table) == 8
    assert table["gap"].max() <= 1e-8
    assert (tmp_path / "quick.png").stat().st_size > 1000


def test_the_suite_takes_a_pooled_solver_that_reaches_the_gap():
    row = compare(synthetic(300, 4, 3).solve())
    assert row["fastest pooled"] in POOLED
    assert 0.5 < row["× Newton's rounds"] <= 1


def test_the_suite_compares_with_newtons_method():
    problem = synthetic(300, 4, 3)
    optimizers = set()
    ByNewton().fit(problem.X, problem.y, callbacks=[lambda optimizer, _: optimizers.add(type(optimizer))])
    assert optimizers == {td.Newton}


def test_the_gap_on_large_rows_is_the_distance_to_the_optimum():
    X, y = large_rows._rows(4000)
    near, best = (large_rows._fit(large_rows.NEWTON, steps, X.astype(float), y) for steps in (3, 12))
    values = [
        log_loss(y, m.predict_proba(X.astype(float)), normalize=False) + (m.coef_**2).sum() / 2 for m in (near, best)
    ]
    assert large_rows._gap(X, y, near) == pytest.approx(values[0] / values[1] - 1, rel=0.1)

"""``td.compare`` and ``torchdual compare``, against scikit-learn and against runs that are made by hand."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from sklearn.linear_model import LogisticRegression, Ridge
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import TensorDataset

import torchdual as td
from tests import reference
from torchdual.cli import main

pytestmark = pytest.mark.slow

X, Y = reference.classification(400)
X = X + np.arange(400)[:, None] // 100 % 3  # agents unlike each other
TRAIN = [(X[start : start + 60], Y[start : start + 60]) for start in range(0, 400, 100)]
HELD = [(X[start + 60 : start + 100], Y[start + 60 : start + 100]) for start in range(0, 400, 100)]
POOLED = np.concatenate([rows for rows, _ in TRAIN]), np.concatenate([labels for _, labels in TRAIN])
QUICK = {"rounds": 6, "local_steps": 3}


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    return tmp_path_factory.mktemp("runs")


@pytest.fixture(scope="module")
def table(logs):
    model = td.DualLogisticRegression(personal_penalty=3.0)
    return td.compare(TRAIN, validation=HELD, model=model, log_dir=logs, **QUICK)


def test_the_scores_are_those_of_independent_fits(table):
    pooled, owners = reference.pooled_logistic(*POOLED), np.repeat(range(4), 60)
    personal = td.DualLogisticRegression(personal_penalty=3.0).fit(*POOLED, agents=owners)
    expected = {
        "alone": [reference.pooled_logistic(*own).score(*rows) for own, rows in zip(TRAIN, HELD, strict=True)],
        "pooled": [pooled.score(*rows) for rows in HELD],
        "dual-fgm": [pooled.score(*rows) for rows in HELD],
        "personal": [personal.score(*rows, agents=[k] * 40) for k, rows in enumerate(HELD)],
    }
    assert list(table.index) == ["alone", "pooled", "fedavg", "fedprox", "scaffold", "dual-fgm", "personal"]
    for name, scores in expected.items():
        assert table.attrs["agent_scores"][name] == pytest.approx(scores)
        assert table.loc[name, ["mean", "worst"]].tolist() == pytest.approx([np.mean(scores), min(scores)])
    result = td.DualLogisticRegression().fit(*POOLED, agents=owners).result_
    assert table.loc["dual-fgm", ["trips", "bytes"]].tolist() == [result.total_rounds / 4, result.total_bytes]


@pytest.mark.parametrize(
    ("name", "method"), [("fedavg", td.FedAvg), ("fedprox", td.FedProx), ("scaffold", td.Scaffold)]
)
def test_a_baseline_gets_the_best_step_of_a_wide_grid_and_pays_for_the_search(table, name, method):
    def run(lr):
        optimizer = method(td.Logistic(TRAIN, l2=1 / 240), "ring", lr=lr, local_steps=3)
        for _ in range(6):
            optimizer.step()
        model = optimizer.objective.models.detach().numpy()
        return reference.logistic_gap(*POOLED, 1.0, model[:1, :-1], model[:1, -1]), lr, optimizer.traffic.total_bytes

    row = table.loc[name]
    assert row[["gap", "tuned", "bytes"]].tolist() == pytest.approx(min(run(2.0**k) for k in range(-6, 6)))
    assert row["tuning_bytes"] / row["bytes"] == row["tuning_trips"] / row["trips"] >= 4


def test_a_method_matches_from_where_it_stays_near_the_pooled_score(table):
    for name, curve in table.attrs["curves"].items():
        near = [min(curve["mean"][k:]) >= table.loc["pooled", "mean"] - 0.01 for k in range(len(curve["mean"]))]
        expected = curve["bytes"][near.index(True)] if any(near) else np.nan
        assert table.loc[name, "bytes_to_match"] == pytest.approx(expected, nan_ok=True)


def test_each_method_has_a_run_in_tensorboard_and_a_line_in_the_figure(table, logs):
    for name, row in table.iterrows():
        last = EventAccumulator(str(logs / name)).Reload().Scalars("score_by_trips/worst")[-1]
        assert last.value == pytest.approx(row["worst"])
        assert last.step == row["trips"] or name in ("alone", "pooled")
    assert [len(axes.lines) for axes in td.comparison_plot(table).axes] == [7] * 4
    with pytest.raises(td.InputError, match="already holds"):
        td.compare(TRAIN, log_dir=logs)


def test_one_validation_set_serves_all_and_its_columns_are_matched_by_name():
    rows, y = reference.regression(200)
    frame = pd.DataFrame(rows, columns=list("abcde"))
    shards = [(frame[:50], y[:50]), (frame[:0], y[:0]), (frame[50:150], y[50:150])]
    table = td.compare(
        shards, validation=(frame[150:][list("edcba")], y[150:]), methods=["alone", "scaffold"], rounds=9
    )
    assert (table.attrs["measure"], table.attrs["agent_scores"]["alone"][1]) == ("R²", None)
    score = Ridge().fit(rows[:150], y[:150]).score(rows[150:], y[150:])
    assert table.attrs["agent_scores"]["scaffold"] == pytest.approx([score] * 3, abs=1e-4)


@pytest.mark.parametrize(
    "form", [lambda A, y: (sp.csr_array(A), y), lambda *rows: TensorDataset(*map(torch.tensor, rows))]
)
def test_shards_may_be_sparse_or_datasets_and_an_agent_may_lack_validation(form, table):
    held = [None, *(form(*rows) for rows in HELD[1:])]
    found = td.compare([form(*rows) for rows in TRAIN], validation=held, methods=["fedavg"], **QUICK)
    assert found.attrs["agent_scores"]["fedavg"] == [None, *table.attrs["agent_scores"]["fedavg"][1:]]


def test_rows_that_are_held_out_by_default_are_not_trained_on():
    rng = np.random.default_rng(0)
    noise, labels = rng.normal(size=(100, 100)), rng.integers(2, size=100)
    assert LogisticRegression().fit(noise, labels).score(noise, labels) > 0.95
    assert td.compare(td.split(noise, labels, 2), methods=["pooled"]).loc["pooled", "mean"] < 0.75


def test_methods_that_cannot_train_the_model_are_left_out():
    table = td.compare(TRAIN, model=td.DualLinearSVC(l1_ratio=1))
    assert list(table.index) == ["alone", "pooled", "dual-fgm"]


def test_the_personal_penalty_of_a_large_model_is_not_searched_for_unasked():
    table = td.compare(td.split(*reference.regression(60, 200), 2), rounds=1, local_steps=1)
    assert list(table.index) == ["alone", "pooled", "fedavg", "fedprox", "scaffold", "dual-fgm"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": ["fedsgd"]}, "must be one of"),
        ({"methods": ["fedavg"], "model": td.DualLogisticRegression(l1_ratio=1)}, "L1 penalty"),
        ({"model": LogisticRegression()}, "estimator of torchdual"),
        ({"model": td.DualLogisticRegressionCV()}, "cross-validated"),
        ({"model": td.DualLogisticRegression(privacy=td.Privacy(1, bounds=(0, 1), classes=[0, 1]))}, "private"),
        ({"validation": HELD[:3]}, "each of the 4 shards"),
        ({"validation": [None] * 4}, "no rows to score"),
        ({"shards": TRAIN[:1]}, "two or more"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(td.InputError, match=message):
        td.compare(**{"shards": TRAIN, **options})


def test_the_command_on_the_four_hospitals(data_dir, tmp_path, capsys):
    words = [*map(str, sorted(data_dir.glob("processed.*.data"))), "--target", "-1", "--positive", "1,2,3,4", "--scale"]
    assert main(["train", *words, "--holdout", "0.3", "--json"]) == 0
    sites = json.loads(capsys.readouterr().out)["sites"]
    assert main(["compare", *words, "--rounds", "3", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["agent_scores"]["alone"] == [site["alone_score"] for site in sites]
    assert found["agent_scores"]["dual-fgm"] == [site["joint_score"] for site in sites]
    assert found["methods"]["personal"]["tuning_bytes"] > found["methods"]["personal"]["bytes"] > 0

    assert main(["compare", *words, "--methods", "alone,pooled", "--out", str(tmp_path)]) == 0
    assert f"pooled  {found['methods']['pooled']['mean']:.3f}" in capsys.readouterr().out
    assert list(pd.read_csv(tmp_path / "comparison.csv")["method"]) == ["alone", "pooled"]
    assert (tmp_path / "comparison.png").read_bytes().startswith(b"\x89PNG")

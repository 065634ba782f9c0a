"""What ``train`` does to files, from Python."""

import networkx as nx
import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression, Ridge

import torchdual as td
from tests.tables import dense, patients, preprocessing, report, run, write
from torchdual.estimators import gain

FRAME = patients(120)
INPUTS = FRAME.drop(columns="outcome")
ENCODER = preprocessing(INPUTS)


@pytest.fixture
def paths(tmp_path):
    parts = {"north": FRAME[:50], "west": FRAME[50:90], "east": FRAME[90:]}
    return [write(tmp_path / f"{name}.csv", part.to_csv(index=False)) for name, part in parts.items()]


def fitted(model, data):
    rows = data.training
    return model.set_params(graph=data.graph).fit(rows.X, rows.y, rows.weights, agents=rows.agents)


def test_shards_train_the_pooled_model_and_the_schema_encodes_new_rows(paths, tmp_path):
    data, new = td.read_sites(paths, target="outcome"), patients(20, seed=1)
    assert ([len(y) for _, y in data.shards], data.names) == ([50, 40, 30], list(map(str, paths)))
    result = td.fit(td.DualFGM(td.Logistic(data.shards, l2=1 / 120), data.graph), tol=1e-12)
    pooled = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(ENCODER.transform(INPUTS), FRAME.outcome)
    np.testing.assert_allclose(result.model[:-1], pooled.coef_[0], atol=1e-4)
    path = write(tmp_path / "new", new.to_csv(index=False, sep=";", decimal=",", na_rep="lost"))
    np.testing.assert_allclose(dense(data.schema.transform(path, missing="lost")), ENCODER.transform(new))


def test_a_model_saved_with_its_schema_serves_the_command_line(capsys, paths, tmp_path):
    data = td.read_sites(paths, target=-1, drop=["city", 3], scale=True)
    model = fitted(td.DualLogisticRegression(), data)
    td.save(model, tmp_path / "model", metadata=data.metadata)
    expected = model.predict(td.Schema.of_model(td.load(tmp_path / "model")).transform(paths[0])).tolist()
    assert report(capsys, "predict", tmp_path / "model", paths[0])["predictions"] == expected


def test_weights_are_part_of_the_shards(paths):
    shards = td.read_sites(paths[0], target="outcome", weight_column="age", n_agents=2, split="label").shards
    assert sorted(np.concatenate([weights for _, _, weights in shards])) == sorted(FRAME.age[:50])


def test_a_networkx_graph_is_matched_by_name(paths):
    graph = nx.Graph([("west", "north"), ("north", "east")])
    assert td.read_sites(paths, target="outcome", graph=graph).graph.degrees.tolist() == [2, 1, 1]


def test_scores_and_gains_are_scikit_learns(paths):
    data = td.read_sites(paths, target="age", holdout=0.3, scale=True)
    model = fitted(td.DualRidge(tol=1e-12), data)
    rows, held = data.training, data.held_out
    pooled = Ridge().fit(dense(rows.X), rows.y)
    assert td.score_sites(model, data)[:2] == pytest.approx([pooled.score(r.X, r.y) for r in (rows, held)], abs=1e-5)
    for agent, entry in enumerate(td.gain_from_joining(model, data)):
        own, spare = rows[rows.agents == agent], held[held.agents == agent]
        alone = Ridge().fit(dense(own.X), own.y).score(spare.X, spare.y)
        assert entry.gain == pytest.approx(pooled.score(spare.X, spare.y) - alone, abs=2e-3)


@pytest.mark.parametrize("class_weight", [None, "balanced", {"ill": 3}])
def test_both_ways_to_fit_alone_agree(paths, monkeypatch, class_weight):
    data = td.read_sites(paths, target="outcome", weight_column="age", test=paths[0])
    model = fitted(td.DualLogisticRegression(C=0.01, class_weight=class_weight), data)
    assert gain._fit_directly(model, model.coef_.size, data.training) is not None
    direct = td.gain_from_joining(model, data, seconds=60)
    monkeypatch.setattr(gain, "SMALL_MODEL", 0)
    assert td.gain_from_joining(model, data, seconds=60) == direct


def test_fits_alone_keep_to_their_budget_and_say_so(capsys, paths, monkeypatch):
    data = td.read_sites(paths, target="outcome")
    entries = td.gain_from_joining(fitted(td.DualLogisticRegression(), data), data, seconds=0)
    assert {(entry.alone_score, entry.alone_status) for entry in entries} == {(None, "cut_short")}
    monkeypatch.setattr(gain, "LEAST_STEPS", 0)
    out = run(capsys, "train", *paths, "--target", "outcome", "--max-rounds", 0, "--model", "svm")[1]
    assert (out.count("(cut short)"), "may be off" in out) == (3, True)


@pytest.mark.parametrize(
    ("options", "flags", "in_python", "in_shell"),
    [
        ({}, [], "with `target=`", "with --target:"),
        ({"target": -1, "concentration": 1}, ["--target=-1", "--concentration=1"], "split='dir", "--split dirichlet"),
        ({"target": -1, "n_agents": 7}, ["--target=-1", "--agents=7"], "leave out `n_agents=`", "leave out --agents"),
        ({"separator": "::"}, ["--separator=::"], "`separator=` is comma", "--separator is comma"),
    ],
)
def test_a_message_names_what_its_reader_can_type(capsys, paths, options, flags, in_python, in_shell):
    with pytest.raises(td.InputError, match=in_python) as caught:
        td.read_sites(paths, **options)
    err = run(capsys, "train", *paths, *flags)[2]
    assert (in_shell in err, "`" in err, " --" in str(caught.value)) == (True, False, False)

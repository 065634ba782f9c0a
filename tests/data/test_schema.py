"""Files agree on one schema, as scikit-learn would fit it to their pooled rows."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.preprocessing import StandardScaler

from tests.tables import dense, patients, preprocessing, read, write
from torchdual import InputError, split
from torchdual.data import limits
from torchdual.data.schema import Schema
from torchdual.data.splits import deal
from torchdual.network import Sites
from torchdual.network.settings import to_json

pytestmark = pytest.mark.filterwarnings("ignore::torchdual.DataWarning")

FRAME = patients(90)
INPUTS = FRAME.drop(columns="outcome")


def files(folder, *frames):
    return [write(folder / f"{number}.csv", frame.to_csv(index=False)) for number, frame in enumerate(frames)]


class Listener(Sites):
    """Keeps all that would travel between sites."""

    heard = ""

    def ask(self, question):
        self.heard += (words := to_json(question.words))
        return super().ask(replace(question, words=json.loads(words)))


@pytest.mark.parametrize("scale", [False, True])
def test_sites_get_the_features_of_the_pooled_rows(tmp_path, scale):
    frame = FRAME.sort_values(["outcome", "city"], ignore_index=True)
    frame.loc[:9, ["income", "smoker"]] = np.nan  # the first site has one class, one city, and two empty columns
    paths = files(tmp_path, frame[:10], frame.iloc[10:50, ::-1].rename(columns=str.upper))
    paths.append(write(tmp_path / "bare", frame[50:].to_csv(index=False, header=False, sep=";", decimal=",")))
    rows, inputs = read(*paths, scale=scale, sites=Listener()).training, frame.drop(columns="outcome")
    np.testing.assert_allclose(dense(rows.X), preprocessing(inputs, scale).transform(inputs), rtol=1e-12, atol=1e-14)
    assert (rows.y.tolist(), np.bincount(rows.agents).tolist()) == (frame.outcome.tolist(), [10, 40, 40])


def test_held_out_rows_do_not_shape_the_schema(tmp_path):
    data = read(*files(tmp_path, FRAME.assign(row=FRAME.index)), holdout=0.3)
    kept, held = (dense(rows.X)[:, -1].astype(int) for rows in (data.training, data.held_out))
    assert (len(held), sorted([*kept, *held])) == (27, list(range(90)))
    expected = preprocessing(INPUTS.iloc[kept]).transform(INPUTS.iloc[held])
    np.testing.assert_allclose(dense(data.held_out.X)[:, :-1], expected)


def test_ids_are_left_out_and_never_shared(tmp_path):
    frame, sites = (
        FRAME.assign(patient=[f"secret-{row // 2 * 2 if row < 20 else row}" for row in FRAME.index]),
        Listener(),
    )
    data = read(*files(tmp_path, frame[:45], frame[45:]), sites=sites)
    assert data.training.X.shape[1] == 7
    assert any("'patient'" in note and "id" in note for note in data.notes)
    assert "secret" not in sites.heard
    assert "paulo" in sites.heard
    assert str(frame.income[0]) not in sites.heard


def test_the_values_of_a_numeric_target_are_not_shared(tmp_path):
    sites = Listener()
    assert read(*files(tmp_path, INPUTS), target="income", sites=sites).schema.target.classes is None
    assert str(FRAME.income[0]) not in sites.heard


def test_categories_have_a_limit(tmp_path, monkeypatch):
    paths = files(tmp_path, FRAME)
    monkeypatch.setattr(limits, "CATEGORIES", 2)
    assert read(*paths).schema.feature_names == ["age", "income", "smoker=no", "smoker=yes"]
    declared = {"categorical": ("city,0",)}
    assert read(*paths, **declared).training.X.shape[1] == FRAME.age.nunique() + 6
    monkeypatch.setattr(limits, "DECLARED_CATEGORIES", 5)
    with pytest.raises(InputError, match="'age' has more than the limit of 5 categories"):
        read(*paths, **declared)


@pytest.mark.parametrize(
    ("other", "target", "message"),
    [
        (FRAME.drop(columns="city"), "outcome", "1.csv has no column 'city', which .*0.csv has.*`drop=`"),
        (FRAME.assign(bmi=1), "outcome", "0.csv has no column 'bmi'"),
        (FRAME.iloc[:, ::-1], "-1", "'outcome' in .*0.csv but 'age' in .*1.csv"),
        (FRAME.assign(smoker=1), "outcome", "'smoker' holds text in .*0.csv but numbers in .*1.csv"),
        (FRAME.assign(outcome=1), "outcome", "numbers in .*1.csv but words in .*0.csv"),
        (FRAME, "5", "has the columns 0 to 4"),
    ],
)
def test_files_that_disagree_are_both_named(tmp_path, other, target, message):
    with pytest.raises(InputError, match=message):
        read(*files(tmp_path, FRAME, other), target=target)


def test_a_dropped_column_need_not_be_everywhere(tmp_path):
    data = read(*files(tmp_path, FRAME, FRAME.assign(bmi=1)), drop=("BMI,city",))
    assert data.schema.feature_names == ["age", "income", "smoker=no", "smoker=yes"]


@pytest.mark.parametrize(
    ("values", "n_classes"),
    [
        (np.arange(300) % 2 + 0.5, 2),
        (np.repeat([3, 4, 5, 6], [2, 98, 190, 10]), 4),
        (np.arange(300) % 26, 26),
        (np.random.default_rng(0).poisson(9, 300), 0),
        (np.arange(300) % 3 / 2, 0),
        (np.arange(300) * 1000, 0),
    ],
)
def test_classes_are_told_from_quantities(tmp_path, values, n_classes):
    data = read(*files(tmp_path, pd.DataFrame({"a": np.arange(300), "outcome": values})))
    assert len(data.schema.target.classes or ()) == n_classes


def test_positive_and_missing_targets(tmp_path):
    path = write(tmp_path / "rows", "a,outcome\n1,0\n2,1.0\n3,?\n4,2\n")
    data = read(path, positive=("1", "2", "7"))
    assert (dense(data.training.X).ravel().tolist(), data.training.y.tolist()) == ([1, 2, 4], [0, 1, 1])
    assert "left out 1 row without a target" in data.notes[0]
    assert "no row has the `positive=` value 7" in data.notes
    with pytest.raises(InputError, match="is never 7"):
        read(path, positive=("7",))


@pytest.mark.parametrize("form", ["reversed", "no target", "no header", "neither", "one row"])
def test_a_saved_schema_is_replayed(tmp_path, form):
    saved = json.loads(json.dumps(read(*files(tmp_path, FRAME), scale=True).schema.to_json()))
    new = patients(1 if form == "one row" else 20, seed=1)
    new.loc[0, "city"] = "Atlantis"
    frame = {"reversed": new.iloc[:, ::-1].assign(note="x"), "no header": new}.get(form, new.iloc[:, :-1])
    path = write(tmp_path / "new", frame.to_csv(index=False, header=form in ("reversed", "no target")))
    sample = Schema.from_json(saved, "model").read(str(path))
    np.testing.assert_allclose(dense(sample.X), preprocessing(INPUTS, scale=True).transform(new), atol=1e-12)
    assert sample.y.tolist() == (new.outcome.tolist() if "outcome" in frame else [])
    assert "'city' has a category that training never saw in 1 row" in sample.notes[1]


def test_an_empty_last_column_does_not_shift_a_file_without_a_header(tmp_path):
    schema = read(write(tmp_path / "rows", "outcome,a,b\n0,1,10\n1,2,20\n")).schema
    assert schema.read(str(write(tmp_path / "new", "1,7,\n"))).X.tolist() == [[7, 15]]


def test_a_newer_schema_is_refused():
    with pytest.raises(InputError, match="format 4, newer"):
        Schema.from_json({"version": 4}, "model")


def test_libsvm_files_share_a_width_and_a_base(tmp_path):
    paths = write(tmp_path / "a", "1 1:1 2:2\n"), write(tmp_path / "b", "0 0:3\n1 3:4\n")
    expected = np.array([[0, 1, 2, 0], [3, 0, 0, 0], [0, 0, 0, 4]])
    assert np.array_equal(dense(read(*paths, target=None).training.X), expected)
    scaled = read(*paths, target=None, scale=True).training.X
    np.testing.assert_allclose(dense(scaled), StandardScaler(with_mean=False).fit_transform(expected))

    schema = read(write(tmp_path / "c", "1 1:1\n0 2:1\n"), target=None).schema
    assert dense(schema.read(str(write(tmp_path / "d", "1 2:5 9:1\n"))).X).tolist() == [[0, 5]]
    with pytest.raises(InputError, match="b, line 1 uses the index 0"):
        schema.read(str(paths[1]))


@pytest.mark.parametrize("concentration", [0.1, 1, 10])
def test_dirichlet_shares_have_the_distributions_variance(concentration):
    y, n = np.repeat(np.arange(200), 2000), 5
    owners = deal(y, n, "dirichlet", concentration=concentration)
    shares = np.bincount(y * n + owners, minlength=200 * n) / 2000
    assert shares.var() == pytest.approx((n - 1) / (n**2 * (n * concentration + 1)), rel=0.15)


def test_a_dirichlet_split_keeps_every_row_once():
    y = np.random.default_rng(0).normal(size=50)
    shards = split(y[:, None], y, 7, by="dirichlet", seed=3, concentration=0.05)
    assert sorted(np.concatenate([X[:, 0] for X, _ in shards])) == sorted(y)
    assert all(np.array_equal(X[:, 0], own) for X, own in shards)

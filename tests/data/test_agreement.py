"""Sites agree on a schema in few trips, hear of each other's faults, and say no more than they must."""

import json

import numpy as np
import pandas as pd
import pytest

import torchdual as td
from recipes.federation.setup import HOSPITALS, write_federation
from tests.federations import at_sites, succeeded
from tests.tables import dense, patients, write
from tests.threads import on_threads
from torchdual.data import limits
from torchdual.data.site_data import read_beside
from torchdual.network.dialogue import Question, asking

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchdual.DataWarning")]
NAMES = "a", "b", "c", "d"
FRAMES = [patients(60, seed) for seed in range(4)]
YES = FRAMES[0].outcome[0]
BINARY = {"target": "outcome", "positive": YES}
NUMBERS = {**BINARY, "drop": ["city", "smoker"]}


@pytest.fixture
def federation(tmp_path):
    return write_federation(tmp_path, NAMES)


def files(folder, frames=FRAMES, **options):
    return [write(folder / f"{k}.csv", frame.to_csv(index=False, **options)) for k, frame in enumerate(frames)]


def counted(sites, path, **options):
    before = sites.tally.trips
    return td.read_sites(path, **options), sites.tally.trips - before


def assert_pooled(outcomes, paths, trips, **options):
    alone = td.read_sites(paths, **options)
    X = np.concatenate([dense(data.training.X) for data, _ in outcomes])
    np.testing.assert_allclose(X, dense(alone.training.X), rtol=1e-12, atol=1e-12)
    assert np.concatenate([data.training.y for data, _ in outcomes]).tolist() == alone.training.y.tolist()
    assert {(data.n_rows, count) for data, count in outcomes} == {(alone.n_rows, trips)}


def test_the_four_hospitals_take_three_trips(federation, data_dir):
    paths = [data_dir / f"processed.{name}.data" for name in HOSPITALS]
    options = {"target": -1, "positive": [1, 2, 3, 4]}
    outcomes = succeeded(at_sites(federation, NAMES, lambda k, sites: counted(sites, paths[k], **options)))
    assert_pooled(outcomes, paths, 3, **options)


CASES = [
    (NUMBERS, 3),
    (BINARY, 3),
    ({**BINARY, "holdout": 0.2}, 3),
    ({"target": "age", "classify": False}, 3),
    ({**BINARY, "scale": True}, 4),
    ({"target": "outcome", "scale": True, "holdout": 0.2}, 4),
    ({"target": "city"}, 4),
]


def test_trips_in_a_federation(federation):
    paths = files(federation.parent)
    outcomes = at_sites(federation, NAMES, lambda k, sites: [counted(sites, paths[k], **case) for case, _ in CASES])
    for (options, trips), *results in zip(CASES, *succeeded(outcomes), strict=True):
        assert_pooled(results, paths, trips, **options)


@pytest.mark.parametrize("options", [case for case, _ in CASES])
def test_a_cluster_takes_three_trips(tmp_path, options):
    paths = files(tmp_path)
    assert_pooled(on_threads(4, lambda sites: counted(sites, paths, **options))[0], paths, 3, **options)


def test_sites_that_share_a_file_take_one_trip(tmp_path):
    path = files(tmp_path)[0]
    outcomes, _ = on_threads(2, lambda sites: counted(sites, path, target="outcome", test=path))
    assert [(len(data.training), trips) for data, trips in outcomes] == [(30, 1)] * 2


def test_trips_with_libsvm_files(federation):
    rows = [[f"{row % 2} {1 + row % 3}:{row} {4 + k}:1\n" for row in range(12)] for k in range(4)]
    paths = [write(federation.parent / str(k), "".join(own)) for k, own in enumerate(rows)]
    cases = [({"positive": 1}, 2), ({"positive": 1, "scale": True}, 3), ({"scale": True}, 4)]
    outcomes = at_sites(federation, NAMES, lambda k, sites: [counted(sites, paths[k], **case) for case, _ in cases])
    for (options, trips), *results in zip(cases, *succeeded(outcomes), strict=True):
        assert_pooled(results, paths, trips, **options)


def test_words_among_one_sites_numbers_cost_one_trip(federation):
    visits = [[0, 1, 2] * 20] * 3 + [[0, 1, "3+"] * 20]
    paths = files(federation.parent, [frame.assign(visits=own) for frame, own in zip(FRAMES, visits, strict=True)])
    outcomes = succeeded(at_sites(federation, NAMES, lambda k, sites: counted(sites, paths[k], **BINARY)))
    assert_pooled(outcomes, paths, 4, **BINARY)


@pytest.mark.sends("command: rank", "command: one")
def test_the_callers_dialogues_share_the_first_trip(federation):
    paths = files(federation.parent)

    def work(k, sites):
        before, own = sites.tally.trips, asking(Question({"command: rank": k}, {"command: one": 1}))
        data, (answer,) = read_beside(sites, [own], paths[k], test=paths[k], **BINARY)
        return answer.words["command: rank"], answer.sums["command: one"], len(data.test), sites.tally.trips - before

    assert succeeded(at_sites(federation, NAMES, work)) == [([0, 1, 2, 3], 4, 60, 3)] * 4


def errors_in_a_cluster(path, **options):
    def work(sites):
        with pytest.raises(td.InputError) as caught:
            td.read_sites(path, **options)
        return str(caught.value)

    return on_threads(4, work)[0]


def test_a_fault_in_a_held_out_row_ends_all_sites(tmp_path):
    paths = files(tmp_path, [frame.assign(row=frame.index) for frame in FRAMES])
    held = td.read_sites(paths, holdout=0.5, **NUMBERS).held_out
    rows = FRAMES[3].index.to_series().astype(float).replace(held.X[held.agents == 3][0, -1], 1e200)
    write(paths[3], FRAMES[3].assign(row=rows).to_csv(index=False))
    assert all(
        "site 3" in error and "too large" in error for error in errors_in_a_cluster(paths, holdout=0.5, **NUMBERS)
    )


def test_a_fault_in_one_test_file_ends_all_sites(tmp_path):
    (tmp_path / "test").mkdir()
    files(tmp_path / "test", [*FRAMES[:3], FRAMES[3].drop(columns="age")])
    errors = errors_in_a_cluster(files(tmp_path), test=tmp_path / "test/{rank}.csv", **BINARY)
    assert all("site 3" in error and "no column 'age'" in error for error in errors)


def test_a_model_too_large_for_one_site_ends_all_sites(tmp_path, monkeypatch):
    paths = [write(tmp_path / str(k), "0 1:1\n1 300000:1\n" * (5000 if k == 3 else 1)) for k in range(4)]
    monkeypatch.setattr(limits, "memory", lambda: 8 * limits.MODEL_COPIES * 300_001 + 1000)
    assert all("site 3" in error and "300,000 coefficients" in error for error in errors_in_a_cluster(paths))


def test_sites_that_disagree_on_a_kind_are_named(federation):
    for column, message in (("smoker", "text in site c but numbers in site d"), ("outcome", "numbers in site d but")):
        paths = files(federation.parent, [*FRAMES[:3], FRAMES[3].assign(**{column: 1})])
        errors = at_sites(federation, NAMES, lambda k, _, paths=paths: td.read_sites(paths[k], target="outcome"))
        assert all(message in str(error) for error in errors)


def logged(federation, paths, **options):
    """The outcome at each site, and the words that the first has sent."""
    log = federation.parent / "sent"
    outcomes = at_sites(federation, NAMES, lambda k, s: counted(s, paths[k], **options), {"a": {"log_sent": log}})
    return outcomes, [entry["text"] for entry in map(json.loads, log.read_text().splitlines()) if "text" in entry]


def test_only_layouts_and_names_travel_in_the_clear(federation):
    frames = [frame.assign(patient=[f"secret {row}" for row in frame.index]) for frame in FRAMES]
    outcomes, words = logged(federation, files(federation.parent, frames), target="outcome")
    assert succeeded(outcomes)
    assert "secret" not in json.dumps(words)
    assert {name for question in words for name in question if ":" in name} == {
        *("files: column names", "files: number of columns", "files: columns declared categorical"),
        *("libsvm: range of indices", "target: classes", "columns: categories"),
    }


def text(k):
    first = pd.DataFrame({"name": [f"Hilda {k}"], "ward": [f"isolation {k}"], "outcome": [f"died {k}"]})
    return pd.concat(
        [first, pd.DataFrame({"name": "x", "ward": ["east", "west"] * 10, "outcome": ["up", "down"] * 10})]
    )


@pytest.mark.parametrize("n_bare", [1, 4])
def test_a_first_row_of_data_is_never_sent_as_names(federation, n_bare):
    paths = [write(federation.parent / str(k), text(k).to_csv(index=False, header=k >= n_bare)) for k in range(4)]
    outcomes, words = logged(federation, paths, target=-1, positive="up")
    assert all(isinstance(error, td.InputError) for error in outcomes)
    assert "`header=False`" in str(outcomes[0])
    assert "Hilda" not in json.dumps(words)


def test_headers_in_doubt_confirm_each_other_in_one_trip(federation):
    paths, options = files(federation.parent, [text(0)[1:]] * 4), {"target": -1, "positive": "up"}
    assert_pooled(succeeded(logged(federation, paths, **options)[0]), paths, 4, **options)

"""The paper's recipes in quick mode, and their download cache against a server of the test's own."""

import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pandas as pd
import pytest
from PIL import Image
from sklearn.datasets import dump_svmlight_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchdual as td
from recipes.paper import datasets, ridge
from recipes.paper.__main__ import EXPERIMENTS, main
from tests.reference import classification


@pytest.fixture(autouse=True)
def site(tmp_path, monkeypatch):
    """An empty folder on loopback in place of the collection's site, and an empty cache."""
    folder = tmp_path / "site"
    folder.mkdir()
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(datasets, "SOURCE", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
        monkeypatch.delenv("TORCHDUAL_DATA", raising=False)
        yield folder
        server.shutdown()


def write_rows(path, rows):
    dump_svmlight_file(*classification(rows), str(path), zero_based=False)


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_quick_mode_writes_a_figure_tables_and_runs(name, tmp_path, monkeypatch):
    monkeypatch.setattr(datasets, "FILES", {"a9a": "a9a"})
    write_rows(tmp_path / "a9a", 60)
    assert main([name, "--quick", "--out", str(tmp_path), "--data", str(tmp_path)]) == 0
    folder = tmp_path / name
    summary = pd.read_csv(folder / "summary.csv")
    assert set(summary["graph"]) == {"ring", "Erdős–Rényi"}
    assert (summary["distance"][summary["method"].str.startswith("Algorithm")] < 1).all()
    assert (summary["reached"] == (summary["distance"] <= summary["target"])).all()
    with Image.open(folder / f"paper-{name}.png") as figure:
        assert len(figure.getcolors()) > 10
    events = sorted((folder / "tensorboard").rglob("events.*"))
    assert len(events) == len(summary)
    assert EventAccumulator(str(events[0])).Reload().Scalars("log10_distance")


def test_tuning_does_as_well_as_a_plain_grid():
    race = ridge.problem(td.Graph.ring(8), target=1e-6, budget=150)
    grid = [race.run(td.EXTRA, step=2.0**power) for power in range(-2, 5)]
    assert race.tune(td.EXTRA, 150).rounds[-1] <= min(trace.rounds[-1] for trace in grid if trace.reached)


def test_a_file_is_downloaded_once(site, monkeypatch):
    monkeypatch.setitem(datasets.ROWS, "a9a", 30)
    write_rows(site / "a9a", 30)
    assert datasets.load("a9a", None)[0].shape == (30, 5)
    (site / "a9a").unlink()
    assert datasets.load("a9a", None)[0].shape == (30, 5)


@pytest.mark.parametrize(("rows", "cause"), [(0, "404"), (30, "30 rows instead of 32,561")])
def test_a_failed_download_says_where_to_put_the_file(rows, cause, site, tmp_path, capsys):
    if rows:
        write_rows(site / "a9a", rows)
    assert main(["libsvm", "--out", str(tmp_path)]) == 2
    message = capsys.readouterr().err
    assert cause in message
    assert f"Put the file at {datasets.cache() / 'a9a'}" in message
    assert not list(datasets.cache().iterdir())

"""All that real sites send, counted at the transport, against the budgets and against ``run``."""

import gc
import json
import signal
import weakref
from types import SimpleNamespace

import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer

import torchdual as td
from recipes.federation.setup import HEART, HOSPITALS, write_federation
from tests.federations import at_sites, succeeded
from tests.reference import classification, logistic_gap, pooled_logistic
from tests.threads import on_threads
from torchdual.cli import train
from torchdual.cli.arguments import build_parser
from torchdual.federation.transport import Federated
from torchdual.training import roll_call

pytestmark = pytest.mark.slow

X, Y = classification(240)
NAMES = "a", "b", "c", "d"


@pytest.fixture
def wire(monkeypatch):
    """Counts the bytes that all sites send, and the times that the leaf ``a`` turns from sending to listening."""
    seen, swap = SimpleNamespace(trips=0, sizes=[], is_sending=False), Federated.swap

    def counting(self, outgoing, incoming):
        seen.sizes += map(len, outgoing.values())
        if self.identity.name == "a":
            seen.trips += bool(incoming) and seen.is_sending
            seen.is_sending = not incoming
        return swap(self, outgoing, incoming)

    monkeypatch.setattr(Federated, "swap", counting)
    return seen


@pytest.mark.parametrize(("flags", "most"), [([], 14), (["--summary"], 16)])
def test_the_four_hospitals_take_few_trips_and_report_all(tmp_path, data_dir, wire, capsys, flags, most):
    def work(k, sites):
        words = ["train", data_dir / f"processed.{HOSPITALS[k]}.data", *HEART, "--out", tmp_path / NAMES[k], "--json"]
        return train.run(build_parser().parse_args([*map(str, words), *flags, "--no-report"]), sites)

    assert succeeded(at_sites(write_federation(tmp_path, NAMES), NAMES, work)) == [0] * 4
    printed = capsys.readouterr().out.replace("\n", "")
    report, _ = json.JSONDecoder().raw_decode(printed)
    assert report["run"] == {"trips": wire.trips, "bytes": sum(wire.sizes)}
    assert wire.trips <= most
    assert sum(wire.sizes) <= 250_000
    assert report["left_out"] == []
    assert (report["summary"] is not None) == bool(flags)
    assert not list(tmp_path.glob("*/.site-*"))


FITS = {
    "default": lambda rows, y, folder: td.DualLogisticRegression().fit(rows, y),
    "unpenalised": lambda rows, y, folder: td.DualLogisticRegression(C=np.inf).fit(rows, y),
    "three classes": lambda rows, y, folder: td.DualLogisticRegression(C=np.inf).fit(rows, y + np.arange(60) % 2),
    "balanced": lambda rows, y, folder: td.DualLogisticRegression(class_weight="balanced").fit(rows, y),
    "centred": lambda rows, y, folder: td.DualRidge(alpha=0).fit(rows + 2000, y + 100.0),
    "poisson": lambda rows, y, folder: td.DualPoissonRegressor(alpha=0).fit(rows, y),
    "cox": lambda rows, y, folder: td.DualCoxRegressor().fit(rows[:, 1:], np.c_[rows[:, 0] + 9, y]),
    "checkpoints": lambda rows, y, folder: td.DualLogisticRegression().fit(
        rows, y, checkpoint_dir=folder, checkpoint_seconds=0, resume=True
    ),
}


def test_a_fit_takes_at_most_three_trips_beyond_its_steps(tmp_path, wire):
    def work(k, sites):
        found = {}
        for name, fit in FITS.items():
            before = wire.trips
            found[name] = fit(X[k::4], Y[k::4], tmp_path / NAMES[k]).result_, wire.trips - before
        return found

    first, *others = succeeded(at_sites(write_federation(tmp_path, NAMES), NAMES, work))
    for name, (result, trips) in first.items():
        assert result.converged
        assert (name, trips) == (name, result.run.trips)
        assert trips <= result.steps + 3, name
        assert all(theirs[name][0].run == result.run for theirs in others)


@pytest.mark.parametrize(
    "model",
    [
        td.DualLogisticRegression(graph="path"),
        td.DualLogisticRegression(graph="path", solver="admm"),
        td.DualLogisticRegression(graph="path", compression=True),
        td.DualLogisticRegressionCV(graph="path", Cs=2, cv=2),
    ],
    ids=["tree", "admm", "compressed", "folds"],
)
def test_run_has_every_byte_and_the_time_that_messages_take(model):
    def work(sites):
        return type(model)(**model.get_params()).fit(X[sites.rank :: 5], Y[sites.rank :: 5]).result_.run

    runs, log = on_threads(5, work, board=False)
    assert all(run == runs[0] for run in runs)
    assert runs[0].bytes == sum(message.length for message in log)
    assert abs(runs[0].trips - max(message.step for message in log) / 4) <= 1 + runs[0].trips / 10


def test_one_process_sends_nothing():
    assert td.DualRidge().fit(X, Y).result_.run == {"trips": 0, "bytes": 0}


@pytest.mark.filterwarnings("ignore::torchdual.ConvergenceWarning")
def test_a_signal_at_one_site_rides_on_the_next_sum(monkeypatch):
    class Signals(roll_call.StopSignals):
        def __enter__(self):
            self.received = signal.SIGTERM if td.network.current_sites().rank == 2 else None
            return self

    monkeypatch.setattr("torchdual.training.run.StopSignals", Signals)

    def work(sites):
        return td.fit(td.DualFGM(td.Logistic([(X[sites.rank :: 3], Y[sites.rank :: 3])], l2=0.01), "path"))

    assert {(result.status, result.steps) for result in on_threads(3, work)[0]} == {("interrupted", 1)}


@pytest.mark.parametrize(
    ("step", "checkpoint_seconds", "calls"),
    [(0.01, 60, [1, 9]), (0.3, 60, [1, 3, 5, 7, 9, 11]), (9.0, 60, range(1, 13)), (0.01, 0, range(1, 13))],
    ids=["fast", "slower", "slow", "a checkpoint at every step"],
)
def test_without_sums_a_roll_call_comes_about_every_second(monkeypatch, step, checkpoint_seconds, calls):
    clock, made = SimpleNamespace(now=0.0), []

    def carry(rider):
        made.append(number)
        rider.hear(rider.note())

    monkeypatch.setattr(roll_call, "time", SimpleNamespace(monotonic=lambda: clock.now))
    checkpoints = SimpleNamespace(seconds=checkpoint_seconds, is_due=False, has_failed=False, confirm=lambda _: None)
    caller = roll_call.RollCall(SimpleNamespace(n_sites=2, carry=carry), SimpleNamespace(received=None), checkpoints)
    for number in range(1, 13):  # noqa: B007
        clock.now += step
        caller.after_step()
    assert made == list(calls)


@pytest.mark.filterwarnings("ignore::torchdual.ConvergenceWarning")
@pytest.mark.parametrize("options", [{}, {"share_hessians": False}, {"compression": True}, {"solver": "admm"}])
def test_one_step_at_a_time_learns(options):
    model, gaps = td.DualLogisticRegression(max_iter=1, warm_start=True, **options), []
    for _ in range(8):
        assert model.fit(X, Y).result_.steps == 1
        gaps.append(logistic_gap(X, Y, 1, model.coef_, model.intercept_))
    assert gaps[0] < logistic_gap(X, Y, 1, 0 * model.coef_, 0 * model.intercept_)
    assert gaps[-1] < gaps[0] / 5


@pytest.mark.filterwarnings("ignore::torchdual.ConvergenceWarning")
def test_one_step_at_a_time_reaches_the_optimum_of_unscaled_rows():
    rows, y = load_breast_cancer(return_X_y=True)
    model = td.DualLogisticRegression(max_iter=1, warm_start=True)
    assert any(model.fit(rows, y).result_.converged for _ in range(15))
    np.testing.assert_allclose(model.coef_, pooled_logistic(rows, y).coef_, atol=1e-3)


@pytest.mark.filterwarnings("ignore::torchdual.ConvergenceWarning")
@pytest.mark.parametrize("steps", [1, 2, 3])
def test_a_budget_of_steps_gives_as_many_updates(steps):
    by_hand = td.Newton(td.Logistic(td.split(X, Y, 4), l2=1e-3), "ring")
    for _ in range(steps + 1):  # the first sum only evaluates the start
        by_hand.step()
    result = td.fit(td.Newton(td.Logistic(td.split(X, Y, 4), l2=1e-3), "ring"), max_steps=steps, tol=0)
    assert (result.steps, result.model.tolist()) == (steps, by_hand.objective.models[0].tolist())


@pytest.mark.parametrize(
    "build",
    [
        td.DualFGM,
        td.ADMM,
        td.NIDS,
        td.DualAscent,
        lambda *given: td.DualFGM(*given, mixing="gossip", compression=True),
        lambda *given: td.DualFGM(*given, curvature="low_rank"),
        lambda *given: td.paper.algorithm(7, *given, eps=1e-12),
    ],
)
def test_no_part_refers_back_to_its_optimizer(build):
    """So the rows and matrices are freed as soon as a fit is over, without waiting for the collector."""
    gc.disable()
    try:
        td.fit(optimizer := build(td.Logistic(td.split(X, Y, 4), l2=1.0, intercept=False), "ring"), tol=1e-3)
        references = [weakref.ref(part) for part in (optimizer, optimizer.objective)]
        del optimizer
        assert [reference() for reference in references] == [None, None]
    finally:
        gc.enable()

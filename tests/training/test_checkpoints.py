"""Checkpoints in one process.

``python -m tests.training.test_checkpoints`` writes the stored example of the current format.
"""

import errno
import os
import shutil
import signal
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import torchdual as td
from tests.reference import classification, logistic_gap, models_of, pooled_logistic
from torchdual import storage
from torchdual.training.checkpoints import FORMAT

X, Y = classification()
EXAMPLES = Path(__file__).parents[1] / "formats"


def objective_for(X=X, y=Y, l2=1 / 120):
    return td.Logistic(td.split(X, y, 4, by="label"), l2=l2)


def optimizer_for(graph="ring", **problem):
    """Gossip takes enough steps to be stopped anywhere."""
    return td.DualFGM(objective_for(**problem), graph, mixing="gossip")


def own_module():
    torch.manual_seed(0)
    loss = nn.MSELoss()
    return td.DualFGM(td.ModuleObjective(nn.Linear(5, 1), loss, td.split(X, 1.0 * Y[:, None], 4), l2=0.1), "ring")


METHODS = {
    "gossip": optimizer_for,
    "tree": lambda: td.DualFGM(objective_for(), "ring"),
    "centred tree": lambda: td.DualFGM(objective_for(X + 1e4), "ring"),
    "hurried gossip": lambda: td.DualFGM(objective_for(), "ring", mixing="gossip", faults=td.Faults(0.3, 0.2)),
    "rough tree": lambda: td.DualFGM(objective_for(), "ring", mixing="tree", curvature="diagonal"),
    "compressed tree": lambda: td.DualFGM(objective_for(), "ring", compression=True),
    "faulty and compressed": lambda: td.ADMM(objective_for(), "star", compression=True, faults=td.Faults(0.2, 0.2)),
    "ADMM": lambda: td.ADMM(objective_for(), "star"),
    "low rank": lambda: td.DualFGM(objective_for(), "ring", curvature="low_rank"),
    "NIDS": lambda: td.NIDS(objective_for(l2=0.1), "ring"),
    "module": own_module,
    "printed": lambda: td.paper.algorithm(7, td.Logistic(td.split(X, Y, 4), l2=0.1, intercept=False), "ring", eps=1e-6),
}


class Crash(Exception):
    pass


def crash():
    raise Crash


def at_step(optimizer, step, action):
    optimizer.register_step_post_hook(lambda *_: action() if optimizer.steps == step else None)
    return optimizer


def stop_short(optimizer, folder, **options):
    with pytest.warns(td.ConvergenceWarning):
        return td.fit(optimizer, checkpoint_dir=folder, **{"max_rounds": 15, **options})


def assert_same_run(result, expected):
    def timeless(run):
        return replace(run, seconds=0, model=None, history=[replace(record, seconds=0) for record in run.history])

    assert timeless(result) == timeless(expected)
    assert torch.equal(result.model, expected.model)


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=3)
@given(fraction=st.floats(0, 1))
def test_a_crash_at_any_step_changes_nothing(method, fraction):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", td.ConvergenceWarning)
        expected = td.fit(unbroken := METHODS[method](), max_rounds=30)
        doomed = at_step(METHODS[method](), max(1, round(fraction * expected.steps)), crash)
        with pytest.raises(Crash):
            td.fit(doomed, max_rounds=30, checkpoint_dir=folder, checkpoint_seconds=0)
        taken = []
        (resumed := METHODS[method]()).register_step_pre_hook(lambda *_: taken.append(resumed.steps))
        assert_same_run(td.fit(resumed, max_rounds=30, checkpoint_dir=folder, resume=True), expected)
    assert taken[0] == doomed.steps - 1
    assert torch.equal(resumed.objective.models, unbroken.objective.models)


@pytest.mark.parametrize("steps", [0, 1, 2])
def test_a_run_can_end_and_go_on_while_it_finds_out_that_columns_need_centring(tmp_path, steps):
    stopped = stop_short(METHODS["centred tree"](), tmp_path, max_steps=steps, max_rounds=None)
    assert (stopped.status, stopped.steps) == ("max_rounds", steps)
    resumed = METHODS["centred tree"]()
    assert td.fit(resumed, checkpoint_dir=tmp_path, resume=True).converged
    weights, intercepts = models_of(resumed.objective)
    assert logistic_gap(X, Y, 1, weights, intercepts + 1e4 * weights.sum(-1)) <= 1e-8


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_the_step_that_it_ends(tmp_path, number):
    stopped = stop_short(at_step(optimizer_for(), 7, lambda: signal.raise_signal(number)), tmp_path, max_rounds=None)
    assert (stopped.status, [path.name for path in tmp_path.glob("site*")]) == (
        "interrupted",
        ["site0-step000000007.safetensors"],
    )
    assert_same_run(td.fit(optimizer_for(), checkpoint_dir=tmp_path, resume=True), td.fit(optimizer_for()))


def test_a_finished_run_resumes_to_itself_or_to_a_tighter_tolerance(tmp_path):
    first = td.fit(optimizer_for(), tol=1e-3, checkpoint_dir=tmp_path)
    again = at_step(optimizer_for(), 1, crash)
    assert_same_run(td.fit(again, tol=1e-3, checkpoint_dir=tmp_path, resume=True), first)
    assert td.fit(again, tol=1e-10, checkpoint_dir=tmp_path, resume=True).converged
    assert logistic_gap(X, Y, 1, *models_of(again.objective)) <= 1e-10


def test_an_estimator_resumes(tmp_path):
    with pytest.warns(td.ConvergenceWarning):
        td.DualLogisticRegression(max_rounds=10).fit(X, Y, checkpoint_dir=tmp_path)
    model = td.DualLogisticRegression().fit(X, Y, checkpoint_dir=tmp_path, resume=True)
    assert_same_run(model.result_, td.DualLogisticRegression().fit(X, Y).result_)
    np.testing.assert_allclose(model.coef_, pooled_logistic(X, Y).coef_, atol=1e-7)


def test_curves_go_on_without_stale_points(tmp_path):
    stop_short(optimizer_for(), tmp_path, log_dir=tmp_path, check_every=1, max_rounds=10)
    options = {"checkpoint_dir": tmp_path, "log_dir": tmp_path, "resume": True}
    with pytest.raises(Crash):  # logs steps that no checkpoint holds
        td.fit(at_step(optimizer_for(), 20, crash), check_every=1, **options)
    result = td.fit(optimizer_for(), check_every=5, **options)
    points = EventAccumulator(str(tmp_path)).Reload().Scalars("cost/rounds")
    assert [point.step for point in points] == [record.total_rounds for record in result.history]


def nudged(row, column):
    other = X.copy()
    other[row, column] += 1e-6
    return other


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (lambda: optimizer_for(X=nudged(np.flatnonzero(Y)[-1], 2)), "the data of agent 3 differ"),
        (lambda: optimizer_for(X=X[1:], y=Y[1:]), "rows is 120 there and 119 here"),
        (lambda: optimizer_for("path"), "graph is '"),
        (lambda: optimizer_for(l2=0.5), r"l2 is 0\.0083+ there and 0\.5 here"),
        (lambda: td.ADMM(objective_for(), "ring"), "method is 'DualFGM' there and 'ADMM' here"),
    ],
)
def test_the_checkpoint_of_another_problem_is_refused_and_kept(tmp_path, other, words):
    stop_short(optimizer_for(), tmp_path)
    with pytest.raises(td.InputError, match=words):
        td.fit(other(), checkpoint_dir=tmp_path, resume=True)
    assert len(list(tmp_path.glob("*.safetensors"))) == 1


@pytest.mark.parametrize("damage", [lambda b: b[:-9], lambda b: b[:-9] + bytes([b[-9] ^ 1]) + b[-8:], lambda b: b""])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(tmp_path, damage):
    stop_short(optimizer_for(), tmp_path, checkpoint_seconds=0)
    _, newest = sorted(tmp_path.glob("*.safetensors"))
    newest.write_bytes(damage(newest.read_bytes()))
    with pytest.warns(UserWarning, match=f"{newest.name} is damaged"):
        result = td.fit(at_step(optimizer_for(), 1, crash), checkpoint_dir=tmp_path, resume=True)
    assert_same_run(result, td.fit(optimizer_for()))
    for path in tmp_path.glob("*.safetensors"):
        path.write_bytes(damage(path.read_bytes()))
    with pytest.warns(UserWarning, match="damaged"), pytest.raises(td.InputError, match="every checkpoint in"):
        td.fit(optimizer_for(), checkpoint_dir=tmp_path, resume=True)


def test_a_full_disk_costs_neither_the_run_nor_the_last_checkpoint(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    stop_short(optimizer := optimizer_for(), tmp_path)
    before = set(tmp_path.glob("*site0-*"))
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(UserWarning, match="could not write a checkpoint.*No space"):
        assert td.fit(optimizer, checkpoint_dir=tmp_path).converged
    assert set(tmp_path.glob("*site0-*")) == before


def test_a_folder_serves_one_run(tmp_path):
    def intrude(*_):
        with pytest.raises(td.InputError, match="another run is using"):
            td.fit(optimizer_for(), checkpoint_dir=tmp_path, resume=True)
        return True

    assert stop_short(owner := optimizer_for(), tmp_path, callbacks=[intrude], log_dir=tmp_path).status == "stopped"
    with pytest.raises(td.InputError, match="checkpoints of an earlier run"):
        td.fit(optimizer_for(), checkpoint_dir=tmp_path)
    assert td.fit(owner, checkpoint_dir=tmp_path).converged
    with pytest.raises(td.InputError, match="needs checkpoint_dir"):
        td.fit(optimizer_for(), resume=True)


def test_a_newer_format_is_refused(tmp_path):
    storage.write(tmp_path / "site0-step1.safetensors", "checkpoint", FORMAT + 1, {}, {})
    with pytest.raises(td.InputError, match="upgrade"):
        td.fit(optimizer_for(), checkpoint_dir=tmp_path, resume=True)


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_every_format_still_resumes(tmp_path, version):
    shutil.copy(EXAMPLES / f"checkpoint-{version}.safetensors", tmp_path / "site0-step000000008.safetensors")
    optimizer = at_step(td.DualFGM(objective_for(), "ring"), 8, crash)
    result = td.fit(optimizer, checkpoint_dir=tmp_path, resume=True)
    assert (result.status, result.mixing) == ("converged", "gossip")
    assert logistic_gap(X, Y, 1, *models_of(optimizer.objective)) <= 1e-8


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        stop_short(at_step(optimizer_for(), 8, lambda: signal.raise_signal(signal.SIGTERM)), scratch, max_rounds=None)
        shutil.copy(next(Path(scratch).glob("*.safetensors")), EXAMPLES / f"checkpoint-{FORMAT}.safetensors")

"""``torchdual train`` on several processes, and what it does when one of them is lost."""

import json
import os
import random
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
from sklearn.datasets import dump_svmlight_file

import torchdual as td
from recipes.hosts.kill_workers import running, saved_step
from tests.processes import PATIENCE, Command, linux_only, run, until
from tests.reference import classification, pooled_logistic

pytestmark = [pytest.mark.slow, linux_only]
X, Y = classification()
MANY_STEPS = "--mixing", "gossip"


@pytest.fixture(scope="module")
def words(tmp_path_factory):
    rows = tmp_path_factory.mktemp("data") / "rows"
    dump_svmlight_file(X, Y, str(rows), zero_based=False)
    return "train", str(rows), "--agents", "9", "--split", "label", "--json", "--no-report", *MANY_STEPS


@pytest.fixture(scope="module")
def assert_unbroken(words, tmp_path_factory):
    """Checks that a folder holds the model of the run in one process."""
    folder = tmp_path_factory.mktemp("unbroken")
    assert run(*words, "--out", folder)[0] == 0
    expected = td.load(folder)
    np.testing.assert_allclose(expected.coef_, pooled_logistic(X, Y).coef_, atol=1e-7)

    def check(other):
        model = td.load(other)
        assert model.result_.rounds == expected.result_.rounds
        for name in ("coef_", "agent_coef_"):
            np.testing.assert_allclose(getattr(model, name), getattr(expected, name), rtol=0, atol=1e-9)

    return check


def on_three(words, folder, *flags):
    return Command(*words, "--workers", 3, "--out", folder, "--checkpoint-seconds", 0, *flags)


def resume(words, folder):
    code, out, err = run(*words, "--workers", 3, "--out", folder, "--resume")
    assert (code, json.loads(out)["status"]) == (0, "converged")
    return err


@pytest.mark.parametrize("seed", range(4))
def test_a_killed_worker_ends_the_others_and_the_run_resumes(words, assert_unbroken, tmp_path, seed):
    rng = random.Random(seed)
    rank, step = rng.randrange(3), rng.randrange(30) * bool(seed)
    with on_three(words, tmp_path) as command:
        workers = command.workers(3)
        until(lambda: saved_step(tmp_path) >= step)
        if seed % 2:
            until(lambda: any(tmp_path.glob(f"checkpoints/.site{rank}-*.partial")), pause=0)
        workers[rank].kill()
        code, out, err = command.finish()
        assert (code, out, any(map(running, workers))) == (1, "", False)
    assert err.startswith(f"torchdual: failed: site {rank} died of SIGKILL")
    assert ("resuming at round" in resume(words, tmp_path)) or step <= 1
    assert_unbroken(tmp_path)
    assert not any(tmp_path.glob("checkpoints/*.partial"))


def test_a_frozen_worker_is_named_and_removed_and_all_listen_on_loopback_only(words, tmp_path):
    with on_three(words, tmp_path, "--timeout", 3) as command:
        workers = command.workers(3)
        until(lambda: saved_step(tmp_path))
        workers[1].suspend()
        family = *workers, workers[0].parent()
        addresses = {link.laddr.ip for process in family for link in process.net_connections()}
        code, _, err = command.finish()
        assert (code, any(map(running, workers))) == (1, False)
    assert err.startswith("torchdual: failed: site 1 stopped answering")
    assert addresses in ({"127.0.0.1"}, {"::1"})


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_the_job_stops_it_in_good_order(words, assert_unbroken, tmp_path, number):
    with on_three(words, tmp_path) as command:
        until(lambda: saved_step(tmp_path))
        os.killpg(command.process.pid, number)
        code, out, err = command.finish()
    assert (code, json.loads(out)["status"], err.count("\n")) == (3, "interrupted", 1)
    assert json.loads(out)["advice"].startswith(signal.Signals(number).name)
    assert f"resuming at round {json.loads(out)['rounds']}\n" in resume(words, tmp_path)
    assert_unbroken(tmp_path)


def test_a_signal_ends_workers_that_are_still_reading(tmp_path):
    os.mkfifo(tmp_path / "endless")
    with Command("train", tmp_path / "endless", "--workers", 2, "--out", tmp_path / "run") as command:
        workers = command.workers(2)
        until((tmp_path / "run").exists)
        os.killpg(command.process.pid, signal.SIGINT)
        assert (*command.finish(), any(map(running, workers))) == (3, "", "torchdual: interrupted\n", False)


def test_workers_do_not_outlive_their_launcher(words, tmp_path):
    with on_three(words, tmp_path, "--agents", 100, "--graph", "path") as command:
        workers = command.workers(3)
        until(lambda: saved_step(tmp_path))
        command.process.kill()
        until(lambda: not any(map(running, workers)))
    assert td.load(tmp_path).result_.status == "interrupted"


def test_a_run_keeps_out_of_another_runs_folder(words, tmp_path):
    assert run(*words, "--out", tmp_path, "--max-rounds", 5)[0] == 3
    before = (tmp_path / "model.safetensors").read_bytes()
    for flags, reason in [
        (["--workers", 2], "already holds a run"),
        (["--workers", 2, "--resume"], "processes is 1 there and 2 here"),
        (["--resume", "-C", 2], "l2 is"),
    ]:
        code, out, err = run(*words, "--out", tmp_path, *flags)
        assert (code, out, err.count("\n")) == (2, "", 1)
        assert reason in err
    next(tmp_path.glob("checkpoints/*.safetensors")).unlink()
    assert "no checkpoint to resume" in run(*words, "--out", tmp_path, "--resume")[2]
    assert (tmp_path / "model.safetensors").read_bytes() == before


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        (["--workers", 0], "--workers must be"),
        (["--workers", 3, "--agents", 2], "3 processes need at least as many agents"),
        (["--timeout", "nan"], "--timeout must be"),
        (["--resume"], "give --out"),
        (["--checkpoint-seconds", -1], "--checkpoint-seconds must be"),
    ],
)
def test_bad_flags_get_one_line(words, flags, reason):
    code, out, err = run(*words, *flags)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert reason in err


def test_the_real_command_starts_workers(words, assert_unbroken, tmp_path):
    command = [sys.executable, "-m", "torchdual", *words, "--workers", "2", "--out", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert (done.returncode, json.loads(done.stdout)["status"], done.stderr) == (0, "converged", "")
    assert_unbroken(tmp_path)


def test_torchrun_heals_a_run(words, assert_unbroken, tmp_path):
    meeting = "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"
    command = [sys.executable, "-m", "torch.distributed.run", *meeting, "--nproc-per-node=2", "--max-restarts=1"]
    command += ["-m", "torchdual", *words, "--out", tmp_path, "--resume", "--checkpoint-seconds", "0"]
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo"}
    with psutil.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as agent:
        try:
            until(lambda: saved_step(tmp_path) > 3)
            agent.children()[-1].kill()
            err = agent.communicate(timeout=PATIENCE)[1]
        finally:
            if agent.poll() is None:
                agent.terminate()
    assert (agent.returncode, "resuming at round" in err) == (0, True)
    assert_unbroken(tmp_path)


@pytest.mark.parametrize("flag", ["--graph", "--test", "--out"])
def test_a_bad_path_at_one_site_ends_all_with_its_cause(words, tmp_path, flag):
    if flag == "--out":
        (tmp_path / "path1.edges").touch()
    else:
        star = "".join(f"0 {leaf}\n" for leaf in range(1, 9))
        (tmp_path / "path0.edges").write_text(star if flag == "--graph" else "0 1:1\n")
    code, out, err = run(*words, "--workers", 2, flag, tmp_path / "path{rank}.edges")
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("torchdual: error: site 1: ")
    assert "path1.edges" in err

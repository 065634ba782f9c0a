"""What ``torchdual train`` says when a site is lost before the sites have connected."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch.distributed as dist

from tests.processes import linux_only, run
from torchdual.errors import PeerError
from torchdual.network import gloo
from torchdual.network.joining import join

pytestmark = [pytest.mark.slow, linux_only]


@pytest.fixture
def words(tmp_path):
    (tmp_path / "rows").write_text("1 1:1\n-1 1:-1\n1 1:-0.5\n-1 1:0.2\n" * 3)
    return "train", tmp_path / "rows", "--agents", 3, "--workers", 3, "--json", "--no-report"


def log_while_connecting(victim):
    """As gloo does: it writes to the descriptor, and raises if a site has died."""
    connect = dist.init_process_group

    def noisy(*arguments, rank, **keywords):
        os.write(2, f"native log of {rank}\n".encode())
        if rank == victim:
            signal.raise_signal(signal.SIGKILL)
        if victim is not None:
            raise RuntimeError("Connection refused")
        connect(*arguments, rank=rank, **keywords)

    dist.init_process_group = noisy


def test_a_death_while_connecting_shows_the_last_words_and_not_the_others_retries(words):
    code, out, err = run(*words, prepare=partial(log_while_connecting, 1))
    assert (code, out) == (1, "")
    assert err.startswith("native log of 1\ntorchdual: failed: site 1 died of SIGKILL")
    assert err.count("\n") == 2


def test_logs_of_a_connection_that_succeeds_are_passed_on(words):
    code, _, err = run(*words, prepare=partial(log_while_connecting, None))
    assert (code, sorted(err.splitlines())) == (0, [f"native log of {rank}" for rank in range(3)])


@pytest.mark.parametrize("absent", [0, 2])
def test_every_site_names_the_one_that_did_not_start(tmp_path, monkeypatch, absent):
    monkeypatch.setattr(gloo, "SLOWEST_START", 0.0)
    stores = {rank: dist.FileStore(str(tmp_path / "store"), 3) for rank in range(3) if rank != absent}
    with ThreadPoolExecutor(len(stores)) as pool:
        for site in [pool.submit(join, store, rank, 3, 2.0) for rank, store in stores.items()]:
            with pytest.raises(PeerError, match=f"^site {absent} did not join the run within 2 s$"):
                site.result()

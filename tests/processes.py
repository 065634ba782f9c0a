"""Real processes for tests. They are forked from one server that has done the slow imports."""

import contextlib
import multiprocessing
import os
import pickle
import sys
import tempfile
import time
import warnings
from pathlib import Path

import psutil
import pytest
import torch
import torch.distributed as dist

from torchdual.cli import main, workers

PATIENCE = 120
CONTEXT = multiprocessing.get_context("forkserver")
ALSO_SLOW = (
    "torch.utils.tensorboard",
    "networkx",
    "sklearn.datasets",
    "tests.reference",
)
CONTEXT.set_forkserver_preload([__name__, *workers.SLOW_IMPORTS, *ALSO_SLOW])

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's loopback interface and signals")


def _site(rank, size, folder, function, arguments):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    dist.init_process_group("gloo", store=dist.FileStore(str(folder / "store"), size), rank=rank, world_size=size)
    try:
        outcome = function(rank, *arguments)
    except Exception as error:
        outcome = error
    (folder / str(rank)).write_bytes(pickle.dumps(outcome))
    dist.destroy_process_group()
    sys.modules["atexit"]._run_exitfuncs()  # as at the end of a script; a forked process skips them


def on_sites(size, function, *arguments, lost=()):
    """What ``function(rank, *arguments)`` returned or raised at each site of a process group, but the ``lost`` ones."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        sites = [CONTEXT.Process(target=_site, args=(rank, size, folder, function, arguments)) for rank in range(size)]
        kept = [rank for rank in range(size) if rank not in lost]
        for site in sites:
            site.start()
        try:
            until(lambda: not any(sites[rank].is_alive() for rank in kept))
            assert [sites[rank].exitcode for rank in kept] == [0] * len(kept)
        finally:
            for site in sites:
                site.kill()
        return [pickle.loads((folder / str(rank)).read_bytes()) for rank in kept]


def until(condition, pause=0.01):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(pause)


def _command(words, folder, prepare=None):
    os.setsid()
    for number, name in ((1, "out"), (2, "err")):
        os.dup2(os.open(folder / name, os.O_WRONLY | os.O_CREAT | os.O_APPEND), number)
    torch.set_num_threads(1)
    workers._may_fork = lambda: True  # torch is imported here, but has not computed yet
    if prepare:
        prepare()
    sys.exit(main(words))


class Command:
    """``torchdual`` with these words, as a job of its own. ``prepare`` is called in that job first."""

    def __init__(self, *words, prepare=None):
        self.words, self.seen, self.prepare = [str(word) for word in words], [], prepare

    def __enter__(self):
        self.folder = tempfile.TemporaryDirectory()
        self.process = CONTEXT.Process(target=_command, args=(self.words, Path(self.folder.name), self.prepare))
        self.process.start()
        return self

    def workers(self, count):
        launcher = psutil.Process(self.process.pid)
        until(lambda: len(launcher.children()) == count)
        self.seen = sorted(launcher.children(), key=lambda worker: worker.pid)
        return self.seen

    def finish(self):
        """The exit code, standard output and standard error."""
        self.process.join(PATIENCE)
        return self.process.exitcode, *(Path(self.folder.name, name).read_text() for name in ("out", "err"))

    def __exit__(self, *exception):
        for process in (self.process, *self.seen):
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        self.folder.cleanup()


def run(*words, prepare=None):
    with Command(*words, prepare=prepare) as command:
        return command.finish()

"""``--workers``: start the sites on this machine, reachable on loopback only, and leave none behind."""

import importlib
import json
import multiprocessing
import os
import signal
import socket
import sys
import tempfile
import threading
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

from torchdual.cli.failures import Outcome, attempt
from torchdual.cli.output import BAD_INPUT, CONVERGED, FAILURE, STOPPED_SHORT
from torchdual.errors import InputError, PeerError

GRACE = 5.0
"""Seconds that workers get to end by themselves once the run has failed."""
LAST_CHECKPOINT = 10.0
"""Seconds that they get to write a checkpoint once their launcher is gone."""
CTRL_C = getattr(signal, "SIGUSR1", signal.SIGTERM)
"""How the launcher passes Ctrl-C on. Workers ignore the terminal's own, or one press would count twice."""
SLOW_IMPORTS = ("torchdual.cli.site", "torchdual.estimators")


def launch(arguments: Namespace) -> Outcome:
    fork = _may_fork()
    context: Any = multiprocessing.get_context("fork" if fork else "spawn")
    for module in SLOW_IMPORTS if fork else ():
        importlib.import_module(module)
    # The sites meet in a private folder, because a TCP store would listen on every interface.
    with tempfile.TemporaryDirectory(prefix="torchdual-") as folder:
        workers: list[Any] = []
        try:
            for rank in range(arguments.workers):
                worker = context.Process(target=_work, args=(arguments, rank, Path(folder), os.getpid()))
                worker.start()
                workers.append(worker)
            interrupted = _supervise(workers)
            codes = [worker.exitcode for worker in workers]
        finally:
            for worker in workers:
                worker.kill()
                worker.join()
        return _sum_up(codes, Path(folder), interrupted)


def _may_fork() -> bool:
    """Forked workers share the time and memory that the imports take. That is safe until torch starts threads."""
    return sys.platform == "linux" and "torch" not in sys.modules


def _supervise(workers: list[Any]) -> bool:
    """Wait until all have ended, or one has failed and the grace is over. Returns whether a signal was passed on."""
    from torchdual.training.signals import StopSignals

    deadline, passed_on = float("inf"), False
    with StopSignals() as signals:
        while (alive := [worker for worker in workers if worker.is_alive()]) and time.monotonic() < deadline:
            if signals.received and not passed_on:
                passed_on = True
                for worker in alive:
                    with suppress(ProcessLookupError):
                        os.kill(worker.pid, CTRL_C if signals.received == signal.SIGINT else signal.SIGTERM)
            if any(worker.exitcode not in (None, CONVERGED, STOPPED_SHORT) for worker in workers):
                deadline = min(deadline, time.monotonic() + GRACE)
            wait([worker.sentinel for worker in alive], 0.1)
    return passed_on


def _sum_up(codes: list[int | None], folder: Path, interrupted: bool) -> Outcome:
    """One outcome for all: the first cause, not each worker's report of its effect."""
    reports = [tuple(json.loads(path.read_text())) for path in sorted(folder.glob("outcome-*.json"))]
    if interrupted and {-signal.SIGTERM, -CTRL_C} & {*codes}:
        return STOPPED_SHORT, "interrupted"
    for rank, code in enumerate(codes):
        if code is not None and code < 0:
            _release(folder / f"log-{rank}")
            hint = "; was the machine out of memory?" if code == -signal.SIGKILL else ""
            return FAILURE, f"failed: site {rank} died of {signal.Signals(-code).name}{hint}"
    if reports:
        # A site that has left explains itself. The others can only say that it has left.
        return max(reports, key=lambda report: (report[0] == BAD_INPUT, not report[2]))[:2]
    return (codes[0] or CONVERGED if len(set(codes)) == 1 else FAILURE), None


def _work(arguments: Namespace, rank: int, folder: Path, launcher: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the launcher passes Ctrl-C on
    threading.Thread(target=_end_with, args=(launcher,), daemon=True).start()
    import torch
    import torch.distributed as dist

    from torchdual.cli.site import train_at_site
    from torchdual.network.joining import join
    from torchdual.training.signals import StopSignals

    StopSignals.stands_for_ctrl_c = CTRL_C
    for number in (signal.SIGTERM, CTRL_C):
        signal.signal(number, _end_unless_trained)
    second_hand = False

    def work() -> Outcome:
        nonlocal second_hand
        os.environ["GLOO_SOCKET_IFNAME"] = _loopback()
        torch.set_num_threads(max(1, torch.get_num_threads() // arguments.workers))
        store = dist.FileStore(str(folder / "store"), arguments.workers)
        try:
            with _held_back(folder / f"log-{rank}"):
                sites = join(store, rank, arguments.workers, arguments.timeout)
            return train_at_site(arguments, sites)
        except PeerError:
            second_hand = True
            raise

    code, message = attempt(work)
    if message:
        draft = folder / f"draft-{rank}"
        draft.write_text(json.dumps([code, message, second_hand]))
        draft.replace(folder / f"outcome-{rank}.json")
    sys.exit(code)


@contextmanager
def _held_back(log: Path) -> Iterator[None]:
    """Keep standard error in ``log``, and pass it on only if the block succeeds.

    Gloo logs every try to reach a dead site, at a level that cannot be turned off, and that would bury the cause.
    """
    original = os.dup(2)
    try:
        with log.open("wb") as file:
            os.dup2(file.fileno(), 2)
        yield
    finally:
        os.dup2(original, 2)
        os.close(original)
    _release(log)


def _release(log: Path) -> None:
    if log.exists():
        sys.stderr.write(log.read_text(errors="replace"))
        log.unlink()


def _end_unless_trained(number: int, frame: Any) -> None:
    """A signal outside training. The run may have stopped for another site's copy, and must yet save its model."""
    from torchdual.training.signals import StopSignals

    if StopSignals.last_user != os.getpid():
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)


def _loopback() -> str:
    for _, name in socket.if_nameindex():
        if name in ("lo", "lo0"):
            return name
    raise InputError("--workers needs a loopback interface named lo or lo0: use torchrun on this system")


def _end_with(launcher: int) -> None:
    while os.getppid() == launcher:
        time.sleep(0.25)
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(LAST_CHECKPOINT)
    os._exit(FAILURE)

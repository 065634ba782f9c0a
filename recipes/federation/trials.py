"""Cut a link for ten seconds, or kill a site and resume it, at random moments of the four hospitals' run."""

import argparse
import contextlib
import os
import random
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from multiprocessing import connection
from multiprocessing.process import BaseProcess
from pathlib import Path

import numpy as np

import torchdual as td
from recipes.federation import setup
from recipes.federation.relay import Relay
from recipes.federation.setup import HOSPITALS
from torchdual import cli

CUT_SECONDS, PATIENCE = 10, 120
ONE_POLL = threading.Lock()
"""Starting a process polls all others. Of two threads that poll one as it ends, the second reads the exit code 255."""


def _train(log: Path, *words: object) -> None:
    with log.open("a") as out, contextlib.redirect_stdout(out), contextlib.redirect_stderr(out):
        code = cli.main(["train", *map(str, words)])
    sys.exit(code)


class Run:
    """The hospitals on a path. All that reaches the two in the middle passes a relay."""

    def __init__(self, folder: Path, files: list[Path]) -> None:
        self.folder, self.files = Path(tempfile.mkdtemp(dir=folder)), dict(zip(HOSPITALS, files, strict=True))
        self.ports = dict(zip(HOSPITALS[1:-1], setup.free_addresses(2), strict=True))
        self.relays = [Relay(port) for port in self.ports.values()]
        addresses = {site: relay.address for site, relay in zip(self.ports, self.relays, strict=True)}
        self.federation = setup.write_federation(self.folder, HOSPITALS, addresses=addresses)
        self.sites: dict[str, BaseProcess] = {}

    @property
    def bytes_passed(self) -> int:
        return sum(len(relay.capture) for relay in self.relays)

    def start(self, site: str, *flags: str) -> None:
        words = [*setup.identity_flags(self.federation, site), "--checkpoint-seconds=0", "--timeout=60", *flags]
        words += [f"--out={self.folder / site}", *([f"--listen={self.ports[site]}"] if site in self.ports else [])]
        with ONE_POLL:
            self.sites[site] = setup.fork(_train, self.folder / f"{site}.log", self.files[site], *setup.HEART, *words)

    def wait(self, site: str) -> int | None:
        """The site's exit code, or None if it takes too long."""
        connection.wait([self.sites[site].sentinel], PATIENCE)
        with ONE_POLL:
            return self.sites[site].exitcode

    def finish(self) -> np.ndarray:
        """Every site's model, or NaN after a failure."""
        codes = {site: self.wait(site) for site in self.sites}
        for relay in self.relays:
            relay.close()
        if failed := [site for site, code in codes.items() if code != 0]:
            for site in failed:
                print(f"{site} ended with {codes[site]}: {(self.folder / f'{site}.log').read_text()[-400:]}")
            return np.full(1, np.nan)
        return np.array([td.load(self.folder / site).result_.model.numpy() for site in HOSPITALS])


def disturb(run: Run, kind: str, rng: random.Random, whole: int) -> tuple[str, np.ndarray]:
    moment, victim, relay = rng.uniform(0.01, 0.98), rng.choice(HOSPITALS), rng.choice(run.relays)
    silently, once, happened = rng.random() < 0.5, threading.Lock(), threading.Event()

    def watch() -> None:
        if run.bytes_passed >= moment * whole and victim in run.sites and once.acquire(blocking=False):
            if kind == "cut":
                relay.cut(CUT_SECONDS, silently=silently)
            else:
                run.sites[victim].kill()
            happened.set()

    for each in run.relays:
        each.watch = watch
    for site in HOSPITALS:
        run.start(site)
    if not happened.wait(PATIENCE):
        return "nothing happened", np.full(1, np.nan)
    if kind == "kill":
        run.wait(victim)
        run.start(victim, "--resume")
    what = victim if kind == "kill" else "silently" if silently else "with a reset"
    return f"{kind} {what} after {moment:.0%} of the bytes", run.finish()


def main() -> int:
    parser = argparse.ArgumentParser("python -m recipes.federation.trials", description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("TORCHDUAL_DATA", "."))
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    arguments, failures = parser.parse_args(), 0
    files = setup.hospital_files(arguments.data)
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor(4) as pool:
        unbroken = Run(Path(name), files)
        for site in HOSPITALS:
            unbroken.start(site)
        expected = unbroken.finish()

        def trial(kind: str, number: int) -> bool:
            rng = random.Random(f"{arguments.seed} {kind} {number}")
            story, models = disturb(Run(Path(name), files), kind, rng, unbroken.bytes_passed)
            print(f"{story}: {(error := np.abs(models - expected).max()):g} from the unbroken run", flush=True)
            return bool(error == 0)

        for kind in ("cut", "kill"):
            passed = sum(pool.map(trial, [kind] * arguments.trials, range(arguments.trials)))
            print(f"{kind}: {passed} of {arguments.trials} gave the unbroken run's model, bit for bit", flush=True)
            failures += arguments.trials - passed
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())

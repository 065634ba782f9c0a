"""One fit on four sites: in a masked federation, and over gloo."""

import os
import statistics
import tempfile
import time
from pathlib import Path

import torch.distributed as dist

import torchdual as td
from recipes.bench.measure import Row
from recipes.bench.problems import Problem
from recipes.federation import setup
from torchdual.network import current_sites

NAMES, TURNS, FITS = ("a", "b", "c", "d"), 3, 5


def _fits(rank: int, problem: Problem) -> list[float]:
    own, times = problem.owners == rank, []
    for _ in range(1 + FITS):
        current_sites().share()
        start = time.perf_counter()
        td.DualLogisticRegression(graph="path").fit(problem.X[own], problem.y[own])
        times.append(time.perf_counter() - start)
    return times


def _site(rank: int, problem: Problem, folder: Path, federated: bool) -> list[float]:
    """The time to connect and fit once, and those of further fits."""
    start = time.perf_counter()
    if federated:
        with td.join(folder / "federation.toml", NAMES[rank], folder / f"keys/{NAMES[rank]}.key"):
            times = _fits(rank, problem)
            return [time.perf_counter() - start - sum(times[1:]), *times[1:]]
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    dist.init_process_group("gloo", init_method=(folder / "store").as_uri(), rank=rank, world_size=len(NAMES))
    times = _fits(rank, problem)
    times[0] = time.perf_counter() - start - sum(times[1:])
    current_sites().share()
    current_sites().leave()
    return times


def against_gloo(problem: Problem) -> list[Row]:
    runs: dict[bool, list[list[float]]] = {False: [], True: []}
    for federated in [False, True] * TURNS:
        with tempfile.TemporaryDirectory() as name:
            setup.write_federation(Path(name), NAMES)
            runs[federated].append(setup.at_each_site(len(NAMES), _site, problem, Path(name), federated)[0])
    rows = []
    for what, part in (("connecting and the first fit", slice(1)), ("a further fit", slice(1, None))):
        gloo, masked = (statistics.median(t for run in runs[kind] for t in run[part]) for kind in (False, True))
        rows.append({"problem": problem.name, "timed": what, "gloo, seconds": gloo, "masked over gloo": masked / gloo})
    return rows

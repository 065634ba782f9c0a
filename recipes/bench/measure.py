"""Time and memory of one job, in a process of its own so that no job inherits another's heap."""

import gc
import multiprocessing
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torchdual as td
from recipes.bench.problems import synthetic

Row = dict[str, Any]
REPEAT_SECONDS, MOST_REPEATS = 5.0, 5


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    """The job's result and its median time over up to five runs; a long job runs once."""
    times: list[float] = []
    while len(times) < MOST_REPEATS and sum(times) < REPEAT_SECONDS:
        result = None
        gc.collect()  # or the peak would hold several runs
        start = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - start)
    return result, statistics.median(times)


def in_turns(*jobs: Callable[[], Any], turns: int = 7) -> list[float]:
    """Each job's median time. They alternate, so that all meet the same noise, and the first turn only warms up."""
    times: list[list[float]] = [[] for _ in jobs]
    for _ in range(1 + turns):
        for job, own in zip(jobs, times, strict=True):
            start = time.perf_counter()
            job()
            own.append(time.perf_counter() - start)
    return [statistics.median(own[1:]) for own in times]


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def _run(job: Callable[..., Row], arguments: tuple[Any, ...]) -> Row:
    warnings.simplefilter("ignore")
    small = synthetic(200, 6)  # loads the libraries' lazy parts, which every user pays for once
    td.fit(td.DualFGM(small.objective(), small.graph), tol=0.1, progress=False)
    small.solve()
    before = peak_megabytes()
    row = job(*arguments)
    peak = row.pop("peak MB", peak_megabytes())
    return {**row, "added MB": peak - before, "peak MB": peak}


def isolated(job: Callable[..., Row], *arguments: Any) -> Row:
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["recipes.bench.contenders", "torchdual.estimators", "networkx"])
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_run, job, arguments).result()

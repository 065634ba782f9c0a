"""The true gap against rounds and bytes, as faults grow."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import torchdual as td
from recipes.bench.problems import TOL, Problem

METHODS: dict[str, Callable[..., Any]] = {
    "tree": functools.partial(td.DualFGM, mixing="tree"),
    "tree, compressed": functools.partial(td.DualFGM, mixing="tree", compression=True),
    "gossip": functools.partial(td.DualFGM, mixing="gossip"),
    "ADMM": td.ADMM,
}
FAULTS = {
    "no faults": None,
    "10% lost": td.Faults(loss=0.1),
    "30% lost": td.Faults(loss=0.3),
    "30% lost, 30% asleep": td.Faults(loss=0.3, asleep=0.3),
}
BUDGET, TUNING_BUDGET = 3000, 1000


def follow(problem: Problem, method: Callable[..., Any], faults: td.Faults | None, budget: int = BUDGET) -> np.ndarray:
    """Rows of rounds, bytes and the worst agent's gap. No stopping rule runs, for any method."""
    optimizer = method(problem.objective(), problem.graph, faults=faults)
    points: list[tuple[float, float, float]] = []
    while optimizer.traffic.total_rounds < budget and (not points or TOL < points[-1][2] < np.inf):
        for _ in range(1 + optimizer.steps // 30):
            optimizer.step()
        gap = problem.gap(optimizer.objective.models.detach().numpy())
        points.append((optimizer.traffic.total_rounds, optimizer.traffic.total_bytes, gap))
    return np.array(points)


def tuned_nids(problem: Problem) -> Callable[..., Any]:
    """With the best of eight steps, from half the safe one to 64 times it."""
    safe = td.NIDS(problem.objective(), problem.graph).step_size
    choices = [functools.partial(td.NIDS, step=safe * 2.0**power) for power in range(-1, 7)]
    ends = [follow(problem, choice, None, TUNING_BUDGET)[-1] for choice in choices]
    return choices[min(range(len(ends)), key=lambda k: (max(ends[k][2], TOL), ends[k][0]))]


def draw(problem: Problem) -> Figure:
    figure = Figure(figsize=(12, 6), layout="constrained")
    panels = figure.subplots(2, len(FAULTS), sharex="row", sharey=True)
    for name, method in {**METHODS, "NIDS, tuned": tuned_nids(problem)}.items():
        for (title, faults), column in zip(FAULTS.items(), panels.T, strict=True):
            *costs, gaps = follow(problem, method, faults).T
            for axes, cost, label in zip(column, costs, ("total rounds", "total bytes"), strict=True):
                axes.loglog(cost, gaps.clip(TOL / 10), label=name)
                axes.set(xlabel=label, ylim=(TOL, 10))
                axes.grid(alpha=0.2)
            column[0].set_title(title)
    figure.supylabel("relative gap at the worst agent")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    figure.suptitle(problem.name)
    return figure

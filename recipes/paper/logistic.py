"""Logistic regression with Algorithm 7: on synthetic rows with 10 to 1,000 agents, and on four LIBSVM sets."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.linear_model import LogisticRegression

import torchdual as td
from recipes.paper import datasets, figures
from recipes.paper.race import Race, topologies
from recipes.paper.results import Results

TARGET = 1e-6
L2 = 0.2
"""The paper's objective is half of the mean loss plus ``2c/2 ‖x‖²``, with ``c = 0.1``. So its steps halve here."""


def compare(results: Results, problem: str, X: Any, y: np.ndarray, n_agents: int, budget: int) -> None:
    pooled = LogisticRegression(C=1 / (L2 * len(y)), fit_intercept=False, solver="newton-cholesky", tol=1e-13)
    optimum = pooled.fit(X, y).coef_[0]
    objective = td.Logistic(td.split(X, y, n_agents), l2=L2, intercept=False)
    for topology, graph in topologies(n_agents).items():
        race = Race(objective, graph, optimum, *((1e-1, 4) if results.quick else (TARGET, budget * results.longer)))
        ours = race.printed(7)
        results.add(race, problem, topology, "Algorithm 7", "default", ours)
        horizon = min(ours.rounds[-1], max(50, race.budget // 5))
        for method, variant, trace in race.baselines(horizon, step_scale=0.5):
            results.add(race, problem, topology, method, variant, trace)


def run_synthetic(results: Results) -> None:
    rng = np.random.default_rng(0)
    truth, X = rng.uniform(-1, 1, 10), rng.uniform(-1, 1, (120 if results.quick else 10_000, 10))
    for n_agents in (6,) if results.quick else (10, 100, 1000):
        compare(results, "synthetic", X, np.sign(X @ truth), n_agents, 1000)


def run_libsvm(results: Results) -> None:
    tables = {name: datasets.load(name, results.data) for name in datasets.FILES}  # fail before the long part
    for name, (X, y) in tables.items():
        kept = np.random.default_rng(0).permutation(len(y))[: 200 if results.quick else None]
        compare(results, name, X[kept], y[kept], 4 if results.quick else 100, 150)


def _draw(curves: pd.DataFrame, summary: pd.DataFrame, by: str) -> Figure:
    figure, panels = figures.canvas(4, max(2, curves[by].nunique()))
    for column, (_, case) in zip(panels.T, curves.groupby(by, sort=False), strict=False):
        for pair, (topology, table) in zip(column.reshape(2, 2), case.groupby("graph", sort=False), strict=True):
            title = f"{table['problem'].iloc[0]}, {topology}, {table['agents'].iloc[0]:,} agents"
            for axes, measure in zip(pair, ("distance", "consensus"), strict=True):
                figures.curves(axes, table, measure, title, summary["target"].iloc[0])
    return figure


def draw_synthetic(curves: pd.DataFrame, summary: pd.DataFrame) -> Figure:
    return _draw(curves, summary, "agents")


def draw_libsvm(curves: pd.DataFrame, summary: pd.DataFrame) -> Figure:
    return _draw(curves, summary, "problem")

"""Ridge regression with Algorithm 3: convergence with 100 agents, and rounds against the size of the network."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import torchdual as td
from recipes.paper import figures
from recipes.paper.race import Race, topologies
from recipes.paper.results import Results

TARGET = 1e-10


def rows(n_agents: int, features: int, rows_each: int) -> tuple[np.ndarray, np.ndarray]:
    """The paper's ``H`` and ``b = Hx + noise`` of variance 0.1."""
    rng = np.random.default_rng(0)
    x, H = rng.normal(size=features), rng.normal(size=(n_agents * rows_each, features))
    return H, H @ x + rng.normal(scale=0.1**0.5, size=len(H))


def problem(graph: td.Graph, target: float = TARGET, budget: int = 10_000) -> Race:
    """10 features, 100 rows an agent and ``c = 0.1``. The optimum solves the pooled normal equations."""
    H, b = rows(graph.n_agents, 10, 100)
    optimum = np.linalg.solve(H.T @ H / len(b) + 0.1 * np.eye(10), H.T @ b / len(b))
    objective = td.LeastSquares(td.split(H, b, graph.n_agents), l2=0.1, intercept=False)
    return Race(objective, graph, optimum, target, budget)


def run(results: Results) -> None:
    sizes, shown = ((4,), 4) if results.quick else ((10, 20, 40, 100), 100)
    for n_agents in sizes:
        for topology, graph in topologies(n_agents).items():
            race = problem(graph, 1e-2, 12) if results.quick else problem(graph, budget=3000 * results.longer)
            ours = race.printed(3, eps=1e-12)
            horizon = ours.rounds[-1]
            runs = [
                ("Algorithm 3", "default", ours),
                *race.pair("dual ascent", td.DualAscent, None, horizon),
                *race.baselines(horizon),
            ]
            if n_agents == shown:
                iterates = enumerate((x[None].numpy() for x in td.paper.fgm(race.objective)), 1)
                runs.append(("centralized FGM", "default", race.follow(iterates)))
            for method, variant, trace in runs:
                results.add(race, "ridge", topology, method, variant, trace)


def draw(curves: pd.DataFrame, summary: pd.DataFrame) -> Figure:
    figure, panels = figures.canvas(2, 4)
    central = summary["method"] == "centralized FGM"
    shown, target = summary["agents"][central].iloc[0], summary["target"].iloc[0]
    for row, (topology, runs) in zip(panels, summary[~central].groupby("graph", sort=False), strict=True):
        table = curves[(curves["graph"] == topology) & (curves["agents"] == shown)]
        for axes, measure in zip(row[:2], ("distance", "consensus"), strict=True):
            figures.curves(axes, table, measure, f"{topology}, {shown} agents", target)
        for axes, measure in zip(row[2:], ("rounds", "rounds_to_consensus"), strict=True):
            figures.scaling(axes, runs, measure, f"{topology}, to within {target:g}")
    return figure

"""Wide least squares with Algorithm 5, over the regularizer μ̂. The paper's text and caption give two sizes."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import torchdual as td
from recipes.paper import figures
from recipes.paper.race import PAPER_STEPS, Race, topologies
from recipes.paper.results import Results
from recipes.paper.ridge import rows

TARGET = 1e-8


def run(results: Results) -> None:
    sizes, budget = (((4, 12),), 12) if results.quick else (((50, 20), (100, 50)), 6000 * results.longer)
    for n_agents, features in sizes:
        H, b = rows(n_agents, features, 10)
        objective, optimum = td.paper.WideLeastSquares(td.split(H, b, n_agents)), np.linalg.lstsq(H, b)[0]
        problem = f"{features} features"
        for topology, graph in topologies(n_agents).items():
            race = Race(objective, graph, optimum, TARGET, budget)
            R_x = td.paper.algorithm(5, objective, graph).plan.R_x
            assert R_x is not None
            for weight in (1e-3, 1e-4, 1e-5, 1e-6):
                trace = race.printed(5, eps=weight * R_x**2)  # the listing's μ̂ is ε/R_x²
                results.add(race, problem, topology, "Algorithm 5", f"μ̂ = {weight:.0e}", trace)
            # The paper gives no step for this form of Acc-DNGD, so it gets the one of the other experiments.
            constant, horizon = partial(td.AccDNGD, decay=0.0), budget // 10
            for method, variant, trace in race.pair("Acc-DNGD", constant, PAPER_STEPS["Acc-DNGD"], horizon):
                results.add(race, problem, topology, method, variant, trace)
            results.add(race, problem, topology, "NIDS", "tuned", race.tune(td.NIDS, horizon))
            for method, variant, trace in race.ours():
                results.add(race, problem, topology, method, variant, trace)


def draw(curves: pd.DataFrame, summary: pd.DataFrame) -> Figure:
    cases = curves.groupby(["problem", "agents", "graph"], sort=False)
    figure, panels = figures.canvas(2, len(cases))
    for column, ((problem, agents, topology), table) in zip(panels.T, cases, strict=True):
        for axes, measure in zip(column, ("distance", "consensus"), strict=True):
            figures.curves(axes, table, measure, f"{topology}, {agents} agents, {problem}", TARGET)
    return figure

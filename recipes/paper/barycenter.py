"""The KL barycenter with Algorithm 4, over the dual regularizer μ̂ and the size of the network."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import torchdual as td
from recipes.paper import figures
from recipes.paper.race import Race, topologies
from recipes.paper.results import Results

SCALING_TARGET = 1e-3


def run(results: Results) -> None:
    sizes, shown, budget = ((4,), 4, 20) if results.quick else ((10, 20, 40, 100), 100, 9000 * results.longer)
    cases = [("convergence", shown, 1e-10, budget), *(("scaling", size, SCALING_TARGET, budget // 3) for size in sizes)]
    for problem, n_agents, target, rounds in cases:
        distributions = np.random.default_rng(0).dirichlet(np.ones(10), n_agents)
        mean = np.exp(np.log(distributions).mean(0))
        for topology, graph in topologies(n_agents).items():
            race = Race(td.paper.KLBarycenter(distributions), graph, mean / mean.sum(), target, rounds)
            R = td.paper.algorithm(4, race.objective, graph).plan.R
            for weight in (1e-4,) if results.quick else (1e-2, 1e-4, 1e-6, 1e-8):
                trace = race.printed(4, eps=4 * R**2 * weight)  # the listing's μ̂ is ε/(4R²)
                results.add(race, problem, topology, "Algorithm 4", f"μ̂ = {weight:.0e}", trace)
            for method, variant, trace in race.pair("dual ascent", td.DualAscent, None, budget // 20):
                results.add(race, problem, topology, method, variant, trace)


def draw(curves: pd.DataFrame, summary: pd.DataFrame) -> Figure:
    figure, panels = figures.canvas(2, 4)
    by_graph = summary[summary["problem"] == "scaling"].groupby("graph", sort=False)
    for row, (topology, runs) in zip(panels, by_graph, strict=True):
        table = curves[(curves["graph"] == topology) & (curves["problem"] == "convergence")]
        for axes, measure in zip(row[:2], ("distance", "consensus"), strict=True):
            figures.curves(axes, table, measure, f"{topology}, {table['agents'].iloc[0]} agents", 1e-10)
        for axes, measure in zip(row[2:], ("rounds", "rounds_to_consensus"), strict=True):
            figures.scaling(axes, runs, measure, f"{topology}, to within {SCALING_TARGET:g}")
    return figure

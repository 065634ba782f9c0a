"""Section 7: what it costs, in rounds and in local gradients, when one agent's function is nearly flat."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import torchdual as td
from recipes.paper import figures
from recipes.paper.race import Race, topologies
from recipes.paper.results import Results
from recipes.paper.ridge import rows

TARGET = 1e-4
METHODS = {
    "Algorithm 7": (7, {}),
    "Algorithm 7, even_out": (7, {"even_out": True}),
    "Algorithm 7, even_out and chebyshev": (7, {"even_out": True, "chebyshev": True}),
    "Algorithm 9": (9, {}),
}


def run(results: Results) -> None:
    n_agents, flatnesses = (3, (1, 3)) if results.quick else (10, (1, 10, 100))
    for flatness in flatnesses:
        H, b = rows(n_agents, 3, 100)
        H[:100, 0] /= flatness**0.5  # agent 0 learns little about the first feature
        objective = td.LeastSquares(
            list(zip(np.split(H, n_agents), np.split(b, n_agents), strict=True)), intercept=False
        )
        for topology, graph in topologies(n_agents).items():
            race = Race(
                objective, graph, np.linalg.lstsq(H, b)[0], 0.1 if results.quick else TARGET, 500_000 * results.longer
            )
            for method, (number, options) in METHODS.items():
                trace = race.printed(number, **options)
                results.add(race, f"flatness {flatness}", topology, method, "default", trace)


def draw(curves: pd.DataFrame, summary: pd.DataFrame) -> Figure:
    figure, panels = figures.canvas(2, 2)
    for row, (topology, table) in zip(panels, summary.groupby("graph", sort=False), strict=True):
        for axes, measure in zip(row, ("rounds", "gradient_calls"), strict=True):
            for method, runs in table.groupby("method", sort=False):
                flatness = runs["problem"].str.removeprefix("flatness ").astype(float)
                axes.loglog(flatness, runs[measure].where(runs["reached"]), marker="o", label=method)
            title = f"{topology}, χ = {table['chi'].iloc[0]:.1f}, to within {table['target'].iloc[0]:g}"
            axes.set(title=title, xlabel="times flatter than the others", ylabel=measure.replace("_", " "))
            axes.grid(alpha=0.25)
    return figure

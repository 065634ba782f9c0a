"""Tables and plots of the benchmark's rows."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

MARKS = "osD^v<>PX*"
PANELS = {"rounds": "total rounds", "floats": "total floats", "seconds": "seconds"}


def with_ratios(table: pd.DataFrame) -> pd.DataFrame:
    """Add each row's time over the fastest pooled solver's on the same problem, or the ratios' geometric means."""
    if ratios := [column for column in table if column.startswith("×")]:
        means = {"problem": "geometric mean", **np.exp(np.log(table[ratios]).mean())}
        return pd.concat([table, pd.DataFrame([means])], ignore_index=True)
    if "reached" not in table or not (pooled := table["method"].str.startswith("pooled") & table["reached"]).any():
        return table
    reference = table[pooled].groupby("problem")["seconds"].min()
    return table.assign(**{"× pooled": table["seconds"] / table["problem"].map(reference)})


def _cell(value: Any) -> str:
    if isinstance(value, str) or pd.isna(value):
        return value if isinstance(value, str) else ""
    if value >= 1e6:
        return f"{value / 1e6:,.1f} M"
    return f"{value:,.0f}" if value >= 100 or value == int(value) else f"{value:.3g}"


def markdown(table: pd.DataFrame) -> str:
    table = table.assign(problem=table["problem"].mask(table["problem"] == table["problem"].shift(), ""))
    if "reached" in table:
        outcomes = zip(table.pop("reached"), table["gap"], strict=True)
        table["gap"] = ["reached" if reached else f"did not reach: {gap:.0e}" for reached, gap in outcomes]
    lines = [list(table.columns), ["---"] * table.shape[1], *([_cell(v) for v in row] for row in table.to_numpy())]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def plot(table: pd.DataFrame, path: Path) -> None:
    """A line for each problem and a mark for each method. A hollow mark was stopped before it reached the gap."""
    problems = list(table["problem"].unique())
    figure = Figure(figsize=(11, 1.3 + 0.55 * len(problems)), layout="constrained")
    panels = figure.subplots(1, len(PANELS), sharey=True)
    methods = table["method"].unique()
    for axes, (column, label) in zip(panels, PANELS.items(), strict=True):
        for index, method in enumerate(methods):
            rows, colour = table[table["method"] == method], f"C{index}"
            heights = rows["problem"].map(problems.index) + 0.07 * (index - len(methods) / 2)
            fills = [colour if reached else "white" for reached in rows["reached"]]
            axes.scatter(rows[column], heights, marker=MARKS[index], c=fills, edgecolors=colour)
            axes.plot([], [], MARKS[index], color=colour, label=method)
        axes.set(xscale="log", xlabel=label)
        axes.set_yticks([row + 0.5 for row in range(len(problems))], minor=True)
        axes.grid(which="minor", axis="y", alpha=0.4)
        axes.grid(axis="x", alpha=0.2)
    panels[0].set_yticks(range(len(problems)), problems)
    panels[0].set_ylim(len(problems) - 0.5, -0.5)
    title = "hollow: stopped before a gap of 1e-8"
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False, title=title
    )
    figure.savefig(path, dpi=90)

"""The experiments' common look: a colour for each method, dashed where it runs with the paper's step."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

COLOURS = {
    "Acc-DNGD": "#009e73",
    "EXTRA": "#e69f00",
    "DIGing": "#cc79a7",
    "NIDS": "#56b4e9",
    "dual ascent": "#8c510a",
    "centralized FGM": "#999999",
    "DualFGM": "#d62728",
}
LABELS = {
    "distance": "distance to the optimum",
    "consensus": "distance to consensus",
    "rounds": "rounds to the optimum",
    "rounds_to_consensus": "rounds to consensus",
}


def canvas(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(3.3 * columns, 2.6 * rows + 0.8), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _style(method: str, variant: str, shades: Sequence[str]) -> dict[str, Any]:
    label = method if variant == "default" else f"{method}, {variant}"
    if variant in shades:
        return {"label": label, "color": colormaps["Greys"](0.25 + 0.75 * (shades.index(variant) + 1) / len(shades))}
    line = {"paper's step": "--", "tree": ":"}.get(variant, "-")
    ours = method not in COLOURS
    return {"label": label, "color": COLOURS.get(method, "black"), "linestyle": line, "linewidth": 2.2 if ours else 1.3}


def _shades(table: pd.DataFrame) -> list[str]:
    return [variant for variant in table["variant"].unique() if "=" in variant]


def curves(axes: Axes, table: pd.DataFrame, measure: str, title: str, floor: float) -> None:
    """``measure`` against rounds, a line for each run in ``table``."""
    for (method, variant), run in table.groupby(["method", "variant"], sort=False):
        axes.loglog(run["rounds"], run[measure], **_style(method, variant, _shades(table)))
    axes.set(title=title, xlabel="rounds", ylabel=LABELS[measure], ylim=(floor, 10))
    axes.grid(alpha=0.25)


def scaling(axes: Axes, summary: pd.DataFrame, measure: str, title: str) -> None:
    """Rounds against agents. A run that did not reach its target has no point."""
    for (method, variant), runs in summary.groupby(["method", "variant"], sort=False):
        # A run ends within the target of the optimum, and so within twice that of consensus.
        rounds = runs[measure].fillna(runs["rounds"]).where(runs["reached"])
        axes.plot(runs["agents"], rounds, marker="o", markersize=3, **_style(method, variant, _shades(summary)))
    axes.set(title=title, xlabel="agents", ylabel=LABELS[measure], xscale="log")
    if summary["reached"].any():
        axes.set_yscale("log")
    axes.set_xticks(summary["agents"].unique(), summary["agents"].unique())
    axes.set_xticks([], minor=True)
    axes.grid(alpha=0.25)


def save(figure: Figure, path: Path) -> None:
    """Add one legend for all panels, and write a small PNG."""
    lines = {line.get_label(): line for axes in figure.axes for line in axes.get_lines()}
    columns = int(figure.get_figwidth() / 2.5)
    figure.legend(handles=lines.values(), loc="outside lower center", ncols=columns, frameon=False)
    for axes in figure.axes:
        axes.title.set_fontsize(10)
    pixels = io.BytesIO()
    figure.savefig(pixels, format="png", dpi=90)
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.open(pixels).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)

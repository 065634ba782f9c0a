"""Draw a table of coefficients."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from torchdual.text import interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_TERMS = 80


def forest_plot(table: pd.DataFrame) -> "Figure":
    """Each term of ``model.summary()`` but the intercept, with its interval: as a ratio, where the model has ratios.

    Of more than 80 terms, those with the least p-values are drawn.
    """
    from matplotlib.figure import Figure
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    ratio, level = table.attrs.get("ratio"), table.attrs.get("level", 0.95)
    terms = table[table.index.get_level_values(-1) != "intercept"]
    shown = terms[terms["p_value"].rank(method="first", na_option="bottom") <= MOST_TERMS]
    middle, low, high = (shown[name].to_numpy() for name in ("coef", "ci_low", "ci_high"))
    if ratio:
        middle, low, high = (np.exp(part.clip(-200, 200)) for part in (middle, low, high))
    figure = Figure(figsize=(7.5, 1.1 + 0.3 * len(shown)), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(shown))
    axes.axvline(1 if ratio else 0, color="0.5", linewidth=1)
    axes.errorbar(middle, places, xerr=[middle - low, high - middle], fmt="s", markersize=4, capsize=2)
    labels = [": ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in shown.index]
    axes.set_yticks(places, [label[:50] for label in labels], parse_math=False)
    axes.set(xlabel=f"{ratio or 'coefficient'}, with its {level:.0%} interval", ylim=(len(shown) - 0.5, -0.5))
    if ratio:
        axes.set_xscale("log")
        span = np.log10(max(high.max(), 1) / min(low.min(), 1))
        axes.xaxis.set_major_locator(
            LogLocator(subs=[half / 2 for half in range(2, 20)] if span < 0.6 else (1, 2, 5) if span < 3 else (1,))
        )
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
    figures = ["{} ({} to {})".format(*interval(*row)) for row in zip(middle, low, high, strict=True)]
    axes.secondary_yaxis("right").set_yticks(places, figures)
    if len(shown) < len(terms):
        axes.set_title(f"the {len(shown)} of {len(terms)} terms with the least p-values", fontsize="medium")
    return figure

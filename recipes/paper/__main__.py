"""Run the paper's experiments, and write each one's figure, CSV files and TensorBoard runs."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

import torchdual as td
from recipes.paper import barycenter, figures, logistic, ridge, tradeoff, wide
from recipes.paper.results import Results

EXPERIMENTS = {
    "ridge": (ridge.run, ridge.draw),
    "kl": (barycenter.run, barycenter.draw),
    "wide": (wide.run, wide.draw),
    "logistic": (logistic.run_synthetic, logistic.draw_synthetic),
    "libsvm": (logistic.run_libsvm, logistic.draw_libsvm),
    "tradeoff": (tradeoff.run, tradeoff.draw),
}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m recipes.paper", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="experiment", help=f"{', '.join(EXPERIMENTS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that everything runs")
    parser.add_argument("--longer", type=int, default=1, metavar="K", help="allow every run K times the rounds")
    parser.add_argument("--out", type=Path, default=Path("runs/paper"), help="results go to OUT/EXPERIMENT")
    parser.add_argument("--figures", type=Path, help="a folder for the figures instead, such as docs/figures")
    parser.add_argument("--data", default=os.environ.get("TORCHDUAL_DATA"), help="a folder with the LIBSVM files")
    parser.add_argument("--redraw", action="store_true", help="draw from the CSV files of an earlier run")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.names if name not in EXPERIMENTS]:
        parser.error(f"there is no experiment {unknown[0]!r}: choose from {', '.join(EXPERIMENTS)}")
    if options.longer < 1:
        parser.error("--longer must be at least 1")

    for name in options.names or EXPERIMENTS:
        (run, draw), folder = EXPERIMENTS[name], options.out / name
        try:
            if not options.redraw:
                run(Results(folder, options.quick, Path(options.data) if options.data else None, options.longer))
            curves, summary = (pd.read_csv(folder / f"{table}.csv") for table in ("curves", "summary"))
        except (td.InputError, OSError) as error:
            print(f"{name}: {error}", file=sys.stderr)
            return 2
        path = (options.figures or folder) / f"paper-{name}.png"
        figures.save(draw(curves, summary), path)
        print(f"wrote {path}", flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())

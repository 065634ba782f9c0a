"""Plot the gap against rounds and bytes as faults grow, and print the prices of whole runs."""

import argparse
import os
import sys
from pathlib import Path

import pandas as pd

import torchdual as td
from recipes.bench.problems import load
from recipes.bench.report import markdown
from recipes.faults import curves, prices

TABLES = {table.__name__: table for table in (prices.faults, prices.compression, prices.members)}


def main() -> None:
    parser = argparse.ArgumentParser("python -m recipes.faults", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=["plot", *TABLES], default=["plot", *TABLES])
    parser.add_argument("--problems", nargs="+", default=["a9a", "breast cancer", "ijcnn1"], help="the first is drawn")
    parser.add_argument("--data", type=Path, default=os.environ.get("TORCHDUAL_DATA", "."))
    parser.add_argument("--figure", type=Path, default=Path("runs/faults.png"))
    options = parser.parse_args()
    problems = {name: load(options.data, name) for name in options.problems}
    for part in options.only:
        if part == "plot":
            options.figure.parent.mkdir(parents=True, exist_ok=True)
            curves.draw(problems[options.problems[0]]).savefig(options.figure, dpi=80)
        else:
            rows = [{"problem": name, **row} for name, problem in problems.items() for row in TABLES[part](problem)]
            print(f"## {part}\n\n{markdown(pd.DataFrame(rows))}", flush=True)


if __name__ == "__main__":
    try:
        main()
    except td.InputError as error:
        sys.exit(f"error: {error}")

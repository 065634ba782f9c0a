"""Train on the four heart disease hospitals as four processes on loopback, and compare with one process."""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import numpy as np

import torchdual as td
from recipes.federation.setup import HEART, HOSPITALS, hospital_files, identity_flags, start, write_federation


def main() -> None:
    parser = argparse.ArgumentParser("python -m recipes.federation", description=__doc__)
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("TORCHDUAL_DATA", "../shared/data"), help="default: $TORCHDUAL_DATA"
    )
    files = hospital_files(parser.parse_args().data)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        federation = write_federation(folder, HOSPITALS)
        print(federation.read_text(), flush=True)
        runs = {
            site: start("train", file, *HEART, *identity_flags(federation, site), "--out", folder / site)
            for site, file in zip(HOSPITALS, files, strict=True)
        }
        runs["one"] = start("train", *files, *HEART, "--out", folder / "one")
        outputs = {site: run.communicate() for site, run in runs.items()}
        for site, run in runs.items():
            if run.returncode:
                sys.exit(f"{site} failed:\n{outputs[site][1]}")
        print(f"What {HOSPITALS[0]} printed:\n\n{outputs[HOSPITALS[0]][0]}")
        expected = td.load(folder / "one").coef_
        for site in HOSPITALS:
            print(f"{site}: {np.abs(td.load(folder / site).coef_ - expected).max():.0e} from the model of one process")


if __name__ == "__main__":
    main()

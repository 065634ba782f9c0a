"""Runs and tables of which a release's ``state_dict`` or model is kept.

With a release on the path, ``python -m tests.released.stored RELEASE`` writes them.
"""

import contextlib
import gzip
import io
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import dump_svmlight_file

import torchdual as td
from tests.released import states
from tests.released.problems import AMOUNTS, COUNTS, OWNERS, TABLE, TIMES, X, Y
from tests.released.searches import stored
from tests.released.states import FORMATS, after_step, logistic
from torchdual.cli import main

SAMPLED = {"local_steps": 3, "batch_size": 5, "participation": 0.5, "seed": 1}
RUNS = states.RUNS | {
    "newton": lambda: td.Newton(logistic(), "ring"),
    "extra": lambda: td.EXTRA(logistic(), "ring"),
    "diging": lambda: td.DIGing(logistic(), "ring"),
    "fedavg": lambda: td.FedAvg(logistic(), "star", **SAMPLED),
    "fedprox": lambda: td.FedProx(logistic(), "star", mu=0.5, **SAMPLED),
    "scaffold": lambda: td.Scaffold(logistic(), "star", lr=0.3, local_steps=3, participation=0.5, seed=1),
}

TOWNS = np.array(["Lima", "Oslo", "Pune"])[OWNERS]
TABLES = {
    # The rows, and the flags with which a model was trained on them.
    "table": (
        TABLE.assign(a=np.where(np.arange(48) % 12, X[:, 0], np.nan), town=np.where(COUNTS > 5, "Kristiania", TOWNS)),
        "--target y --scale --same Kristiania Oslo",
    ),
    "survival": (
        TABLE.assign(y=AMOUNTS, start=AMOUNTS / 2, state=np.where(TIMES[:, 1], "dead", "alive")),
        "--target y --model cox --event-column state --event-value dead --entry-column start",
    ),
    "trials": (TABLE.assign(y=COUNTS % 4 / 4, n=4 * (1 + OWNERS)), "--target y --trials-column n -C inf"),
    "formula": (
        TABLE.assign(y=COUNTS, town=TOWNS, years=1 + OWNERS),
        "--formula y~a*b --model poisson --alpha 0 --exposure-column years --site-column town --site-effects fixed",
    ),
    "libsvm": (None, "--index-base 1"),
}


def write_rows(name, path):
    table, _ = TABLES[name]
    if table is None:
        dump_svmlight_file(X, Y, str(path), zero_based=False)
    else:
        table.to_csv(path, index=False)


def states_of(release):
    """By the names of ``RUNS``, each ``state`` and the models after the ``next`` step."""
    kept = gzip.decompress((FORMATS / release / "states.pt.gz").read_bytes())
    return torch.load(io.BytesIO(kept), weights_only=True)


def write_states(release):
    kept = {}
    for name, build in RUNS.items():
        optimizer = build()
        for _ in range(2 if optimizer.mixing == "tree" else 5):
            optimizer.step()
        kept[name] = {"state": optimizer.state_dict(), "next": after_step(optimizer)}
    buffer = io.BytesIO()
    torch.save(kept, buffer)
    (FORMATS / release / "states.pt.gz").write_bytes(gzip.compress(buffer.getvalue(), mtime=0))


def write_models(release):
    for name, (_, flags) in TABLES.items():
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            write_rows(name, "rows")
            assert main(f"train rows {flags} --no-report --out run".split()) == 0
            shutil.copy(Path("run/model.safetensors"), stored(release, name, "model"))


if __name__ == "__main__":
    write_states(sys.argv[1])
    write_models(sys.argv[1])

"""Fits that search for a penalty or a variance, or have site effects, with the files that a release stored of them.

With a release on the path, ``python -m tests.released.searches RELEASE`` writes each one's model and last checkpoint.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import torchdual as td
from tests.released.pickles import FITS, FORMATS
from tests.released.problems import OWNERS

SEARCHES = ("ridge-cv", "fixed-effects", "random-effects", "personal")


def stored(release, name, kind):
    """The path of a stored ``"model"`` or ``"checkpoint"``."""
    return FORMATS / release / f"{name}-{kind}.safetensors"


if __name__ == "__main__":
    release = sys.argv[1]
    (FORMATS / release).mkdir(exist_ok=True)
    for name in SEARCHES:
        build, rows, y = FITS[name]
        with tempfile.TemporaryDirectory() as folder:
            model = build().fit(rows, y, agents=OWNERS, checkpoint_dir=folder)
            shutil.copy(max(Path(folder).glob("site0-*")), stored(release, name, "checkpoint"))
        td.save(model, stored(release, name, "model"))

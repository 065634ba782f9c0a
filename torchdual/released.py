"""Keeps what earlier releases offered: import paths that have since moved, and the pickles that name them.

Nothing in the package imports from an old path. This module is loaded with the package, and imports nothing heavy.
"""

import pkgutil
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED: dict[str, dict[str, str]] = {
    "torchdual.estimators.inference": {"Inference": "torchdual.fitting.inference.record.Inference"},
    "torchdual.estimators.own": {},
    "torchdual.estimators.own.estimator": {"Personalizable": "torchdual.estimators.base.DualEstimator"},
    "torchdual.network.tally": {"Run": "torchdual.network.sent.Sent"},
    "torchdual.training.loop": {"fit": "torchdual.training.fit"},
}
"""For each module that is gone, where its names are now."""

LEFT: dict[str, dict[str, str]] = {
    "torchdual.optim.dual_fgm": {"DualFGM": "torchdual.optim.DualFGM"},
}
"""The same for names that have left a module which is still there. It takes its ``__getattr__`` from ``left``."""

FITTED_SINCE = {
    "floats_gathered_": 0,
    "has_offset_": False,
    "inference_": "it was pickled before they were kept: fit it again",
}
"""The attributes that a fitted estimator of the first release lacks."""


def upgrade_estimator(state: dict[str, object], defaults: dict[str, object]) -> dict[str, object]:
    """Return a pickled estimator's ``state``, with the arguments and attributes that have been added since."""
    if "coef_" in state:
        return {**defaults, **FITTED_SINCE, "left_out_": [], **state}
    return {**defaults, **state}


class _OldPaths:
    """Finds and builds the modules of ``MOVED``."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name not in MOVED:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Ask for a plain module."""

    def exec_module(self, module: ModuleType) -> None:
        for name, path in MOVED[module.__name__].items():
            setattr(module, name, pkgutil.resolve_name(path))


def left(module: str) -> Callable[[str], object]:
    """Return a ``__getattr__`` for ``module`` that finds the names which have left it."""

    def find(name: str) -> object:
        if name not in LEFT[module]:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return pkgutil.resolve_name(LEFT[module][name])

    return find


def keep_old_paths() -> None:
    """Make the modules of ``MOVED`` importable."""
    sys.meta_path.insert(0, _OldPaths())

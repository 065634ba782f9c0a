"""The arguments of ``fit`` that say when a run stops, who watches it, and where it keeps its checkpoints."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from torchdual.checks import positive, whole_number
from torchdual.errors import InputError
from torchdual.optim import DecentralizedOptimizer
from torchdual.training.result import Record
from torchdual.training.validation import Validation

Callback = Callable[[DecentralizedOptimizer, Record], bool | None]


@dataclass(kw_only=True)
class RunOptions:
    """The checked arguments of ``fit``, which describes them."""

    tol: float = 1e-8
    max_rounds: int | None = None
    max_steps: int | None = None
    check_every: int | None = None
    validation: Validation | None = None
    callbacks: Iterable[Callback] = ()
    log_dir: str | os.PathLike[str] | None = None
    progress: bool | None = None
    checkpoint_dir: str | os.PathLike[str] | None = None
    checkpoint_seconds: float = 60.0
    resume: bool = False
    hparams: Mapping[str, object] = field(default_factory=dict)
    """An estimator's settings, which are logged beside the optimizer's."""

    def __post_init__(self) -> None:
        self.tol = positive("tol", self.tol, or_zero=True)
        self.callbacks = list(self.callbacks)
        for name, least in (("max_rounds", 0), ("max_steps", 0), ("check_every", 1)):
            if getattr(self, name) is not None:
                setattr(self, name, whole_number(name, getattr(self, name), least))
        if self.checkpoint_dir:
            self.checkpoint_seconds = positive("checkpoint_seconds", self.checkpoint_seconds, or_zero=True)
        elif self.resume:
            raise InputError("resume needs checkpoint_dir, the folder to resume from")

    def settings(self) -> dict[str, Any]:
        """Return what must be equal at all sites."""
        limits = {name: getattr(self, name) for name in ("tol", "max_rounds", "max_steps", "check_every")}
        seconds = self.checkpoint_seconds if self.checkpoint_dir else None
        return {**limits, "checkpoint_seconds": seconds, "resume": bool(self.resume)}

"""The one loop: stopping, results, callbacks and logs."""

from torchdual.training.fit_optimizer import fit
from torchdual.training.result import Record, Result, Status

__all__ = ["Record", "Result", "Status", "fit"]

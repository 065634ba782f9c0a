"""A progress bar that fills as the gap falls toward ``tol``, on a logarithmic scale."""

import math
from typing import Any

from tqdm.std import tqdm

from torchdual.optim import DecentralizedOptimizer
from torchdual.training.result import Record


class ProgressBar:
    def __init__(self, tol: float) -> None:
        self.digits = -math.log10(min(max(tol, 1e-16), 0.1))

    def __enter__(self) -> "ProgressBar":
        self.bar = tqdm(total=100, leave=False, bar_format="{percentage:3.0f}%|{bar}| {elapsed} {desc}")
        return self

    def __call__(self, optimizer: DecentralizedOptimizer, record: Record) -> None:
        if 0 < record.gap < 1:
            self.bar.n = max(self.bar.n, min(100, round(-100 * math.log10(record.gap) / self.digits)))
        self.bar.set_description_str(
            f"round {record.total_rounds}, objective {record.objective:.8g}, gap {record.gap:.0e}"
        )

    def __exit__(self, *exception: Any) -> None:
        self.bar.close()

"""Logistic regression on proportions, each weighted by its number of trials."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchdual.errors import InputError
from torchdual.objectives.linear.loss import Loss
from torchdual.objectives.linear.losses import Sigmoid
from torchdual.objectives.linear.objective import LinearObjective, column_moments
from torchdual.rows.agreement import AgreedRows, Needs
from torchdual.rows.arrays import as_matrix
from torchdual.rows.rows import Rows


class CrossEntropy(Sigmoid):
    """The mean logistic loss of trials of which the share ``y`` succeeded. Its curvature does not depend on ``y``."""

    def value(self, u: Tensor, y: Tensor) -> Tensor:
        return -y * logsigmoid(u) - (1 - y) * logsigmoid(-u)

    def slope(self, u: Tensor, y: Tensor) -> Tensor:
        return (1 - y) * u.sigmoid() - y * (-u).sigmoid()

    def can_vanish(self, y: Tensor) -> Tensor:
        return (y == 0) | (y == 1)


def require_proportions(y: np.ndarray, locate: Callable[[int], str]) -> None:
    """Refuse a target that is not from 0 to 1."""
    if (outside := (y < 0) | (y > 1)).any():
        row = int(outside.argmax())
        raise InputError(
            f"a binomial model needs proportions from 0 to 1, but the target is {y[row]:g} in {locate(row)}: "
            "divide the successes by the trials, and give the trials as weights"
        )


def _sums(data: Rows) -> dict[str, Any]:
    require_proportions(data.numeric_targets()[:, 0], data.locate)
    return column_moments(data)


class Binomial(LinearObjective):
    """``Logistic`` for rows that each stand for several trials: ``y`` holds proportions, and the weights the trials."""

    needs = Needs(_sums)

    def _encode(self, rows: AgreedRows) -> tuple[Loss, np.ndarray]:
        return CrossEntropy(), rows.data.numeric_targets()

    def validate(self, model: Tensor, X: Any, y: Any) -> dict[str, float]:
        targets = torch.from_numpy(as_matrix(y).astype(np.float64)).reshape(-1, 1)
        return {"log_loss": float(self.loss.value(torch.from_numpy(self._decision(model, X)), targets).mean())}

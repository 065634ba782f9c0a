"""Linear models with a piecewise linear loss. They have no gradient and no closed-form conjugate: they slide."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdual.errors import InputError
from torchdual.objectives.linear.classification import LinearClassifier
from torchdual.objectives.linear.loss import Loss
from torchdual.objectives.linear.losses import BuiltInLoss
from torchdual.objectives.linear.objective import LinearObjective
from torchdual.rows.agreement import AgreedRows
from torchdual.rows.arrays import as_matrix

MOST_GRAM_FEATURES = 256


class _Margin(BuiltInLoss):
    def value(self, u: Tensor, y: Tensor) -> Tensor:
        return (1 - u * y).clamp_min(0)

    def slope(self, u: Tensor, y: Tensor) -> Tensor:
        return torch.where(u * y < 1, -y, 0.0)


class _Distance(BuiltInLoss):
    def value(self, u: Tensor, y: Tensor) -> Tensor:
        return (u - y).abs()

    def slope(self, u: Tensor, y: Tensor) -> Tensor:
        return (u - y).sign_()


class PiecewiseLinear(LinearObjective):
    """A loss of one score whose slopes lie in ``[−1, 1]``, in a range that is ``slope_range`` wide."""

    smooth = False
    slope_range: float

    def _lipschitz(self) -> Tensor:
        """By Cauchy–Schwarz, ``‖Σ wᵣ sᵣ aᵣ‖² ≤ Σ wᵣ · λmax(Σ wᵣ aᵣ aᵣᵀ)`` for any slopes ``|sᵣ| ≤ 1``."""
        if self.dim <= MOST_GRAM_FEATURES:
            axes = torch.eye(self.dim).to(self.models)
            gram = torch.stack([self.pull_back(self.moves(axis)) for axis in axes], 1)
            largest = torch.linalg.eigvalsh(gram)[:, -1].clamp_min(0)
        else:
            largest = self.rows.pull_back(self.row_weights, squared=True).sum((1, 2))  # the trace
        return (self.rows.blocks.total(self.row_weights) * largest).sqrt()

    def subgradient_jump(self) -> Tensor:
        """``(n_agents,)``: a bound on the distance between any two subgradients of the loss."""
        return self.slope_range * self._lipschitz()

    def gradient_bound(self, radius: float) -> Tensor:
        """``(n_agents,)``: the loss's Lipschitz constants. The penalties are alike at all agents, and need no bound."""
        return self._lipschitz()


class Hinge(PiecewiseLinear, LinearClassifier):
    """The mean of ``max(0, 1 − y u)`` plus ``l2/2 ‖w‖² + l1 ‖w‖₁``, for two classes.

    See ``Logistic`` for the arguments.
    """

    slope_range = 1.0

    def _encode(self, rows: AgreedRows) -> tuple[Loss, np.ndarray]:
        indicators = self._indicators(rows)
        if len(self.classes) != 2:
            raise InputError(f"Hinge takes two classes, not {len(self.classes)}: use Logistic or SquaredHinge")
        return _Margin(), np.where(indicators[:, 1:], 1.0, -1.0)


class AbsoluteError(PiecewiseLinear):
    """The mean absolute error plus ``l2/2 ‖w‖² + l1 ‖w‖₁``. See ``Logistic`` for the arguments."""

    slope_range = 2.0

    def _encode(self, rows: AgreedRows) -> tuple[Loss, np.ndarray]:
        return _Distance(), rows.data.numeric_targets()

    def validate(self, model: Tensor, X: Any, y: Any) -> dict[str, float]:
        return {"mean_absolute_error": float(np.abs(self._decision(model, X)[:, 0] - as_matrix(y).ravel()).mean())}

"""Least squares, with its closed-form conjugate."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdual.errors import InputError
from torchdual.objectives.base import Operator
from torchdual.objectives.linear.loss import Loss
from torchdual.objectives.linear.losses import Squared
from torchdual.objectives.linear.objective import LinearObjective, column_moments, far_means
from torchdual.rows.agreement import AgreedRows, Needs
from torchdual.rows.arrays import as_matrix
from torchdual.rows.rows import Rows


def _moments(data: Rows) -> dict[str, Any]:
    y = data.numeric_targets()
    return {**column_moments(data), "target moments": [data.weights @ y, data.weights @ y**2]}


class LeastSquares(LinearObjective):
    """Half the mean squared error plus ``l2/2 ‖w‖² + l1 ‖w‖₁``. See ``Logistic`` for the arguments.

    ``y`` may be ``(rows, targets)``. The targets' errors and penalties are then added.

    Examples:
        >>> shards = [(torch.eye(2), torch.ones(2)), (torch.ones(1, 2), torch.zeros(1))]
        >>> LeastSquares(shards, l2=0.1).models.shape
        torch.Size([2, 3])
    """

    quadratic, needs = True, Needs(_moments, several_targets=True)

    def _encode(self, rows: AgreedRows) -> tuple[Loss, np.ndarray]:
        self.register_buffer("target_moments", torch.from_numpy(rows.means["target moments"]), persistent=False)
        return Squared(), rows.data.numeric_targets()

    def _penalize(self, penalized: Tensor) -> None:
        super()._penalize(penalized)
        self.has_conjugate = not self.l1

    def _target_offsets(self, ratio: float) -> Tensor:
        means, squares = self.get_buffer("target_moments")
        return far_means(means, squares, ratio)

    def validate(self, model: Tensor, X: Any, y: Any) -> dict[str, float]:
        y = as_matrix(y).reshape(-1, self.outputs)
        errors, spreads = np.square(self._decision(model, X) - y).mean(0), y.var(0)
        r2 = np.mean([1 - e / s if s else e == 0 for e, s in zip(errors, spreads, strict=True)])
        return {"r2": float(r2), "loss": float(errors.sum() / 2)}

    def maximizer(self, shift: float | Tensor = 0.0) -> Operator:
        if not self.has_conjugate:
            return super().maximizer(shift)
        origin = torch.zeros_like(self.models)
        matrices, pull = self.hessian(origin), -self.gradient(origin)
        matrices.diagonal(dim1=1, dim2=2).add_(self.per_agent(shift)[:, None])
        factor, failed = torch.linalg.cholesky_ex(matrices)
        if failed.any():
            agent = self.first_agent + int(failed.nonzero()[0])
            raise InputError(f"the rows of agent {agent} do not determine a model: it needs l2 > 0 or a regularizer")
        inverse = torch.cholesky_inverse(factor)
        return lambda z: ((z + pull)[:, None] @ inverse)[:, 0]

    def strong_convexity(self) -> Tensor:
        if self.dim > max(self.rows_per_agent) and not self.intercept:
            return super().strong_convexity()
        values = torch.linalg.eigvalsh(self.hessian(self.models.detach()))
        rounding = self.dim * torch.finfo(values.dtype).eps * values[:, -1]
        return torch.maximum(values[:, 0] - rounding, super().strong_convexity())

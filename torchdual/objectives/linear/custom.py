"""A linear model with a loss of your own."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdual.errors import InputError
from torchdual.objectives.base import Objective
from torchdual.objectives.linear.loss import Loss
from torchdual.objectives.linear.objective import LinearObjective, numeric_moments
from torchdual.rows.agreement import AgreedRows, Needs
from torchdual.rows.arrays import as_matrix


class LinearModel(LinearObjective):
    """The mean of ``loss.value(Xw + b, y)`` over all agents' rows, plus ``l2/2 ‖w‖² + l1 ‖w‖₁``.

    Args:
        shards: one ``(X, y)`` or ``(X, y, row_weights)`` for each of this process's agents. ``y`` holds numbers, as
            ``(rows,)`` or, for several outputs, ``(rows, outputs)``.
        loss: a smooth, convex ``Loss``.
        **options: ``l2``, ``l1``, ``intercept``, ``dtype`` and ``sites``, as for ``Logistic``.

    Examples:
        >>> import torchdual as td
        >>> class Poisson(td.Loss):
        ...     def value(self, scores, targets):
        ...         return scores.exp() - targets * scores
        >>> objective = LinearModel([([[0.0]], [2]), ([[1.0], [1.0]], [5, 7])], Poisson())
        >>> td.fit(td.DualFGM(objective, "ring")).model.exp().round(decimals=6).tolist()
        [3.0, 2.0]
    """

    needs = Needs(numeric_moments, several_targets=True)

    def __init__(self, shards: Any, loss: Loss, **options: Any) -> None:
        if not isinstance(loss, Loss):
            raise InputError(f"loss must be an instance of a subclass of td.Loss, not {loss!r}")
        self._given_loss = loss
        super().__init__(shards, **options)
        with self.sites.together(), torch.no_grad():
            self._try_loss()

    def _encode(self, rows: AgreedRows) -> tuple[Loss, np.ndarray]:
        return self._given_loss, rows.data.numeric_targets()

    def _try_loss(self) -> None:
        scores, name = torch.zeros_like(self.targets), type(self.loss).__name__
        for method in ("value", "slope", "curvature"):
            try:
                result = getattr(self.loss, method)(scores.clone(), self.targets)
            except (NotImplementedError, RuntimeError, TypeError) as error:
                raise InputError(f"{name}.{method} fails on scores of shape {tuple(scores.shape)}: {error}") from error
            if not isinstance(result, Tensor) or result.shape != scores.shape:
                found = (
                    f"the shape {tuple(result.shape)}" if isinstance(result, Tensor) else f"a {type(result).__name__}"
                )
                raise InputError(
                    f"{name}.{method} must give one number for each score, a tensor of the shape "
                    f"{tuple(scores.shape)}, not {found}: do not sum or average"
                )
            if len(bad := (~result.isfinite()[self.rows.blocks.slots]).nonzero()):
                target = float(self.targets[self.rows.blocks.slots][tuple(bad[0])])
                raise InputError(f"{name}.{method} is not finite at a score of 0 and the target {target:g}")

    def validate(self, model: Tensor, X: Any, y: Any) -> dict[str, float]:
        scores = torch.from_numpy(self._decision(model, X))
        targets = torch.from_numpy(as_matrix(y).astype(np.float64)).reshape(scores.shape)
        return {"loss": float(self.loss.value(scores, targets).sum(1).mean())}

    def smoothness(self) -> Tensor:
        return Objective.smoothness(self)

    def settings(self) -> dict[str, Any]:
        numbers = {f"loss.{name}": value for name, value in vars(self.loss).items() if isinstance(value, int | float)}
        return {**super().settings(), "loss": type(self.loss).__name__, **numbers}

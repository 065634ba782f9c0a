"""A linear layer under one of torch's cross-entropies is logistic regression, and is trained by that code."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdual.objectives.base import Objective
from torchdual.objectives.centring import Coordinates
from torchdual.objectives.gaps import Pool
from torchdual.objectives.linear.loss import Loss
from torchdual.objectives.linear.losses import Sigmoid, Softmax
from torchdual.objectives.linear.objective import LinearObjective
from torchdual.objectives.modules.layout import is_untouched
from torchdual.rows.agreement import AgreedRows


def is_logistic(layer: nn.Module, loss_fn: Any) -> bool:
    """Whether these are the parts of a logistic or softmax model, given a class as each row's target."""
    if type(layer) is not nn.Linear or type(loss_fn) not in (nn.BCEWithLogitsLoss, nn.CrossEntropyLoss):
        return False
    if not is_untouched(loss_fn) or loss_fn._backward_hooks:
        return False
    if isinstance(loss_fn, nn.BCEWithLogitsLoss):
        return layer.out_features == 1 and not list(loss_fn.buffers())
    return layer.out_features > 1 and not loss_fn.label_smoothing and loss_fn.reduction == "mean"


def are_classes(targets: np.ndarray, outputs: int) -> bool:
    """Whether each row has one whole number, and not probabilities. Any that is no class must be an ignored row's."""
    if targets.size != len(targets):
        return False
    return bool(np.isin(targets, (0, 1)).all() if outputs == 1 else (targets % 1 == 0).all())


class LogisticLayer(LinearObjective):
    """The logistic loss with a score for each of a layer's outputs, whether or not any row has that class.

    Args:
        places: ``(outputs, width)``: where each output's weights, and then its bias if any, lie in the layer's model.
    """

    def __init__(self, rows: AgreedRows, places: Tensor) -> None:
        self._outputs, self._places = len(places), places.flatten()
        super().__init__(rows, intercept=places.shape[1] > rows.data.source.shape[1])

    def _encode(self, rows: AgreedRows) -> tuple[Loss, np.ndarray]:
        labels = rows.data.y.reshape(-1, 1).astype(np.float64)
        if self._outputs == 1:
            return Sigmoid(), 2 * labels - 1
        return Softmax(), (labels.clip(0, self._outputs - 1) == np.arange(self._outputs)).astype(np.float64)

    def in_place_of(self, objective: Any, ratio: float, pool: Pool) -> tuple[Objective, Coordinates]:
        """``centred``, for the module's ``objective`` with its present penalty, precision and models."""
        twin = self._twin()
        twin.models = nn.Parameter(objective.models.detach()[:, self._places])
        twin.to(objective.models)
        twin.l2, twin.l1 = objective.l2, objective.l1
        working, coordinates = twin.centred(ratio, pool)
        return working, Reordered(self._places, coordinates)


class Reordered(Coordinates):
    """A layer holds all its weights and then its biases. These coordinates take them from ``places``, and go on."""

    def __init__(self, places: Tensor, further: Coordinates) -> None:
        self.places, self.back, self.further = places, torch.argsort(places), further

    def to_working(self, models: Tensor) -> Tensor:
        return self.further.to_working(models[..., self.places])

    def to_own(self, models: Tensor) -> Tensor:
        return self.further.to_own(models)[..., self.back]

    def slopes_to_own(self, slopes: Tensor) -> Tensor:
        return self.further.slopes_to_own(slopes)[..., self.back]

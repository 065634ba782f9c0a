"""Coordinates in which a column's mean cannot drown its spread."""

import torch
from torch import Tensor


class Coordinates:
    """The map between an objective's own parameters and those in which an optimizer works. This one changes nothing."""

    def to_working(self, models: Tensor) -> Tensor:
        return models

    def to_own(self, models: Tensor) -> Tensor:
        return models

    def slopes_to_own(self, slopes: Tensor) -> Tensor:
        """The same for gradients and multipliers."""
        return slopes

    def slopes_to_working(self, slopes: Tensor) -> Tensor:
        return slopes


class Centred(Coordinates):
    """The weights stay, and each output's intercept becomes its score at the row ``centre``, less its ``level``."""

    def __init__(self, centre: Tensor, levels: Tensor) -> None:
        self.centre, self.levels = centre, levels

    def _shifted(self, models: Tensor, sign: float) -> Tensor:
        if models.ndim == 2 and len(models) > 1 and not models.stride(0):  # all agents view one model
            return self._shifted(models[0], sign).expand_as(models)
        table = models.unflatten(-1, (len(self.levels), -1))
        intercepts = table[..., -1] + sign * (table[..., :-1] @ self.centre - self.levels)
        return torch.cat([table[..., :-1], intercepts[..., None]], -1).flatten(-2)

    def to_working(self, models: Tensor) -> Tensor:
        # The zero model stands for no start at all, and is a poor one for targets that lie far from zero.
        started = models.any(-1, keepdim=True)
        return self._shifted(models, 1) * started if started.any() else torch.zeros_like(models)

    def to_own(self, models: Tensor) -> Tensor:
        return self._shifted(models, -1)

    def _shifted_slopes(self, slopes: Tensor, sign: float) -> Tensor:
        table = slopes.unflatten(-1, (len(self.levels), -1))
        return torch.cat([table[..., :-1] + sign * table[..., -1:] * self.centre, table[..., -1:]], -1).flatten(-2)

    def slopes_to_own(self, slopes: Tensor) -> Tensor:
        return self._shifted_slopes(slopes, 1)

    def slopes_to_working(self, slopes: Tensor) -> Tensor:
        return self._shifted_slopes(slopes, -1)

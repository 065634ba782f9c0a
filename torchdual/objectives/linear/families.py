"""Counts, amounts and both at once: the Poisson, gamma and Tweedie families with a log link."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdual.errors import InputError
from torchdual.objectives.linear.loss import Loss
from torchdual.objectives.linear.losses import BuiltInLoss, divergence
from torchdual.objectives.linear.objective import LinearObjective, column_moments
from torchdual.rows.agreement import AgreedRows, Needs
from torchdual.rows.arrays import as_matrix
from torchdual.rows.rows import Rows


class HalfDeviance(BuiltInLoss):
    """Half the unit deviance at the mean ``μ = exp(u)``, for a variance of ``μ^power`` with a power from 1 to 2."""

    def __init__(self, power: float) -> None:
        self.power, self.log_curvature_rate, self.never_zero = power, max(2 - power, power - 1), power < 2

    def value(self, u: Tensor, y: Tensor) -> Tensor:
        # In r = log(μ/y) it is y^(2−p) (g(2−p) − g(1−p)) with g(a) = (exp(ar) − 1)/a, which keeps its digits at r = 0.
        p, r = self.power, u - torch.where(y > 0, y, 1.0).log()
        rising, falling = (torch.expm1(a * r) / a if a else r for a in (2 - p, 1 - p))
        at_zero = ((2 - p) * u).exp() / (2 - p) if p < 2 else 0.0
        return torch.where(y > 0, y ** (2 - p) * (rising - falling), at_zero)

    def exponentials(self, u: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return ((2 - self.power) * u).exp(), torch.where(y > 0, y * ((1 - self.power) * u).exp(), 0.0)

    def slope(self, u: Tensor, y: Tensor) -> Tensor:
        rising, falling = self.exponentials(u, y)
        return rising - falling

    def curvature(self, u: Tensor, y: Tensor) -> Tensor:
        rising, falling = self.exponentials(u, y)
        return (2 - self.power) * rising + (self.power - 1) * falling

    def can_vanish(self, y: Tensor) -> Tensor:
        return y == 0

    def duality_gap(self, u: Tensor, y: Tensor, change: Tensor) -> Tensor:
        # The loss is a sum of exponentials. Each takes its share of the change, and has the gap of a Poisson loss.
        move, rates = (change / self.curvature(u, y)).nan_to_num(0.0), (2 - self.power, 1 - self.power)
        parts = zip(rates, self.exponentials(u, y), strict=True)
        return sum(divergence(part, rate * part * move) / abs(rate) for rate, part in parts if rate)  # type: ignore[return-value]


def require_in_range(y: np.ndarray, power: float, locate: Callable[[int], str]) -> None:
    if (outside := y <= 0 if power == 2 else y < 0).any():
        row, allowed = int(outside.argmax()), "above 0" if power == 2 else "of at least 0"
        name = {1.0: "Poisson", 2.0: "gamma"}.get(power, "Tweedie")
        raise InputError(f"a {name} model needs targets {allowed}, but the target is {y[row]:g} in {locate(row)}")


def _sums(power: float, data: Rows) -> dict[str, Any]:
    y = data.numeric_targets()
    require_in_range(y[:, 0], power, data.locate)
    offsets = np.zeros_like(y) if data.offsets is None else data.offsets[:, :1]
    parts = HalfDeviance(power).exponentials(torch.from_numpy(offsets), torch.from_numpy(y))
    return {**column_moments(data), "expected and seen": data.weights @ torch.cat(parts, 1).numpy()}


class Tweedie(LinearObjective):
    """Half the mean deviance of a log-linear model, plus ``l2/2 ‖w‖² + l1 ‖w‖₁``.

    Args:
        power: 1 for Poisson counts, 2 for gamma amounts, and between them amounts that may be zero.

    See ``Logistic`` for the other arguments.
    """

    def __init__(self, shards: Any, power: float = 1.0, **options: Any) -> None:
        if not 1 <= power <= 2:
            raise InputError(
                f"with a log link the deviance is convex only for a power from 1 to 2, so for {power!r} no run could "
                "show that it has found the optimum: use such a power, or power=0 with link='identity'"
            )
        self.power, self.needs = float(power), self.needs_for(power)
        super().__init__(shards, **options)

    @staticmethod
    def needs_for(power: float) -> Needs:
        return Needs(partial(_sums, power))

    def _encode(self, rows: AgreedRows) -> tuple[Loss, np.ndarray]:
        return HalfDeviance(self.power), rows.data.numeric_targets()

    def _first_model(self, rows: AgreedRows) -> Tensor:
        """Start at the best model without features: from zero, Newton's steps are useless for large or small means."""
        model, (expected, seen) = super()._first_model(rows), torch.from_numpy(rows.means["expected and seen"])
        if self.intercept:
            if not seen > 0:
                raise InputError("the target is 0 in every row, so the rate is 0 and its logarithm has no optimum")
            model[0, -1] = (seen / expected).log().nan_to_num(0.0, 0.0, 0.0)
        return model

    def validate(self, model: Tensor, X: Any, y: Any) -> dict[str, float]:
        targets = torch.from_numpy(as_matrix(y).astype(np.float64)).reshape(-1, 1)
        return {"deviance": 2 * float(self.loss.value(torch.from_numpy(self._decision(model, X)), targets).mean())}

    def smoothness(self) -> Tensor:
        return self.per_agent(torch.inf)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "power": self.power}

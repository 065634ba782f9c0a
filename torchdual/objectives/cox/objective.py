"""Cox regression, whose local functions are not sums over rows."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdual.errors import InputError
from torchdual.network import Sites
from torchdual.objectives.base import Operator
from torchdual.objectives.cox.risk_sets import Hazards, RiskSets
from torchdual.objectives.gaps import GapBound, Pool
from torchdual.objectives.linear.duality import complete_gap
from torchdual.objectives.quadratic import DenseQuadratic, Quadratic
from torchdual.objectives.row_objective import RowObjective
from torchdual.rows.agreement import Needs, agree
from torchdual.rows.arrays import as_dense
from torchdual.rows.rows import Rows

COLUMNS = "(time, event) or (entry, time, event)"
MOST_SPREAD = 0.5
"""The range of the changes in a stratum's scores up to which a Newton step's multipliers are used for the bound."""


def strata_of(data: Rows, weights: np.ndarray) -> list[RiskSets]:
    """Check this site's rows, and give each agent's with these ``weights``."""
    y = data.numeric_targets()
    if y.shape[1] not in (2, 3):
        raise InputError(f"a Cox model needs y with the columns {COLUMNS}, not with {y.shape[1]}")
    if (odd := ~np.isin(y[:, -1], (0, 1))).any():
        row = int(odd.argmax())
        raise InputError(
            f"the event must be 1, or 0 for a censored time, but is {y[row, -1]:g} in {data.locate(row)}. "
            f"The columns of y are {COLUMNS}"
        )
    if y.shape[1] == 3 and (late := y[:, 0] >= y[:, 1]).any():
        row = int(late.argmax())
        raise InputError(
            f"a row must enter before its time, but {data.locate(row)} enters at {y[row, 0]:g} and has the time "
            f"{y[row, 1]:g}. The columns of y are {COLUMNS}"
        )
    X = as_dense(data.features)
    offsets = np.zeros(len(y)) if data.offsets is None else data.offsets[:, 0]
    return list(map(RiskSets, *(np.split(array, np.cumsum(data.counts)[:-1]) for array in (X, y, weights, offsets))))


def _sums(data: Rows) -> dict[str, Any]:
    strata = strata_of(data, data.weights)
    return {
        "column squares": sum((stratum.weights @ stratum.X.square()).numpy() for stratum in strata),
        # A risk set holds at least the row that is drawn, or its share of a tie, which bounds the value from below.
        "least value": sum(stratum.least_value(1.0) for stratum in strata),
        "events": data.weights @ data.numeric_targets()[:, -1],
    }


class Cox(RowObjective):
    """The negative log partial likelihood over the number of rows, plus ``l2/2 ‖w‖² + l1 ‖w‖₁``.

    Each agent is a stratum with a baseline hazard of its own, so no risk set reaches across agents. ``y`` has the
    columns (time, event) or (entry, time, event). See ``Logistic`` for the arguments.
    """

    known_convex, by_autograd, intercept, outputs = True, False, False, 1
    needs = Needs(_sums, several_targets=True, kind="events")

    def __init__(self, shards: Any, *, l2: float = 0.0, l1: float = 0.0, sites: Sites | None = None) -> None:
        super().__init__(rows := agree(shards, sites, self.needs), l2, l1)
        if not rows.means["events"] > 0:
            raise InputError("no row has an event, so there is nothing to learn from (for a file, see `event_value=`)")
        self.strata: list[RiskSets] = nn.ModuleList(strata_of(rows.data, rows.shares))  # type: ignore[assignment]
        squares, self.least_value = torch.from_numpy(rows.means["column squares"]), float(rows.means["least value"])
        self.register_buffer("column_squares", squares, persistent=False)
        self.start_from(torch.zeros_like(squares))
        self._penalize(torch.ones_like(squares))

    def hazards(self, x: Tensor) -> Iterator[tuple[RiskSets, Hazards]]:
        for stratum, model in zip(self.strata, x, strict=True):
            yield stratum, stratum.hazards(model, 1 / self.total_weight)

    def value(self, x: Tensor) -> Tensor:
        return torch.stack([hazards.value for _, hazards in self.hazards(x)]) + self._ridge(x)

    def gradient(self, x: Tensor) -> Tensor:
        return torch.stack([stratum.gradient(hazards) for stratum, hazards in self.hazards(x)]) + self.l2_weights * x

    def hessian(self, x: Tensor) -> Tensor:
        return torch.stack([stratum.hessian(hazards) for stratum, hazards in self.hazards(x)]) + self.l2_weights.diag()

    def hessian_diagonal(self, x: Tensor) -> Tensor:
        diagonals = torch.stack([stratum.hessian_diagonal(hazards) for stratum, hazards in self.hazards(x)])
        return diagonals.clamp_min(0) + self.l2_weights

    def hessian_operator(self, x: Tensor) -> Operator:
        known = list(self.hazards(x))

        def multiply(v: Tensor) -> Tensor:
            products = [stratum.hessian_product(hazards, row) for (stratum, hazards), row in zip(known, v, strict=True)]
            return torch.stack(products) + self.l2_weights * v

        return multiply

    def scales(self) -> Tensor:
        return self.get_buffer("column_squares")

    def unpack(self, models: Tensor) -> tuple[Tensor, Tensor]:
        """``(…, 1, features)`` weights, and intercepts of zero."""
        return models.detach()[..., None, :], models.new_zeros(*models.shape[:-1], 1)

    def gap_bound(self) -> GapBound:
        return _DrawDuality(self)


class _DrawDuality(GapBound):
    """Each draw is a softmax over those at risk, so the proof for rows holds with a multiplier for each draw."""

    def __init__(self, objective: Cox) -> None:
        self.objective, self.ridge = objective, objective.l2
        self.least_value = objective.least_value
        self.may_lack_optimum = not (objective.l1 or objective.l2)

    def row_bound(self) -> float:
        squares = self.objective.scales()
        units = torch.where(squares > 0, 1 / squares, 0.0)
        return sum(float((stratum.X.square() @ units).max()) for stratum in self.objective.strata if len(stratum.X))

    def _bound(self, model: Quadratic, spread: float) -> float:
        l2 = self.objective.l2
        change = model.multiply(model.step) - l2 * model.step
        by_draws, pull = (
            abs(float(model.step @ change)) / (2 * (1 - spread)),
            model.gradient - l2 * model.point + change,
        )
        return complete_gap(self.objective, model, pull, by_draws, model.noise(model.step), self.least_value)

    def at_once(self, model: DenseQuadratic, row_bound: float) -> float:
        spread = 2 * math.sqrt(row_bound * float(model.step.square() @ self.objective.scales()))
        return self._bound(model, spread) if spread < MOST_SPREAD else math.inf

    def terms(self, point: Tensor, step: Tensor) -> Tensor:
        """How many strata the step moves too far. Rows that leave before the first event do not count."""
        moves = [s.X[: int(s.last_at_risk.max()) + 1] @ step for s in self.objective.strata if len(s.events)]
        return step.new_tensor([sum(not own.max() - own.min() < MOST_SPREAD for own in moves)])

    def from_terms(self, model: Quadratic, terms: Tensor) -> float:
        return math.inf if terms[0] else self._bound(model, MOST_SPREAD)

    def shows_optimum(self, model: DenseQuadratic) -> bool:
        return True

    def lacks_optimum(self, model: Quadratic, pool: Pool) -> bool:
        """Near an optimum the steps are short. On the way to infinity each moves some score by about 1."""
        return bool(pool(self.terms(model.point, model.step)))

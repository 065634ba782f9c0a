"""Bound the worst agent's gap without knowing the optimum.

The bound has two parts: how far the agents' mean lies above the optimum, which the objective's ``GapBound`` tells, and
how far any agent's own model lies above the mean. ``docs/monitoring.md`` derives both.
"""

import math
from functools import partial

import torch
from torch import Tensor

from torchdual.network import Flight
from torchdual.objectives.quadratic import DenseQuadratic, Quadratic, rounding_error
from torchdual.optim.method import Iterate
from torchdual.optim.state import DualState
from torchdual.training.stopping.pooled import pool_model

EXACT_FIT = 1e4
"""A fit is exact when its residuals are within this many rounding errors of the targets."""


class Certificate:
    """The bound at one moment of a run, where the pooled objective has ``value`` at the agents' mean ``point``.

    Args:
        origin_value: the pooled objective at zero, which sets the size of rounding errors.
        flight: the sum for the pooled model, if it has been sent ahead.

    A method whose agents hold one model may have carried a bound in its own sums. If that is enough, none is taken.
    """

    def __init__(self, run: Iterate, point: Tensor, value: float, origin_value: float, flight: Flight | None) -> None:
        self.run, self.objective, self.network, self.tol = (
            run,
            run.problem.objective,
            run.problem.network,
            run.problem.tol,
        )
        self.point, self.value, self.origin_value, self.flight = point, value, origin_value, flight
        self.findings = run.findings()
        self.bound, self.eps = self.objective.gap_bound(), torch.finfo(point.dtype).eps
        self.rounding = rounding_error(value, origin_value, self.eps)
        self.model: Quadratic | None = None
        self.row_bound, self.step_is_safe = 0.0, False

    def relative_gap(self) -> float:
        """An upper bound on ``maxᵢ (F(xᵢ) − F*)/|F*|``, or infinity if there is none yet."""
        value, exact_fit = self.value, exact_fit_value(self.origin_value, self.eps)
        if 0 <= value <= exact_fit and (self.bound.nonnegative or self._mean_above_optimum() <= 8 * exact_fit):
            # The optimum is zero to working precision, and a gap relative to it means nothing.
            return 0.0 if value + self._worst_above_mean() <= exact_fit else math.inf
        below = self._mean_above_optimum()
        least_magnitude = max(value - below, -value, 0.0)
        if not least_magnitude > 0:
            return math.inf
        gap = max(0.0, below + self._worst_above_mean()) / least_magnitude
        return gap if self.eps < 1e-10 else gap + self.rounding / least_magnitude

    def _pooled_model(self) -> Quadratic:
        if self.model is None:
            self.model, self.row_bound = pool_model(self.run, self.flight, self.point, self.value)
        return self.model

    def _mean_above_optimum(self) -> float:
        carried = self.findings.bound if self.findings else math.inf
        return carried if carried <= self.tol * abs(self.value) else min(carried, self._by_sums())

    def _by_sums(self) -> float:
        if not self.objective.smooth:
            return self._by_conjugates()
        model = self._pooled_model()
        if isinstance(model, DenseQuadratic) and (gap := self.bound.at_once(model, self.row_bound)) < math.inf:
            self.step_is_safe = True
            if gap <= model.descent(model.step) + self.rounding:  # or the rows may show a far smaller one
                return gap
        gap = self.bound.from_terms(
            model, self.network.pool(self.bound.terms(self.point, model.step), name="proof:bound terms")
        )
        return math.inf if math.isnan(gap) else gap

    def _by_conjugates(self) -> float:
        """Weak duality over the network: ``F* ≥ −Σ fᵢ*(zᵢ)`` whenever the ``zᵢ`` sum to zero."""
        state = self.run.state
        conjugates = self.objective.conjugate(state.z) if isinstance(state, DualState) else None
        if conjugates is None:
            return math.inf
        return self.value + float(self.network.sum(conjugates[:, None], name="proof:conjugates")) + self.rounding

    def _worst_above_mean(self) -> float:
        """``maxᵢ F(xᵢ) − F(mean)``: by the pooled Hessian where it is known to bound the loss, else by evaluation."""
        if self.findings:
            return 0.0
        models = self.objective.models.detach()
        if self.network.sites.masked or self.run.method.averages_models:
            return (
                math.inf
                if self.network.sum(
                    (models != self.point).any(1, keepdim=True).to(models), name="proof:models that differ"
                )
                else 0.0
            )
        excess = (
            self.bound.excess(self.model, self.row_bound, models) if isinstance(self.model, DenseQuadratic) else None
        )
        if (
            excess is not None
            and (worst := float(self.network.max(excess[:, None], name="proof:worst excess"))) < math.inf
        ):
            return worst
        worst = (
            float(
                self.network.pool(
                    self.objective.totals_at(self.network.gather(models, name="proof:models")),
                    name="proof:values of models",
                ).max()
            )
            - self.value
        )
        return math.inf if math.isnan(worst) else worst + self.rounding

    def lacks_optimum(self) -> bool:
        """Whether the point is on its way to infinity."""
        is_in_doubt = self.bound.may_lack_optimum and not (self.findings and self.findings.has_optimum)
        pool = partial(self.network.pool, name="proof:no optimum")
        return is_in_doubt and self.bound.lacks_optimum(self._pooled_model(), pool)

    def refined(self) -> Tensor:
        """The agreed point after a Newton step with the Hessian that the bound has pooled, if that helps."""
        if self.findings and self.model is None:
            return self.findings.refined
        if not isinstance(self.model, DenseQuadratic):
            return self.point
        moved = self.point + self.model.step
        if self.step_is_safe:
            return moved
        value = float(self.network.sum(self.objective(moved)[:, None], name="proof:refined value"))
        return moved if value <= self.value + min(self.rounding, self.tol * abs(value) / 10) else self.point


def exact_fit_value(origin_value: float, eps: float) -> float:
    """The value below which nothing but the rounding of the targets is left."""
    return (EXACT_FIT * eps) ** 2 * abs(origin_value) if eps < 1e-10 else 0.0

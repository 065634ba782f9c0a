"""Estimate the variance of random site effects, by Newton's method at the root of the tree."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdual.errors import ConvergenceWarning, InputError
from torchdual.estimators.inference import Inference
from torchdual.estimators.likelihoods import Likelihood
from torchdual.estimators.weights import Weighing
from torchdual.network.wire import Message, flatten, unflatten
from torchdual.objectives.personal.marginal import Criterion, Expansion, Laplace, Restricted, whitening
from torchdual.optim import DecentralizedOptimizer
from torchdual.training import Result, Status

MOST_SUMS = 50
ENOUGH = 1e-10
"""The squared length of a Newton step, in standard errors, at which the search ends. That step is still taken."""
LONGEST_STEP = 2.0
"""In the logarithm of the variance."""


class Estimate(NamedTuple):
    """What comes down the tree after each sum: where to look next, and the figures of the best point so far.

    Attributes:
        variance: of the site effects, over the dispersion.
        criterion: minus twice the log-likelihood.
    """

    is_found: bool
    variance: float
    dispersion: float
    criterion: float
    point: Tensor
    errors: Tensor
    collinear: Tensor

    @property
    def site_sd(self) -> float:
        return math.sqrt(self.variance * self.dispersion)

    def judge(self, result: Result) -> Result:
        """``result`` is that of the fit at this variance. It has converged only if the search has too."""
        if result.converged and not self.is_found:
            result.status, result.gap = Status.STALLED, math.inf
            result.advice = (
                f"the variance of the site effects had not settled after {MOST_SUMS} sums. Use fixed site effects, a "
                "penalty, or fewer columns that nearly repeat others"
            )
            warnings.warn(f"{result.status}: {result.advice}", ConvergenceWarning, stacklevel=6)
        return result

    def inference(
        self, optimizer: DecentralizedOptimizer, model: Tensor, likelihood: Likelihood, weighing: Weighing
    ) -> Inference:
        """What ``summary`` needs. It takes one sum if the family has events to count."""
        objective: Any = optimizer.objective
        weights, events = likelihood.weights_and_events(objective.shared)
        if events is not None:
            events = optimizer.network.pool(
                (events if likelihood.weights_are_trials else weights * events).sum()[None], name="effects:events"
            )
        is_plain = likelihood.weights_are_trials or not weighing.is_weighted
        collinear, n_estimated = self.collinear.nonzero()[:, 0].tolist(), int(self.errors.isfinite().sum())
        return Inference(
            coef=model.tolist(),
            errors={} if collinear else {"model": self.errors.tolist()},
            degrees={},
            n_rows=objective.total_rows if likelihood.weights_are_trials else objective.total_weight,
            events=None if events is None else round(float(events), 6),
            deviance=self.criterion,
            aic=self.criterion + 2 * (n_estimated + 1 + objective.quadratic),
            dispersion=self.dispersion,
            ratio=likelihood.ratio,
            collinear=collinear,
            rows_used=objective.total_rows,
            doubtful_weights=None if is_plain else weighing.doubt(objective.total_weight, objective.total_rows),
            by_row={} if is_plain else "random site effects take them so: use fixed ones",
        )


@dataclass
class Search:
    """What the root remembers. It steps in ``t = log(s + floor)``, in which the criterion is nearly convex.

    Attributes:
        to_own: the Jacobian from the working coordinates to the user's.
        floor: the variance with which a typical agent's rows measure its intercept.
        step: from ``best``, in the shared model and then in ``t``.
    """

    criterion: Criterion
    to_own: Tensor
    left_out: Sequence[int]
    step: Tensor
    best: Estimate | None = None
    floor: float = 0.0

    def decide(self, totals: Message, point: Tensor, s: float) -> Estimate:
        """Take in the totals at one point, and return the next."""
        self.floor = self.floor or self.criterion.objective.total_agents / float(totals["curvature"])
        near = self.criterion.expand(totals, point)
        if not (math.isfinite(near.value) and near.hessian.isfinite().all()) and self.best is None:
            return Estimate(False, s, math.nan, math.nan, point, point, point)
        if self.best is None or 2 * near.value <= self.best.criterion + 1e-12 * abs(self.best.criterion):
            self.best = self._accept(near, point, s)
        else:
            self.step = self.step / 4
        s = (self.best.variance + self.floor) * math.exp(self.step[-1]) - self.floor
        return self.best._replace(point=self.best.point + self.step[:-1], variance=s if s > 1e-12 * self.floor else 0.0)

    def _accept(self, near: Expansion, point: Tensor, s: float) -> Estimate:
        """Set ``step`` to Newton's, with the shared model eliminated first so that the variance can stop at zero."""
        (basis, collinear), scale = whitening(near.hessian[:-1, :-1]), s + self.floor
        slopes, mixed = near.gradient[:-1] @ basis, scale * near.hessian[-1, :-1] @ basis
        slope = float(scale * near.gradient[-1] - mixed @ slopes)
        curve = float(scale**2 * near.hessian[-1, -1] + scale * near.gradient[-1] - mixed @ mixed)
        move = max(-slope / max(curve, abs(slope) / LONGEST_STEP, 1e-300), math.log(self.floor / scale))
        self.step = torch.cat([-basis @ (slopes + move * mixed), point.new_tensor([move])])

        spread = self.to_own @ basis
        variances = spread.square().sum(1) + ((spread @ mixed).square() / curve if s and curve > 0 else 0)
        errors = (near.dispersion * variances).sqrt()
        errors[list(self.left_out)], collinear[list(self.left_out)] = math.nan, False
        is_found = float(slopes @ slopes) / near.dispersion + abs(slope * move) <= ENOUGH
        return Estimate(is_found, s, near.dispersion, 2 * near.value, point, errors, collinear.to(point))


def estimate(optimizer: DecentralizedOptimizer, left_out: Sequence[int]) -> Estimate:
    """Find the variance, and leave ``optimizer`` with the convex problem whose optimum is the estimate. Collective."""
    optimizer.prepare()
    objective: Any = optimizer.working
    sites = objective.total_agents - objective.empty_agents
    if sites < 2 or (objective.quadratic and objective.total_weight <= sites):
        raise InputError(
            "the variance of random site effects needs rows at two sites or more, and more rows than sites"
        )
    if objective.l1 and not objective.quadratic:
        raise InputError("random site effects of a logistic or Poisson model take no L1 penalty: use fixed ones")
    criterion, point = (Restricted if objective.quadratic else Laplace)(objective), objective.models.detach()[0].clone()
    to_own = torch.autograd.functional.jacobian(optimizer.coordinates.to_own, point)
    search, found = Search(criterion, to_own, left_out, point), Estimate(False, 1.0, 1.0, 0.0, point, point, point)
    for _ in range(MOST_SUMS):
        found = _take_sum(optimizer, search, found.point, found.variance)
        if math.isnan(found.criterion):
            raise InputError(
                "the variance of random site effects cannot be estimated, because the features fit the rows exactly "
                "or the likelihood overflows: use fewer features, or fixed site effects"
            )
        if found.is_found:
            break
    criterion.set_variance(found.variance)
    objective.tilt, objective.anchor = criterion.tilt(found.point, found.variance), found.point
    optimizer.publish(found.point.expand_as(objective.models))
    return found


def _take_sum(optimizer: DecentralizedOptimizer, search: Search, point: Tensor, s: float) -> Estimate:
    message = search.criterion.part(point, s)

    def decide(totals: Tensor) -> Tensor:
        answer = search.decide(unflatten(totals, message), point, s)
        return torch.cat([totals.new_tensor(answer[:4]), *answer[4:]])

    numbers, vectors = optimizer.network.mix(
        flatten(message), decide, 4 + 3 * len(point), name="effects:criterion"
    ).tensor_split([4])
    is_found, *figures = numbers.tolist()
    return Estimate(bool(is_found), *figures, *vectors.view(3, -1))

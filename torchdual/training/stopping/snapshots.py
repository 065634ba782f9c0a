"""A check: the agents' mean, the pooled objective there and a rough gap, in two sums that need not halt the rounds."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchdual.linalg import dot
from torchdual.network import Flight
from torchdual.optim.method import Iterate, NetworkProblem
from torchdual.optim.state import UNSET, Memory
from torchdual.training.result import Record


@dataclass(eq=False)
class Check(Memory):
    """A snapshot of the models, and the sum about it that is on its way."""

    record: dict[str, float]
    """The counts at the time of the snapshot, as fields of a ``Record``."""
    models: Tensor
    flight: Flight
    point: Tensor = UNSET
    """The agents' mean, once the first sum has arrived."""
    average: Tensor = UNSET
    """The same, if the method has found it."""


@dataclass(eq=False)
class Trail(Memory):
    """What the checks remember of the last mean, to estimate the gap from secants."""

    origin_value: float = math.nan
    point: Tensor = UNSET
    own_gradient: Tensor = UNSET
    value: float = math.nan


def counts(run: Iterate, seconds: float) -> dict[str, float]:
    """The fields of a ``Record`` that every site knows by itself."""
    names = ("rounds", "floats_sent", "total_rounds", "total_floats")
    traffic = run.problem.network.traffic
    return {"step": run.counts.step, "seconds": seconds, **{name: getattr(traffic, name) for name in names}}


def begin(run: Iterate, seconds: float) -> Check:
    """Copy the agents' models, and send the sum for their mean."""
    objective = run.problem.objective
    models = objective.models.detach().clone()
    parts = [objective.per_agent(run.counts.gradient_calls)[:, None], models]
    if run.state is not None and (average := run.method.average(run.state)) is not None:
        return Check(
            counts(run, seconds),
            models,
            run.problem.network.start_sum(parts[0].sum(0), name="check:gradient calls"),
            average=average,
        )
    if objective.l1_weights is not None:
        parts.append((models == 0) & (objective.l1_weights > 0))
    return Check(
        counts(run, seconds), models, run.problem.network.start_sum(torch.cat(parts, 1).sum(0), name="check:models")
    )


def measure(problem: NetworkProblem, check: Check, trail: Trail) -> None:
    """Take the mean in, and send the second sum."""
    objective, models, l1 = problem.objective, check.models, problem.objective.l1_weights
    calls, point, zeros = (problem.network.finish_sum(check.flight) / objective.total_agents).tensor_split(
        [1, 1 + objective.dim]
    )
    point = check.average if len(check.average) else point
    # At the optimum a zero needs only one agent whose multiplier is strictly inside the L1 term's range.
    check.point = point = point if l1 is None else torch.where(zeros > 0, 0.0, point)
    check.record["gradient_calls"] = round(float(calls))

    offsets, values = models - point, objective(point)[:, None]
    gradient, excess = torch.zeros_like(offsets), torch.zeros_like(values)
    if objective.smooth:
        gradient = objective.gradient(point.expand_as(models))
        excess = dot(offsets, objective.gradient(models) - gradient) / 2
    if (far := values.isposinf()).any():
        # The mean can overflow on rows at which the agent's own model does well, and the run then still recovers.
        far &= objective(models).isfinite()[:, None]
        values, excess = (part.masked_fill(far, torch.finfo(part.dtype).max ** 0.5) for part in (values, excess))
        gradient = gradient.masked_fill(far, 0.0)
    if l1 is not None:
        excess += (offsets.abs() @ (l1 * (point == 0)))[:, None]
    at_origin = objective(torch.zeros_like(point))[:, None] if math.isnan(trail.origin_value) else values
    own = gradient.sum(0)
    previous, own_before = (trail.point, trail.own_gradient) if len(trail.point) else (point, own)
    # Only the gradient's products with the last move are needed, so the gradient itself does not travel.
    move = point - previous
    free_move = move * ((point != 0) | (previous == 0))
    pull = own if l1 is None else own + objective.n_agents * l1 * point.sign()
    slopes = torch.stack([move @ (own - own_before), free_move @ pull])
    sums = torch.cat([values, at_origin, excess, dot(offsets, offsets)], 1).sum(0)
    check.flight = problem.network.start_sum(torch.cat([sums, slopes]), name="check:values")
    trail.point, trail.own_gradient = point, own


def conclude(problem: NetworkProblem, check: Check, trail: Trail) -> Record:
    """The check's record, whose gap is a rough estimate, or NaN if something is not finite."""
    objective = problem.objective
    value, origin_value, gap, spread, curvature, along = problem.network.finish_sum(check.flight).tolist()
    if math.isnan(trail.origin_value):
        trail.origin_value = origin_value if math.isfinite(origin_value) else value
    if not math.isfinite(value + gap + along):
        gap = spread = math.nan
    elif math.isnan(trail.value):
        gap = max(abs(gap), abs(value))
    elif not objective.smooth:
        gap = abs(trail.value - value)
    else:
        # What a line search along the last move would still gain: the gap itself once a single mode is left.
        gap = abs(gap) + (along * along / (2 * curvature) if curvature > 0 else 0.0)
    if 0 <= value <= 1e-20 * abs(trail.origin_value):
        gap = 0.0  # perhaps an exact fit, which only the certificate can tell
    trail.value = trail.value if math.isnan(gap) else value
    relative, disagreement = gap / max(abs(value), 1e-300), math.sqrt(spread / objective.total_agents)
    fields: dict[str, Any] = check.record
    return Record(**fields, objective=trail.value, gap=relative, certified=False, disagreement=disagreement)

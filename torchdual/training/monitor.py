"""Watch a run through a few cheap reductions, and decide when it is worth trying to certify it."""

import math
from typing import Any

import torch
from torch import Tensor

from torchdual.objectives.classification import LinearClassifier
from torchdual.optim import DecentralizedOptimizer
from torchdual.optim.local import dot
from torchdual.training.certificate import Certificate, Pooled
from torchdual.training.convexity import find_concave_agent
from torchdual.training.result import Record, Status


class Monitor:
    """Runs the checks of one ``fit``. All sites see the same numbers here, and so decide alike.

    Attributes:
        state: all that a resumed run needs to check at the same moments: tensors and numbers.
        verdict: the status and advice with which the run must end, once there is one.
    """

    def __init__(self, optimizer: DecentralizedOptimizer, tol: float, check_every: int | None) -> None:
        self.optimizer, self.objective, self.network = optimizer, optimizer.objective, optimizer.network
        self.tol, self.check_every = tol, check_every
        self.verdict: tuple[Status, str] | None = None
        self.certificate: Certificate | None = None
        start = self.objective.models.detach()
        self.pooled = Pooled(start[0].clone(), math.nan, torch.zeros_like(start[0]))
        self.state: dict[str, Any] = {
            "next_check": optimizer.steps,
            "caution": 2.0,  # the last certified gap over the estimate at that time
            "retry_step": 0,
            "progress_step": optimizer.steps,
            "best_value": math.inf,
            "best_estimate": math.inf,
        }

    @property
    def due(self) -> bool:
        return self.optimizer.steps >= self.state["next_check"]

    def check(self, seconds: float, *, last: bool = False) -> Record:
        """Measure the run. On the ``last`` check, bound the gap whatever the estimate says."""
        state, step, self.certificate = self.state, self.optimizer.steps, None
        point, calls = self._agree()
        estimate, disagreement = self._measure(point) if point.isfinite().all() else (math.nan, math.nan)
        gap = state["caution"] * estimate
        if math.isnan(estimate):
            self._report_non_finite()
        else:
            state["finite_models"] = self.objective.models.detach().clone()
            stalled = self._has_stalled(estimate)
            attempt = last or stalled or (gap <= self.tol and step >= state["retry_step"])
            self._look_for_trouble(thorough=attempt or "last_step" not in state)
            if attempt and self.verdict is None:
                gap = self._certify(estimate, stalled)
            self._schedule(estimate, gap)
        traffic, certified = self.network.traffic, self.certificate is not None
        counts = step, traffic.rounds, traffic.floats_sent, calls
        return Record(*counts, seconds, self.pooled.value, gap, certified, disagreement)

    def _agree(self) -> tuple[Tensor, int]:
        """The mean model, and the mean number of gradient calls."""
        models, l1 = self.objective.models, self.objective.l1_weights
        calls = self.objective.per_agent(self.optimizer.run_state.get("gradient_calls", 0))[:, None]
        if l1 is None:
            means = self.network.mean(torch.cat([calls, models], 1))
            return means[1:], round(float(means[0]))
        # At the optimum a zero needs only one agent whose multiplier is strictly inside the L1 term's range.
        means = self.network.mean(torch.cat([calls, models, (models == 0) & (l1 > 0)], 1))
        mean, zeros = means[1:].chunk(2)
        return torch.where(zeros > 0, 0.0, mean), round(float(means[0]))

    def _measure(self, point: Tensor) -> tuple[float, float]:
        """Set ``pooled``. Returns a rough relative gap from secants, and the disagreement."""
        objective, state, models = self.objective, self.state, self.objective.models
        offsets, values = models - point, objective(point)[:, None]
        gradient, excess = torch.zeros_like(offsets), torch.zeros_like(values)
        if objective.smooth:
            gradient = objective.gradient(point.expand_as(models))
            excess = dot(offsets, objective.gradient(models) - gradient) / 2
        if objective.l1_weights is not None:
            excess += (offsets.abs() @ (objective.l1_weights * (point == 0)))[:, None]
        at_origin = values if "origin_value" in state else objective(torch.zeros_like(point))[:, None]
        own, previous = gradient.sum(0), state.get("point", point)
        # Only the gradient's products with the last move are needed, so the gradient itself does not travel.
        move = point - previous
        free_move = move * ((point != 0) | (previous == 0))
        slopes = torch.stack([move @ (own - state.get("own_gradient", own)), free_move @ own])
        sums = torch.cat([values, at_origin, excess, dot(offsets, offsets)], 1).sum(0)
        value, origin_value, gap, spread, bend, along = self.network.sum(torch.cat([sums, slopes])[None]).tolist()
        state.setdefault("origin_value", origin_value if math.isfinite(origin_value) else value)
        if not math.isfinite(value + gap + along):
            return math.nan, math.nan
        self.pooled = Pooled(point, value, own)

        if "point" not in state:
            gap = max(abs(gap), abs(value))
        elif not objective.smooth:
            gap = abs(state["value"] - value)
        else:
            # What a line search along the last move would still gain: the gap itself once a single mode is left.
            if objective.l1_weights is not None:
                along += objective.total_agents * float((objective.l1_weights * point.sign()) @ free_move)
            gap = abs(gap) + (along * along / (2 * bend) if bend > 0 else 0.0)
        state.update(point=point, value=value, own_gradient=own)
        if 0 <= value <= 1e-20 * abs(state["origin_value"]):
            gap = 0.0  # perhaps an exact fit, which only the certificate can tell
        return gap / max(abs(value), 1e-300), math.sqrt(spread / objective.total_agents)

    def _certify(self, estimate: float, stalled: bool) -> float:
        state, step = self.state, self.optimizer.steps
        self.certificate = Certificate(self.optimizer, self.pooled, state["origin_value"], self.tol)
        gap = self.certificate.relative_gap()
        if gap <= self.tol:
            self.verdict = Status.CONVERGED, f"every agent is within a relative gap of {gap:.1e} of the optimum"
        elif stalled:
            self.verdict = (
                Status.STALLED,
                (
                    f"progress ended at a relative gap of at most {gap:.1e}, short of tol={self.tol:g}. "
                    "Raise tol, or ease the problem: use float64, centred and scaled features, or a larger penalty"
                ),
            )
        # Certificates are costly. Learn how optimistic the estimate is, and wait the longer the worse this one failed.
        state["caution"] = min(max(gap / estimate, 1.0), 30.0) if estimate > 0 else state["caution"]
        state["retry_step"] = step * (1.0 if gap < 100 * self.tol else 1.15)
        return gap

    def _schedule(self, estimate: float, gap: float) -> None:
        """Check next when the gap should reach ``tol`` at its present rate, and before the run is a third longer."""
        state, step = self.state, self.optimizer.steps
        wait = max(12.0, step / 3)
        if self.tol < gap < math.inf and 0 < estimate < state.get("last_estimate", 0.0) and step > state["last_step"]:
            rate = math.log(state["last_estimate"] / estimate) / (step - state["last_step"])
            wait = min(wait, max(3.0, step / 25, math.log(gap / max(self.tol, 1e-300)) / rate))
        state.update(next_check=step + (self.check_every or math.ceil(wait)), last_step=step, last_estimate=estimate)

    def _has_stalled(self, estimate: float) -> bool:
        state, step, value = self.state, self.optimizer.steps, self.pooled.value
        rounding = 16 * torch.finfo(self.pooled.point.dtype).eps * abs(value)
        if value < state["best_value"] - rounding or estimate < state["best_estimate"] / 2:
            state.update(progress_step=step, best_value=min(value, state["best_value"]))
            state["best_estimate"] = min(estimate, state["best_estimate"])
        patience = max(state["progress_step"], 100 / math.sqrt(self.network.graph.normalized_gap))
        return self.optimizer.planned_steps is None and step > state["progress_step"] + 2 * patience

    def _look_for_trouble(self, thorough: bool) -> None:
        objective = self.objective
        if not objective.known_convex:
            agent = find_concave_agent(objective, self.network, self.pooled.point, thorough)
            if agent is not None:
                self.verdict = (
                    Status.NON_CONVEX,
                    (
                        f"the local function of agent {agent} is not convex in its parameters, so the method has "
                        "no guarantee. Use a module that is linear in its trainable parameters, with a convex loss"
                    ),
                )
        if (
            isinstance(objective, LinearClassifier)
            and objective.loss.never_zero
            and not (objective.l1 or objective.l2)
            and self.pooled.value < 1e-7 * self.state["origin_value"]
        ):
            self.verdict = (
                Status.NO_OPTIMUM,
                (
                    "the classes are separable and there is no penalty, so the loss falls for ever as the weights "
                    "grow. Set l2 > 0, or a finite C"
                ),
            )

    def _report_non_finite(self) -> None:
        """Name the agent at which it began, and put the last finite models back."""
        objective, models = self.objective, self.objective.models
        lasted = objective.per_agent(self.optimizer.run_state.get("finite_steps", 0))
        lasted -= 0.5 * ~(objective().isfinite() & objective(self.pooled.point).isfinite())
        lasted = self.network.gather(lasted)
        agent = int(lasted.argmin())
        self.verdict = (
            Status.NON_FINITE,
            (
                f"the model or objective of agent {agent} stopped being finite after {math.ceil(lasted[agent])} steps; "
                "the models are those of the last check. Look for overflow in its data or loss, or too long a step"
            ),
        )
        models.detach().copy_(self.state.get("finite_models", models))

"""The one stopping rule, for every method. All sites see the same numbers here, and so decide alike."""

import math
from typing import NamedTuple

from torch import Tensor

from torchdual.optim.method import Iterate
from torchdual.training.result import Record, Status, Verdict
from torchdual.training.stopping.certificate import Certificate
from torchdual.training.stopping.observers import Checks, FromFindings, has_run_away, wants_probe
from torchdual.training.stopping.probes import find_concave_agent, seems_convex
from torchdual.training.stopping.state import Observation, RuleState

RUNAWAY_GAP = 1e-8
"""Rows that still lose their weight at this gap have no optimum to reach."""
NO_OPTIMUM = (
    "the classes are separable, for all rows or for some (or a group of rows has no events), and there is no "
    "penalty, so the loss falls for ever as some weights grow. Set l2 > 0, alpha > 0 or a finite C"
)
NO_PROOF = "progress has ended, on a function that is not convex, so the model cannot be shown to be optimal"
DRIFT = (
    "Long local steps, mini-batches and sampled agents keep federated averaging from the optimum: lower lr or "
    "local_steps, or use td.Scaffold on whole batches, or td.DualFGM"
)


class Ruling(NamedTuple):
    """The outcome of a check.

    Attributes:
        point: the agents' mean in the working coordinates, and after convergence a model that is closer still.
        verdict: the status and advice with which the run must end, if it must.
    """

    record: Record
    point: Tensor
    verdict: Verdict | None = None


class StoppingRule:
    """Says ``converged`` only on a certificate, and otherwise looks for the reasons why a run cannot get there.

    Args:
        start: the run as it is before the first check.
        check_every: the steps between checks, if the user has chosen them.
        halts: whether the rounds must wait for each check, as they must for callbacks.
    """

    def __init__(self, start: Iterate, check_every: int | None, halts: bool) -> None:
        self.tol, step = start.problem.tol, start.counts.step
        beside = not (halts or check_every) and start.problem.network.sum_rounds > 0
        self.observer = (FromFindings if start.method.sums_values else Checks)(self.tol, check_every, beside)
        self.state = RuleState(next_check=step, progress_step=step)
        self._finite_point = start.problem.objective.models.detach()[0].clone()

    def is_due(self, run: Iterate) -> bool:
        """Whether ``check`` has anything to do after this step."""
        return self.observer.is_due(run, self.state)

    def check(self, run: Iterate, seconds: float, last: bool) -> Ruling | None:
        """Return a ruling if one is ready. The ``last`` check has one, with a bound whatever the estimate says."""
        if (seen := self.observer.observe(run, self.state, seconds, last)) is None:
            return None
        if not math.isnan(seen.record.gap):
            self._finite_point = seen.point
        if not seen.is_current:
            return Ruling(seen.record, self._finite_point)
        if not seen.is_finite and run.state is None and not last and math.isfinite(self.state.trail.origin_value):
            # Only the given models overflow. The method will find that too, and may then start from zero.
            self.state.next_halt = math.inf
            self.state.next_check = run.counts.step + 1
            return Ruling(seen.record, self._finite_point)
        if not seen.is_finite:
            return Ruling(seen.record, self._finite_point, _blame_for_non_finite(run, self._finite_point))
        # A bound can take hundreds of sums, far more than a short run of federated averaging.
        wants_bound = last and not run.method.averages_models
        ruling = self._judge(run, seen, wants_bound or seen.promising or seen.stalled)
        run.problem.network.settle()
        self.observer.go_on(run, self.state, seen.record)
        return ruling

    def _judge(self, run: Iterate, seen: Observation, certifies: bool) -> Ruling:
        """Look for trouble, and try a certificate if it is time."""
        state, record, point = self.state, seen.record, seen.point
        if has_run_away(run, state, record.objective):
            return Ruling(record, point, (Status.NO_OPTIMUM, NO_OPTIMUM))
        if run.method.averages_models:
            if certifies and not seems_convex(run.problem.objective, run.problem.network, point):
                state.retry_step = math.inf  # it can never be certified, and goes on while it gains
                return Ruling(record, point, (Status.NON_CONVEX, NO_PROOF) if seen.stalled else None)
        elif certifies or wants_probe(run, state):
            state.next_probe = max(8 * record.step, 8)
            if (agent := find_concave_agent(run.problem.objective, run.problem.network, point)) is not None:
                advice = (
                    f"the local function of agent {agent} is not convex in its parameters, so the method has "
                    "no guarantee. Use a module that is linear in its trainable parameters, with a convex loss"
                )
                return Ruling(record, point, (Status.NON_CONVEX, advice))
        return self._certify(run, seen) if certifies else Ruling(record, point)

    def _certify(self, run: Iterate, seen: Observation) -> Ruling:
        state, record, estimate = self.state, seen.record, seen.record.gap / self.state.caution
        certificate = Certificate(run, seen.point, record.objective, state.trail.origin_value, seen.model_sum)
        record.gap = gap = certificate.relative_gap()
        record.certified = True
        # Certificates are costly. Learn how optimistic the estimate is, and wait the longer the worse this one failed.
        state.caution = min(max(gap / estimate, 1.0), 30.0) if estimate > 0 else state.caution
        state.retry_step = record.step * (1.0 if self.tol < gap < 100 * self.tol else 1.15)

        is_at_the_end = min(gap, estimate) <= RUNAWAY_GAP or seen.stalled
        if (is_at_the_end or gap <= self.tol) and certificate.lacks_optimum():
            return Ruling(record, seen.point, (Status.NO_OPTIMUM, NO_OPTIMUM) if is_at_the_end else None)
        if gap <= self.tol:
            advice = f"every agent is within a relative gap of {gap:.1e} of the optimum"
            return Ruling(record, certificate.refined(), (Status.CONVERGED, advice))
        if not seen.stalled:
            return Ruling(record, seen.point)
        reached = f"a relative gap of at most {gap:.1e}" if gap < math.inf else f"an estimated gap of {estimate:.1e}"
        advice = (
            f"progress ended at {reached}, because rounding errors hide the rest, so tol={self.tol:g} cannot be shown. "
            "Raise tol, or ease the problem: use float64, a larger penalty, or fewer columns that nearly repeat others"
        )
        if run.method.averages_models:
            advice = f"progress ended at {reached}. {DRIFT}"
        return Ruling(record, seen.point, (Status.STALLED, advice))


def _blame_for_non_finite(run: Iterate, point: Tensor) -> Verdict:
    """Name the agent at which it began."""
    objective, network = run.problem.objective, run.problem.network
    lasted = objective.per_agent(run.counts.finite_steps)
    lasted -= 0.5 * ~(objective().isfinite() & objective(point).isfinite())
    lasted = network.pool(network.in_place(lasted), name="probe:finite steps")
    agent = int(lasted.argmin())
    return Status.NON_FINITE, (
        f"the model or objective of agent {agent} stopped being finite after {math.ceil(lasted[agent])} steps; "
        "the models are those of the last check. Look for overflow in its data or loss, or too long a step"
    )

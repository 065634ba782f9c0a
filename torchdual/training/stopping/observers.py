"""The two ways in which the stopping rule learns how far a run has come: by sums of its own, or from the method's."""

import math
from typing import Any

import torch

from torchdual.optim.method import Iterate
from torchdual.optim.state import Findings
from torchdual.training.result import Record
from torchdual.training.stopping import snapshots
from torchdual.training.stopping.certificate import exact_fit_value
from torchdual.training.stopping.pooled import send_model
from torchdual.training.stopping.snapshots import Check
from torchdual.training.stopping.state import Observation, RuleState

LEAST_SPACING = 12
"""The fewest steps between two checks that travel beside the rounds."""
NEARLY = 300
"""Within this many times ``tol``, the rate so far is trusted to say when ``tol`` will be reached."""


def has_run_away(run: Iterate, state: RuleState, value: float) -> bool:
    """Whether a loss that only approaches zero has all but done so."""
    objective = run.problem.objective
    return objective.flattens and value < 1e-7 * state.trail.origin_value and objective.gap_bound().may_lack_optimum


def wants_probe(run: Iterate, state: RuleState) -> bool:
    is_in_doubt = not (run.problem.objective.known_convex or run.method.averages_models)
    return is_in_doubt and run.counts.step >= state.next_probe


class Checks:
    """Observes agents whose models differ, by two sums for each check.

    Args:
        every: the steps between checks, if the user has chosen them.
        beside: whether checks may travel beside the rounds. Their records then arrive some steps late.
    """

    def __init__(self, tol: float, every: int | None, beside: bool) -> None:
        self.tol, self.every, self.beside = tol, every, beside

    def is_due(self, run: Iterate, state: RuleState) -> bool:
        """Whether ``observe`` has anything to do after this step."""
        arrived = any(run.problem.network.has_arrived(check.flight) for check in state.pending)
        return arrived or run.asks_for_certificate() or run.counts.step >= min(state.next_check, state.next_halt)

    def observe(self, run: Iterate, state: RuleState, seconds: float, last: bool) -> Observation | None:
        """Return an observation if one is ready. At the ``last`` call there is a current one."""
        if run.asks_for_certificate():
            seen = self._halt(run, state, seconds)
            return seen._replace(promising=seen.is_finite)
        step, found = run.counts.step, None
        for check in [check for check in state.pending if run.problem.network.has_arrived(check.flight)]:
            if len(check.point):
                state.pending.remove(check)
                found = Observation(self._take_in(run, state, check), check.point, is_current=False)
            else:
                snapshots.measure(run.problem, check, state.trail)
        if last or step >= state.next_halt or (step >= state.next_check and not self.beside):
            return self._halt(run, state, seconds)
        if step >= state.next_check:
            state.pending.append(snapshots.begin(run, seconds))
            state.next_check = step + max(LEAST_SPACING, step // 8)
        return found

    def go_on(self, run: Iterate, state: RuleState, record: Record) -> None:
        """Plan the next checks, after a current ``record`` has been judged."""
        if self.beside:
            soonest = record.step + run.problem.network.sum_rounds
            state.next_check = record.step + 1
            state.next_halt = math.inf if record.certified else max(state.next_halt, soonest)

    def _take_in(self, run: Iterate, state: RuleState, check: Check) -> Record:
        """Finish a check, and plan the next ones by it."""
        record = snapshots.conclude(run.problem, check, state.trail)
        estimate, step = record.gap, record.step
        if math.isnan(estimate):
            state.next_halt = step
            return record
        state.finite_models, record.gap = check.models, state.caution * estimate
        rounding = 16 * torch.finfo(check.point.dtype).eps * abs(record.objective)
        if record.objective > state.best_value + abs(state.best_value) + 1e-3 * abs(state.trail.origin_value):
            state.best_value = record.objective  # the way back from so far off is progress too
        if record.objective < state.best_value - rounding or estimate < state.best_estimate / 2:
            state.progress_step, state.best_value = step, min(record.objective, state.best_value)
            state.best_estimate = min(estimate, state.best_estimate)

        to_go = 0.0 if record.gap <= self.tol else math.inf
        if self.tol < record.gap < math.inf and 0 < estimate < state.last_estimate and step > state.last_step:
            rate = math.log(state.last_estimate / estimate) / (step - state.last_step)
            to_go = math.log(record.gap / max(self.tol, 1e-300)) / rate
        state.last_step, state.last_estimate = step, estimate
        if not self.beside:
            wait = min(max(LEAST_SPACING, step / 3), max(3.0, step / 25, to_go) if to_go else math.inf)
            state.next_check = step + (self.every or math.ceil(wait))
        elif _has_stalled(run, state, step) or has_run_away(run, state, record.objective) or wants_probe(run, state):
            state.next_halt = step
        else:
            state.next_halt = max(step + to_go, state.retry_step) if record.gap <= NEARLY * self.tol else math.inf
        return record

    def _halt(self, run: Iterate, state: RuleState, seconds: float) -> Observation:
        """Check the present models, while the rounds wait."""
        check, problem = snapshots.begin(run, seconds), run.problem
        snapshots.measure(problem, check, state.trail)
        # Such a halt is for a certificate, whose first sum can share the steps of the check's last.
        is_planned = self.beside and state.last_step > 0 and state.caution * state.last_estimate <= NEARLY * self.tol
        flight = send_model(run, check.point) if is_planned and problem.objective.smooth else None
        for overtaken in state.pending:
            problem.network.finish_sum(overtaken.flight)
        state.pending, record = [], self._take_in(run, state, check)
        promising = record.gap <= self.tol and record.step >= state.retry_step
        stalled = _has_stalled(run, state, record.step)
        return Observation(record, check.point, True, not math.isnan(record.gap), promising, stalled, flight)


def _has_stalled(run: Iterate, state: RuleState, step: int) -> bool:
    progress = state.progress_step
    if run.planned or step <= progress + 200:
        return False
    return step > progress + 2 * max(progress, 100 / math.sqrt(run.problem.network.graph.normalized_gap))


class FromFindings(Checks):
    """Observes agents that hold one model, by what their own sums have found. Before the first, it checks them."""

    def is_due(self, run: Iterate, state: RuleState) -> bool:
        if (found := run.findings()) is None:
            return bool(self.every)
        return run.counts.step >= state.next_check or found.stuck or self._is_promising(run, state, found)

    def observe(self, run: Iterate, state: RuleState, seconds: float, last: bool) -> Observation | None:
        objective, found = run.problem.objective, run.findings()
        if found is None or (found.value == math.inf and not found.stuck):
            return self._halt(run, state, seconds) if last or self.every else None
        state.trail.origin_value, state.next_probe = found.origin_value, max(state.next_probe, LEAST_SPACING)
        fields: dict[str, Any] = {**snapshots.counts(run, seconds), "gradient_calls": found.gradient_calls}
        gap = state.caution * found.estimate / max(abs(found.value), 1e-300)
        record = Record(**fields, objective=found.value, gap=gap, certified=False, disagreement=0.0)
        is_finite = not (
            found.stuck and run.problem.network.sum(~objective().isfinite()[:, None] * 1.0, name="probe:not finite") > 0
        )
        point = objective.models.detach()[0].clone()
        return Observation(record, point, True, is_finite, self._is_promising(run, state, found), found.stuck)

    def go_on(self, run: Iterate, state: RuleState, record: Record) -> None:
        state.next_check = record.step + (self.every or 1)

    def _is_promising(self, run: Iterate, state: RuleState, found: Findings) -> bool:
        value, objective = found.value, run.problem.objective
        if run.counts.step < state.retry_step or value == math.inf:
            return False
        if 0 <= value <= exact_fit_value(found.origin_value, torch.finfo(objective.models.dtype).eps):
            return True
        if run.method.pools_hessians:  # the method proves its gap on the way, if there is an optimum
            is_runaway = found.estimate <= 1e-10 * value and objective.gap_bound().may_lack_optimum
            return is_runaway or found.bound <= self.tol * max(value - found.bound, -value)
        return state.caution * found.estimate <= self.tol * abs(value) / 10

"""What the root of the tree makes of a sum: the next move, its safeguard, and a bound on the gap."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchdual.network.wire import Message
from torchdual.objectives.quadratic import DenseQuadratic, Quadratic, rounding_error, steepest_slopes
from torchdual.optim.curvature.forms import Form, Full, least_weights
from torchdual.optim.method import Problem
from torchdual.optim.tree.secant import SecantQuadratic, remember
from torchdual.optim.tree.state import Decision, TreeState
from torchdual.optim.warm_start import is_better_than_zero, is_worse_than_zero

SUFFICIENT_DECREASE = 1e-4
"""Armijo's constant: the part of its first-order gain that a move must achieve."""
LINE_SEARCH = tuple(4.0**-power for power in range(1, 11))
"""The parts of a move at which agents also send their values, after one has failed."""
FIRST_DAMPING, DAMPING_FACTOR = 0.05, 4.0
MOST_IDLE_STEPS, MOST_IDLE_LBFGS_STEPS = 6, 40
"""The steps without progress after which a run is stuck, with full Hessians and with rougher forms."""
SOLVES_ABOVE = 1e-3
"""Below this relative descent Newton's method doubles its digits, and local solves add nothing."""
MOST_SOLVES = 20
"""After this many steps only the safeguarded Newton method is left, which the proof of convergence needs."""
MOST_QUICK_SUMS = 4
"""Only so many sums may carry a Hessian of six digits, which is of little use on badly conditioned rows."""


def is_quick(problem: Problem, state: TreeState) -> bool:
    """Whether this sum's Hessian may have only six digits, because its centre should still be far from the optimum."""
    last = state.decision
    if last.proving or state.sums >= MOST_QUICK_SUMS or not problem.objective.has_quick_hessian():
        return False
    # A step of Newton's method squares the relative gap.
    return last.estimate > math.sqrt(problem.tol) * abs(last.value) if state.sums else not state.centre.any()


class Answer(NamedTuple):
    """What comes down the tree."""

    decision: Decision
    move: Tensor
    imbalance: Tensor


class Root:
    """Decides on one sum's ``totals``, and updates ``state.root``. It changes nothing else.

    A centre is accepted only if it lowers the pooled objective enough. After the first that does not, agents stop
    solving locally, and the method is Newton's with damping and a line search, which converges from any start.

    Args:
        has_multipliers: whether the agents have kept their own Hessians, and so can solve local problems next.
    """

    def __init__(self, problem: Problem, form: Form, state: TreeState, totals: Message, has_multipliers: bool) -> None:
        self.objective, self.tol, self.form, self.totals = problem.objective, problem.tol, form, totals
        self.state, self.own, self.last, self.has_multipliers = state, state.root, state.decision, has_multipliers
        self.is_full, l1 = isinstance(form, Full), self.objective.l1_weights
        self.l1 = None if l1 is None else l1 * self.objective.total_agents
        self.is_quick = self.is_full and is_quick(problem, state)
        off = dict.fromkeys(("accepted", "solving", "searching", "proving", "refinable"), False)
        self.next = replace(self.last, momentum=0.0, **off)

    def decide(self) -> Answer:
        state, totals, decision = self.state, self.totals, self.next
        value = float(totals["value"]) + (0.0 if self.l1 is None else float(self.l1 @ state.centre.abs()))
        decision.mean_calls = round(float(totals["gradient calls"]) / self.objective.total_agents)
        decision.origin_value = float(totals.get("value at zero", decision.origin_value))
        self.own.row_bound = float(totals.get("row bound", self.own.row_bound))
        parts = (float(totals[name].sum()) for name in ("gradient", "curvature") if name in totals)
        finite = math.isfinite(value + sum(parts))
        is_bad_start = not finite or is_worse_than_zero(value, decision.origin_value)
        if decision.value == math.inf and state.centre.any() and is_bad_start:
            return Answer(decision, -state.point, state.move)  # zero is a better start than the one given
        move, imbalance = self._advance(value) if finite and self._is_lower(value) else self._retreat(value)
        decision.stuck = self.own.idle_steps >= (MOST_IDLE_STEPS if self.is_full else MOST_IDLE_LBFGS_STEPS)
        return Answer(decision, move, imbalance)

    @property
    def _rounding(self) -> float:
        return rounding_error(self.next.value, self.next.origin_value, torch.finfo(self.state.point.dtype).eps)

    @property
    def _magnitude(self) -> float:
        """What a step could gain at most, or a guess at it if the objective can be negative."""
        value = self.next.value
        return abs(value) if value > 0 else max(abs(value), abs(self.next.origin_value))

    def _is_lower(self, value: float) -> bool:
        state, own = self.state, self.own
        if value <= self.last.value - SUFFICIENT_DECREASE * own.descent:
            return True
        # Near the optimum values have no digits left, and the slopes at both ends tell more.
        slopes = float((self.totals["gradient"] - own.gradient) @ (state.centre - state.point)) / 2
        return value <= self.last.value + 1e4 * self._rounding and slopes <= own.descent + self._rounding

    def _model(self, point: Tensor, gradient: Tensor, damping: float = 0.0) -> Quadratic:
        """The pooled quadratic model at ``point``."""
        curvature = self.own.curvature
        if damping or not self.is_full:
            curvature = curvature.clone()
        if damping:
            self.form.diagonal(curvature).add_(self._damping(point, gradient, damping))
        if self.is_full:
            return DenseQuadratic(point, self.next.value, gradient, curvature.view(len(point), -1), self.l1)
        self.form.diagonal(curvature).add_(least_weights(self.objective, self.state.typical))
        return SecantQuadratic(point, self.next.value, gradient, self.form, curvature, self.own, self.l1)

    def _damping(self, point: Tensor, gradient: Tensor, weight: float) -> Tensor:
        """``(dim,)``: curvature that keeps a step from promising over ``value/weight``. It fades with the gradient."""
        scales, slopes = (
            self.objective.scales(),
            gradient if self.l1 is None else steepest_slopes(point, gradient, self.l1),
        )
        size = float(torch.where(scales > 0, slopes.square() / scales, 0.0).sum())
        return scales * (weight * size / (self._magnitude or math.sqrt(size) or 1.0))

    def _trusted_model(self, point: Tensor, gradient: Tensor) -> Quadratic:
        """The model at ``point``, damped if its step promises far more than there is to gain."""
        own = self.own
        model = self._model(point, gradient, own.damping)
        if not (own.damping or self.objective.quadratic) and not model.descent(model.step) <= 100 * self._magnitude:
            own.damping = FIRST_DAMPING
            return self._model(point, gradient, own.damping)
        return model

    def _advance(self, value: float) -> tuple[Tensor, Tensor]:
        """Make the centre the model, and return the next move and the imbalance."""
        own, decision, point, gradient = self.own, self.next, self.state.centre, self.totals["gradient"]
        gained = self.last.value - value
        if self.last.value < math.inf:
            decision.bound = min(self._bound_from_terms(), decision.bound) + max(0.0, -gained)
            if not self.is_full:
                remember(own, point - self.state.point, gradient - own.gradient)
        decision.accepted, decision.value, own.gradient, own.failures = True, value, gradient, 0
        if "curvature" in self.totals:
            own.curvature = self.form.unpack(self.totals["curvature"])
        own.damping = own.damping / DAMPING_FACTOR if own.damping > 1e-3 else 0.0

        model = self._trusted_model(point, gradient)
        move, own.descent = model.step, max(0.0, model.descent(model.step))
        improved = gained > self._rounding or own.descent < own.least_descent / 2
        own.idle_steps, own.least_descent = 0 if improved else own.idle_steps + 1, min(own.least_descent, own.descent)
        decision.estimate, relative = own.descent / 2, own.descent / (abs(value) or 1.0)

        is_near = decision.estimate <= max(self.tol * abs(value), self._rounding)
        if isinstance(model, DenseQuadratic) and is_near and not (self.last.solving or own.damping or self.is_quick):
            self._prove(model)
        elif not own.damping:
            length = self._length(relative)
            move, own.descent = min(length, 1.0) * move, min(length, 1.0) * own.descent
            decision.momentum = max(0.0, length - 1)
            may_solve = self.has_multipliers and self.state.sums < MOST_SOLVES
            decision.solving = may_solve and relative > max(SOLVES_ABOVE, self.tol)
        total = gradient + model.multiply(move) if self.has_multipliers else gradient
        return move, total / self.objective.total_agents

    def _length(self, relative: float) -> float:
        """How far the next centre lies from the model, as a multiple of a move that promises this ``relative`` gain.

        Where a loss flattens on the way to the optimum, Newton's steps fall short, and the more so the more they gain.
        """
        objective, value, at_zero = self.objective, self.next.value, self.next.origin_value
        if not (self.is_full and objective.flattens):
            return 1.0
        # Local solves have allowed for half of that, and a softmax's curvature also rises in some directions.
        factor = 1 if self.last.solving or objective.couples_scores else 2
        if self.last.value < math.inf:
            return 1 + factor * min(1.0, relative) * 0.5**self.own.rejections
        if is_better_than_zero(value, at_zero):  # from a model of other rows the curvature may as well rise
            return 1 / (1 + relative)
        return 1 + min(0.5, relative) if factor == 2 else 1.0

    def _prove(self, model: DenseQuadratic) -> None:
        """Bound the gap by this sum alone if that can be done, and else ask for the terms of a bound."""
        decision, bound = self.next, self.objective.gap_bound()
        at_once = bound.at_once(model, self.own.row_bound)
        decision.bound, decision.refinable = min(decision.bound, at_once), at_once < math.inf
        decision.proving = decision.bound > self.tol * abs(decision.value) / 2
        if bound.may_lack_optimum and decision.refinable:
            decision.has_optimum = decision.has_optimum or bound.shows_optimum(model)

    def _bound_from_terms(self) -> float:
        """A bound on the gap at the model before this sum."""
        if "bound terms" not in self.totals:
            return math.inf
        model = self._model(self.state.point, self.own.gradient)
        model.step = self.state.move
        return self.objective.gap_bound().from_terms(model, self.totals["bound terms"])

    def _retreat(self, value: float) -> tuple[Tensor, Tensor]:
        """Turn the centre down, and return a shorter move. Agents then ignore the imbalance."""
        state, own, decision = self.state, self.own, self.next
        if decision.value == math.inf:  # not even the start is finite, unless the local solves are at fault
            own.idle_steps = 0 if self.last.solving else MOST_IDLE_LBFGS_STEPS
            return torch.zeros_like(state.move), state.move
        decision.bound = min(decision.bound, self._bound_from_terms())
        # The search costs ten gradients. That is little beside a Hessian, but L-BFGS first tries a parabola.
        decision.searching = self.is_full or own.failures > 0
        own.idle_steps += own.descent <= 1e4 * self._rounding or not state.move.isfinite().all()
        own.failures, own.rejections = own.failures + 1, own.rejections + 1
        move = self._shortening(value) * state.move
        if self.is_full and (own.failures > 1 or own.rejections > 2):
            own.damping = max(FIRST_DAMPING, DAMPING_FACTOR * own.damping)
        own.descent = max(0.0, self._model(state.point, own.gradient).descent(move))
        return move.nan_to_num(0.0, 0.0, 0.0), state.move

    def _shortening(self, value: float) -> float:
        """The part of the failed move to try next: the best that was evaluated, or else the least of a parabola."""
        if "line search" in self.totals:
            values = self.totals["line search"].nan_to_num(math.inf, math.inf)
            best = int(values.argmin())
            return LINE_SEARCH[best] if values[best] < self.last.value else LINE_SEARCH[-1] / 4
        length = 1 + self.last.momentum
        excess = value - self.last.value + length * self.own.descent
        return length * (min(0.5, max(0.1, length * self.own.descent / (2 * excess))) if excess > 0 else 0.1)

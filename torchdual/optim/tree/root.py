"""What the root of the tree makes of a sum: whether to accept the centre, the next move, and a bound on the gap.

*The model* is the agents' common point. *The quadratic* is the second-order approximation of the pooled objective
there, whose minimizer gives the next move.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchdual.network.wire import Message
from torchdual.objectives.quadratic import DenseQuadratic, Quadratic, rounding_error, steepest_slopes
from torchdual.optim.curvature.forms import Form, Full, least_weights
from torchdual.optim.method import NetworkProblem
from torchdual.optim.tree.secant import SecantQuadratic, remember
from torchdual.optim.tree.state import Answer, TreeState
from torchdual.optim.warm_start import is_better_than_zero, is_worse_than_zero

SUFFICIENT_DECREASE = 1e-4
"""Armijo's constant: the fraction of its first-order gain that a move must achieve."""
LINE_SEARCH = tuple(4.0**-power for power in range(1, 11))
"""The fractions of a move at which agents also send their values, after a centre has been rejected."""
FIRST_DAMPING = 0.05
"""The weight with which damping sets in. It keeps a step from promising over twenty times the objective."""
DAMPING_FACTOR = 4.0
"""The damping is multiplied by this after repeated rejections, and divided by it after each accepted centre."""
LEAST_DAMPING = 1e-3
"""From this weight the damping falls to zero, so that the last steps are Newton's."""
MOST_IDLE_STEPS = 6
"""A run with full Hessians is stuck after this many steps without progress."""
MOST_IDLE_LBFGS_STEPS = 40
"""The same for a rough form of curvature, whose progress is less steady."""
SOLVES_ABOVE = 1e-3
"""Once a step promises less than this fraction of the objective, Newton's method is fast and local solves end."""
MOST_SOLVES = 20
"""After this many steps only the safeguarded Newton method is left, which the proof of convergence needs."""
MOST_QUICK_SUMS = 4
"""Only so many sums may carry a Hessian of six digits, which is of little use on badly conditioned rows."""


def is_quick(problem: NetworkProblem, state: TreeState) -> bool:
    """Whether this sum's Hessian may have only six digits, because its centre should still be far from the optimum."""
    previous = state.decision
    if previous.proving or state.sums >= MOST_QUICK_SUMS or not problem.objective.has_quick_hessian():
        return False
    if state.sums == 0:
        return not state.centre.any()
    # A step of Newton's method squares the relative gap.
    return previous.estimate > math.sqrt(problem.tol) * abs(previous.value)


class Root:
    """Decides on the ``totals`` of one sum, and updates ``state.root``. It changes nothing else.

    A centre is accepted only if it lowers the pooled objective enough. After a rejection agents stop solving local
    problems, and the method is Newton's with damping and a line search, which converges from any start.

    Attributes:
        memory: what the root keeps from sum to sum.
        previous: the decision on the sum before this one.
        decision: the decision that is being made.
        agents_have_hessians: whether each agent has kept its Hessian, and so can solve a local problem next.
        l1: ``(dim,)``, the weights of the pooled L1 term, if there is one.
    """

    def __init__(
        self, problem: NetworkProblem, form: Form, state: TreeState, totals: Message, agents_have_hessians: bool
    ) -> None:
        self.objective = problem.objective
        self.tol = problem.tol
        self.form = form
        self.state = state
        self.totals = totals
        self.agents_have_hessians = agents_have_hessians
        self.memory = state.root
        self.is_full = isinstance(form, Full)
        self.is_quick = self.is_full and is_quick(problem, state)
        l1_weights = self.objective.l1_weights
        self.l1 = None if l1_weights is None else l1_weights * self.objective.total_agents
        self.previous = state.decision
        # What is known of the model carries over, and what agents were told to do does not.
        self.decision = replace(
            self.previous, accepted=False, momentum=0.0, solving=False, searching=False, proving=False, refinable=False
        )

    def decide(self) -> Answer:
        """Accept or reject the centre, and return what goes down the tree."""
        state = self.state
        decision = self.decision
        self._note_constants_and_counts()
        value = float(self.totals["value"])
        if self.l1 is not None:
            value += float(self.l1 @ state.centre.abs())
        is_finite = self._is_finite(value)

        is_given_start = not decision.has_model and state.centre.any()
        if is_given_start and (not is_finite or is_worse_than_zero(value, decision.origin_value)):
            move_to_zero = -state.point
            return Answer(decision, move_to_zero, state.move)

        if is_finite and self._is_lower(value):
            move, imbalance = self._accept(value)
        else:
            move, imbalance = self._reject(value)
        patience = MOST_IDLE_STEPS if self.is_full else MOST_IDLE_LBFGS_STEPS
        decision.stuck = self.memory.idle_steps >= patience
        return Answer(decision, move, imbalance)

    def _note_constants_and_counts(self) -> None:
        totals = self.totals
        self.decision.mean_calls = round(float(totals["gradient calls"]) / self.objective.total_agents)
        if "value at zero" in totals:
            self.decision.origin_value = float(totals["value at zero"])
        if "row bound" in totals:
            self.memory.row_bound = float(totals["row bound"])

    def _is_finite(self, value: float) -> bool:
        derivatives = [self.totals[name] for name in ("gradient", "curvature") if name in self.totals]
        return math.isfinite(value + sum(float(part.sum()) for part in derivatives))

    def _is_lower(self, value: float) -> bool:
        """Whether the centre, whose pooled objective is ``value``, improves enough on the model."""
        memory = self.memory
        if value <= self.previous.value - SUFFICIENT_DECREASE * memory.descent:
            return True
        # Near the optimum values have no digits left, and the slopes at both ends of the move tell more.
        move = self.state.centre - self.state.point
        rise_from_curvature = float((self.totals["gradient"] - memory.gradient) @ move) / 2
        is_level = value <= self.previous.value + 1e4 * self._rounding
        return is_level and rise_from_curvature <= memory.descent + self._rounding

    @property
    def _rounding(self) -> float:
        """The error that rounding may have left in the pooled objective."""
        eps = torch.finfo(self.state.point.dtype).eps
        return rounding_error(self.decision.value, self.decision.origin_value, eps)

    @property
    def _magnitude(self) -> float:
        """What a step could gain at most, or a guess at that if the objective can be negative."""
        value = self.decision.value
        if value > 0:
            return value
        return max(abs(value), abs(self.decision.origin_value))

    def _accept(self, value: float) -> tuple[Tensor, Tensor]:
        """Make the centre the model, and return the next move and the imbalance."""
        memory = self.memory
        decision = self.decision
        gradient = self.totals["gradient"]
        gained = self.previous.value - value
        self._adopt_centre(value)

        quadratic = self._trusted_quadratic(self.state.centre, gradient)
        move = quadratic.step
        memory.descent = max(0.0, quadratic.descent(move))
        decision.estimate = memory.descent / 2
        has_improved = gained > self._rounding or memory.descent < memory.least_descent / 2
        memory.idle_steps = 0 if has_improved else memory.idle_steps + 1
        memory.least_descent = min(memory.least_descent, memory.descent)

        is_near = decision.estimate <= max(self.tol * abs(value), self._rounding)
        # A proof needs the true Hessian at the model: not one at the local solutions, damped, or of six digits.
        has_true_hessian = not (self.previous.solving or memory.damping or self.is_quick)
        if is_near and has_true_hessian and isinstance(quadratic, DenseQuadratic):
            self._prove(quadratic)
        elif not memory.damping:
            move = self._plan_next_step(move)

        multiplier_sum = gradient
        if self.agents_have_hessians:
            multiplier_sum = gradient + quadratic.multiply(move)
        return move, multiplier_sum / self.objective.total_agents

    def _adopt_centre(self, value: float) -> None:
        """Replace what is known of the old model by what the sum says of the centre."""
        memory = self.memory
        decision = self.decision
        gradient = self.totals["gradient"]
        if self.previous.has_model:
            # A bound on the old model's gap holds for the new one too, unless rounding has raised the value.
            rise = max(0.0, value - self.previous.value)
            decision.bound = min(self._bound_from_terms(), decision.bound) + rise
            if not self.is_full:
                remember(memory, self.state.centre - self.state.point, gradient - memory.gradient)
        decision.accepted = True
        decision.value = value
        memory.gradient = gradient
        memory.failures = 0
        if "curvature" in self.totals:
            memory.curvature = self.form.unpack(self.totals["curvature"])
        if memory.damping > LEAST_DAMPING:
            memory.damping /= DAMPING_FACTOR
        else:
            memory.damping = 0.0

    def _plan_next_step(self, move: Tensor) -> Tensor:
        """Choose the momentum, and whether agents solve local problems next. Return the move, perhaps shortened."""
        promise = self.memory.descent / (abs(self.decision.value) or 1.0)
        length = self._step_length(promise)
        self.decision.momentum = max(0.0, length - 1)
        may_solve = self.agents_have_hessians and self.state.sums < MOST_SOLVES
        self.decision.solving = may_solve and promise > max(SOLVES_ABOVE, self.tol)
        fraction = min(length, 1.0)
        self.memory.descent *= fraction
        return fraction * move

    def _step_length(self, promise: float) -> float:
        """Return how far the next centre lies from the model, as a multiple of the move.

        ``promise`` is the fraction of the objective that the move gains to first order. Where a loss flattens on the
        way to the optimum, Newton's steps fall short, and the more so the more they promise.
        """
        if not (self.is_full and self.objective.flattens):
            return 1.0
        # Local solves have allowed for half of that, and a softmax's curvature also rises in some directions.
        is_cautious = self.previous.solving or self.objective.couples_scores
        if self.previous.has_model:
            boost = 1 if is_cautious else 2
            return 1 + boost * min(1.0, promise) * 0.5**self.memory.rejections
        # This is the first step. From a model of other rows the curvature may as well rise, so it is shortened.
        if is_better_than_zero(self.decision.value, self.decision.origin_value):
            return 1 / (1 + promise)
        if is_cautious:
            return 1.0
        return 1 + min(0.5, promise)

    def _reject(self, value: float) -> tuple[Tensor, Tensor]:
        """Keep the model, and return a shorter move. The second tensor stands in for an imbalance, which is unused."""
        state = self.state
        memory = self.memory
        decision = self.decision
        if not decision.has_model:
            # Not even the start is finite. If local solves may be at fault it is tried again, and else the run ends.
            memory.idle_steps = 0 if self.previous.solving else MOST_IDLE_LBFGS_STEPS
            return torch.zeros_like(state.move), state.move

        decision.bound = min(decision.bound, self._bound_from_terms())
        # A line search costs ten gradients. That is little beside a Hessian, but L-BFGS first tries a parabola.
        decision.searching = self.is_full or memory.failures > 0
        if memory.descent <= 1e4 * self._rounding or not state.move.isfinite().all():
            memory.idle_steps += 1
        memory.failures += 1
        memory.rejections += 1
        move = self._shortening(value) * state.move
        if self.is_full and (memory.failures > 1 or memory.rejections > 2):
            memory.damping = max(FIRST_DAMPING, DAMPING_FACTOR * memory.damping)
        memory.descent = max(0.0, self._quadratic(state.point, memory.gradient).descent(move))
        return move.nan_to_num(nan=0.0, posinf=0.0, neginf=0.0), state.move

    def _shortening(self, value: float) -> float:
        """Return the fraction of the failed move to try next, given the ``value`` at the rejected centre."""
        if "line search" in self.totals:
            values = self.totals["line search"].nan_to_num(nan=math.inf, posinf=math.inf)
            best = int(values.argmin())
            if values[best] < self.previous.value:
                return LINE_SEARCH[best]
            return LINE_SEARCH[-1] / 4
        # Fit a parabola to the value and slope at the model and the value at the centre, and go to its minimum.
        length = 1 + self.previous.momentum
        promised = length * self.memory.descent
        excess = value - self.previous.value + promised
        minimum = promised / (2 * excess) if excess > 0 else 0.0
        return length * min(0.5, max(0.1, minimum))

    def _quadratic(self, point: Tensor, gradient: Tensor, damping: float = 0.0) -> Quadratic:
        """Return the quadratic at ``point``: with the pooled Hessian, or with a rough form that L-BFGS corrects."""
        value = self.decision.value
        curvature = self.memory.curvature
        if damping or not self.is_full:
            curvature = curvature.clone()
        if damping:
            self.form.diagonal(curvature).add_(self._damping(point, gradient, damping))
        if self.is_full:
            return DenseQuadratic(point, value, gradient, curvature.view(len(point), -1), self.l1)
        self.form.diagonal(curvature).add_(least_weights(self.objective, self.state.typical))
        return SecantQuadratic(point, value, gradient, self.form, curvature, self.memory, self.l1)

    def _trusted_quadratic(self, point: Tensor, gradient: Tensor) -> Quadratic:
        """Return the quadratic at ``point``, and begin to damp it if it promises far more than there is to gain."""
        memory = self.memory
        quadratic = self._quadratic(point, gradient, memory.damping)
        if memory.damping or self.objective.quadratic:
            return quadratic
        if quadratic.descent(quadratic.step) <= 100 * self._magnitude:
            return quadratic
        memory.damping = FIRST_DAMPING
        return self._quadratic(point, gradient, memory.damping)

    def _damping(self, point: Tensor, gradient: Tensor, weight: float) -> Tensor:
        """Return a diagonal that keeps a step from promising over ``value/weight``. It fades with the gradient."""
        scales = self.objective.scales()
        slopes = gradient if self.l1 is None else steepest_slopes(point, gradient, self.l1)
        squared_norm = float(torch.where(scales > 0, slopes.square() / scales, 0.0).sum())
        magnitude = self._magnitude or math.sqrt(squared_norm) or 1.0
        return scales * (weight * squared_norm / magnitude)

    def _prove(self, quadratic: DenseQuadratic) -> None:
        """Bound the gap by this sum alone if that can be done, and else ask agents for the terms of a bound."""
        decision = self.decision
        gap_bound = self.objective.gap_bound()
        bound = gap_bound.at_once(quadratic, self.memory.row_bound)
        decision.bound = min(decision.bound, bound)
        decision.refinable = bound < math.inf
        decision.proving = decision.bound > self.tol * abs(decision.value) / 2
        if gap_bound.may_lack_optimum and decision.refinable:
            decision.has_optimum = decision.has_optimum or gap_bound.shows_optimum(quadratic)

    def _bound_from_terms(self) -> float:
        """Return a bound on the gap at the model before this sum, or infinity if agents have sent no terms for it."""
        if "bound terms" not in self.totals:
            return math.inf
        quadratic = self._quadratic(self.state.point, self.memory.gradient)
        quadratic.step = self.state.move
        return self.objective.gap_bound().from_terms(quadratic, self.totals["bound terms"])

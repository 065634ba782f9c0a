"""The gap of a linear model, proved by a multiplier for each row."""

import math
from typing import Protocol

import torch
from torch import Tensor

from torchdual.objectives.gaps import GapBound, Pool
from torchdual.objectives.linear.loss import Loss
from torchdual.objectives.quadratic import DenseQuadratic, Quadratic
from torchdual.rows.batches import Batch
from torchdual.rows.matrix import DesignMatrix


class Penalized(Protocol):
    penalized: Tensor

    @property
    def l1(self) -> float: ...
    @property
    def l2(self) -> float: ...


class Linear(Penalized, Protocol):
    """What the proof reads of a ``LinearObjective``."""

    intercept: bool
    loss: Loss
    rows: DesignMatrix
    targets: Tensor
    row_weights: Tensor
    column_squares: Tensor
    outputs: int
    couples_scores: bool

    def row_bound(self) -> float: ...
    def at(self, x: Tensor, batch: Batch) -> tuple[Tensor, Tensor, Tensor]: ...
    def moves(self, v: Tensor, batch: Batch) -> Tensor: ...


class RowDuality(GapBound):
    """The duality gap at the multipliers ``ℓ'(u) + ℓ''(u)·AΔ`` that a Newton step predicts: a proof, up to rounding."""

    def __init__(self, objective: Linear) -> None:
        self.objective, self.loss = objective, objective.loss
        self.nonnegative, self.ridge = self.loss.nonnegative, objective.l2
        self.may_lack_optimum = self.loss.never_zero and not (objective.l1 or objective.l2)

    def row_bound(self) -> float:
        """The squared length of each agent's longest row, with every column in units of its root mean square."""
        if not 0 < self.loss.log_curvature_rate < math.inf:
            return 0.0
        return self.objective.row_bound()

    def _growth(self, moves: Tensor, row_bound: float) -> Tensor:
        """``(len(moves),)``: the most by which each move of the model can change the logarithm of a row's curvature."""
        rate, table = self.loss.log_curvature_rate, moves.view(len(moves), self.objective.outputs, -1)
        if math.isinf(rate):
            return moves.new_full((len(moves),), math.inf)
        return rate * (row_bound * (table.square() @ self.objective.column_squares).amax(1)).sqrt()

    def at_once(self, model: DenseQuadratic, row_bound: float) -> float:
        if not (growth := float(self._growth(model.step[None], row_bound))) < 0.9:
            return math.inf
        l2 = self.objective.l2 * self.objective.penalized
        change = model.multiply(model.step) - l2 * model.step
        by_rows = abs(float(model.step @ change)) / (2 * (1 - growth))
        return self._complete(model, model.gradient - l2 * model.point + change, by_rows, model.noise(model.step))

    def _multipliers(self, point: Tensor, step: Tensor, batch: Batch) -> tuple[Tensor, ...]:
        """A batch's scores, targets, weights and slopes at ``point``, and the slopes' change along ``step``."""
        scores, targets, weights = self.objective.at(point, batch)
        change = self.loss.curvature_operator(scores, targets)(self.objective.moves(step, batch))
        return scores, targets, weights, self.loss.slope(scores, targets), change

    def terms(self, point: Tensor, step: Tensor) -> Tensor:
        def work(batch: Batch) -> Tensor:
            scores, targets, weights, slopes, change = self._multipliers(point, step, batch)
            gaps = torch.where(weights > 0, weights * self.loss.duality_gap(scores, targets, change), 0.0)
            size, unbounded = (weights * (slopes.square() + change.square())).sum(), ~gaps.isfinite()
            tail = torch.stack([gaps[~unbounded].sum(), unbounded.sum().to(size), size])
            return torch.cat([batch.pull_back((slopes + change) * weights, pooled=True).flatten(), tail])

        return self.objective.rows.total(work, pooled=True)

    def from_terms(self, model: Quadratic, terms: Tensor) -> float:
        by_rows, unbounded, size = terms[-3:].tolist()
        squares = self.objective.column_squares.repeat(self.objective.outputs)
        noise = model.noise(model.step) + 100 * model.eps * (squares * size).sqrt()
        return math.inf if unbounded else self._complete(model, terms[:-3], by_rows, noise)

    def unpenalized_hessian(self, point: Tensor) -> Tensor | None:
        """That of the intercepts, which takes no features."""

        def work(batch: Batch) -> Tensor:
            scores, targets, weights = self.objective.at(point, batch)
            if (coupling := self.loss.coupling(scores)) is None:
                return (self.loss.curvature(scores, targets) * weights).sum(0).diag()
            between = (coupling.T @ (coupling * weights)).fill_diagonal_(0)
            return between.sum(1).diag() - between

        return self.objective.rows.total(work, pooled=True) if self.ridge and self.objective.intercept else None

    def _complete(self, model: Quadratic, pull: Tensor, by_rows: float, noise: Tensor) -> float:
        return complete_gap(self.objective, model, pull, by_rows, noise, 0.0 if self.nonnegative else -math.inf)

    def excess(self, model: DenseQuadratic, row_bound: float, models: Tensor) -> Tensor | None:
        if math.isinf(self.loss.log_curvature_rate):
            return None
        offsets = models - model.point
        growth = self._growth(offsets, row_bound)
        excess = offsets @ model.gradient + (models.abs() - model.point.abs()) @ model.l1
        excess += growth.exp() / 2 * ((offsets @ model.matrix) * offsets).sum(1)
        return torch.where(growth <= 1, excess, math.inf)

    def shows_optimum(self, model: DenseQuadratic) -> bool:
        """A step so short leaves every row a multiplier above zero. That proves it, unless rounding hides a row."""
        scale = torch.where(model.diagonal > 0, model.diagonal.rsqrt(), 0.0)
        flat = torch.linalg.eigvalsh(model.matrix * scale * scale[:, None]) < 10 * model.eps**0.5
        return int(flat.sum()) <= self.objective.couples_scores * self.objective.rows.width  # a softmax ignores shifts

    def lacks_optimum(self, model: Quadratic, pool: Pool) -> bool:
        """An optimum exists if the Newton step leaves every row a multiplier well away from zero.

        That test misses rows so far out that rounding hides their curvature. The model's own scores, sent through the
        inverse Hessian, single those out: the result moves only rows that the loss no longer feels.
        """
        objective, step = self.objective, model.step
        coupled = objective.couples_scores  # a softmax feels only differences between scores

        def own_and_dying(batch: Batch) -> Tensor:
            _, targets, weights, slopes, change = self._multipliers(model.point, step, batch)
            dying = (weights * change.abs())[self.loss.can_vanish(targets) & (change * slopes < -0.5 * slopes.square())]
            scores = objective.moves(model.point, batch)
            own = batch.pull_back((scores - coupled * scores.mean(1, keepdim=True)) * weights, pooled=True)
            return torch.cat([own.flatten(), dying.sum()[None]])

        totals = pool(objective.rows.total(own_and_dying, pooled=True))
        if totals[-1] > 1e-6 * abs(model.descent(step)):
            return True
        direction = model.solve(totals[:-1])

        def felt_and_moved(batch: Batch) -> Tensor:
            (scores, targets, weights), moves = objective.at(model.point, batch), objective.moves(direction, batch)
            pulls = torch.where(self.loss.can_vanish(targets), self.loss.slope(scores, targets).abs(), 1.0)
            moves = (moves - coupled * (moves * targets).sum(1, keepdim=True)).abs() * weights
            return torch.stack([(moves * pulls).sum(), moves.sum()])

        felt, moved = pool(objective.rows.total(felt_and_moved, pooled=True)).tolist()
        return felt < 1e-9 * moved


def complete_gap(
    objective: Penalized, model: Quadratic, pull: Tensor, by_rows: float, noise: Tensor, least_loss: float
) -> float:
    """Add the penalty's gap to the rows', given the ``pull`` of their multipliers on the model."""
    point, l1 = model.point, model.l1
    l2 = objective.l2 * objective.penalized
    # Forgive as much of the pull as rounding can explain, toward the value that optimality asks of it.
    forgiven = (pull + l2 * point + l1 * point.sign()).clamp(-noise, noise)
    pull, gap = pull - forgiven, by_rows + abs(float(forgiven @ model.step))
    if (pull[(l1 == 0) & (l2 == 0)] != 0).any():
        return math.inf
    if objective.l1 and not objective.l2 and (most := float(pull.abs().max())) > objective.l1 * (1 + 8 * model.eps):
        # The multipliers must shrink until the L1 term can balance them. At zero their gap is the loss itself.
        shrink = objective.l1 / most
        pull, gap = shrink * pull, gap + (1 - shrink) * (model.value - least_loss)
    balanced = (-pull).clamp(-l1, l1)
    gap += float((l1 * point.abs() - balanced * point).sum())
    if objective.l2:
        gap += float((l2 * point + pull + balanced).square().sum()) / (2 * objective.l2)
    return math.inf if math.isnan(gap) else gap

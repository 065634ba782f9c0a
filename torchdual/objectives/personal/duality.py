"""The gap of a model whose agents have parameters of their own, proved by a multiplier for each row."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchdual.objectives.gaps import GapBound, Pool
from torchdual.objectives.linear.duality import complete_gap
from torchdual.objectives.quadratic import Quadratic

if TYPE_CHECKING:
    from torchdual.objectives.personal.objective import PersonalParameters, Solution


class PersonalDuality(GapBound):
    """``RowDuality`` for the whole problem, in the shared parameters and in all agents' own.

    The multipliers are those that a Newton step in all of them predicts. An agent's own parameters add the gap of their
    penalty, or without one the step has made its multipliers sum to zero. So the proof also covers an inexact solve.
    """

    def __init__(self, objective: "PersonalParameters") -> None:
        self.objective, self.losses, self.loss = objective, objective.losses, objective.losses.loss
        self.nonnegative, self.ridge = self.loss.nonnegative, objective.l2
        self.may_lack_optimum = self.loss.never_zero and not (objective.l1 or objective.l2)

    def _moves(self, solution: "Solution", move: Tensor, personal: Tensor | float = 0.0) -> Tensor:
        """Return how the scores change with a shared ``move`` that the agents follow, and a ``personal`` one."""
        move = move * self.objective.felt
        return self.losses.moves(solution.added(move, solution.response(move) + personal))

    def _multipliers(self, solution: "Solution", step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """All rows' scores and slopes, and the slopes' change along ``step``."""
        scores, targets = self.losses.scores(solution.models), self.losses.targets
        change = self.loss.curvature_operator(scores, targets)(self._moves(solution, step, solution.step))
        return scores, self.loss.slope(scores, targets), change

    def terms(self, point: Tensor, step: Tensor) -> Tensor:
        objective, weights = self.objective, self.losses.row_weights
        scores, slopes, change = self._multipliers(solution := objective.solve(point), step)
        gaps = torch.where(weights > 0, weights * self.loss.duality_gap(scores, self.losses.targets, change), 0.0)
        pulls, unbounded = self.losses.pull_back(slopes + change), ~gaps.isfinite()
        gap, size = gaps[~unbounded].sum(), (weights * (slopes.square() + change.square())).sum()
        if objective.strength:
            unbalanced = objective.strength * solution.personal + pulls[:, -objective.n_personal :]
            gap = gap + unbalanced.square().sum() / (2 * objective.strength)
        tail = torch.stack([gap, unbounded.sum().to(size), size])
        return torch.cat([(pulls * objective.felt + objective.tangent.slopes).sum(0), tail])

    def from_terms(self, model: Quadratic, terms: Tensor) -> float:
        by_rows, unbounded, size = terms[-3:].tolist()
        noise = model.noise(model.step) + 100 * model.eps * (self.objective.scales() * size).sqrt()
        return math.inf if unbounded else complete_gap(self.objective, model, terms[:-3], by_rows, noise, 0.0)

    def lacks_optimum(self, model: Quadratic, pool: Pool) -> bool:
        """The two tests of ``RowDuality.lacks_optimum``, on moves that the personal parameters follow."""
        objective, losses, coupled = self.objective, self.losses, self.losses.couples_scores
        targets, weights, can_vanish = losses.targets, losses.row_weights, self.loss.can_vanish(losses.targets)
        _, slopes, change = self._multipliers(solution := objective.solve(model.point), model.step)
        dying = (weights * change.abs())[can_vanish & (change * slopes < -0.5 * slopes.square())]
        scores = self._moves(solution, model.point)
        personal = (
            solution.eliminated(losses.pull_back(scores - coupled * scores.mean(1, keepdim=True))) * objective.felt
        )
        totals = pool(torch.cat([personal.sum(0), dying.sum()[None]]))
        if totals[-1] > 1e-6 * abs(model.descent(model.step)):
            return True
        moves = self._moves(solution, model.solve(totals[:-1]))
        moves = (moves - coupled * (moves * targets).sum(1, keepdim=True)).abs() * weights
        felt, moved = pool(torch.stack([(moves * torch.where(can_vanish, slopes.abs(), 1.0)).sum(), moves.sum()]))
        return bool(felt < 1e-9 * moved)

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
        return self.losses.moves(solution.followed(move, personal))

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
        """Take the two tests of ``RowDuality.lacks_optimum``, on shared moves that the personal parameters follow.

        What is left of an agent's own solve is no such move: its parameters are penalised, or known to be finite.
        """
        losses = self.losses
        targets = losses.targets
        weights = losses.row_weights
        can_vanish = self.loss.can_vanish(targets)
        solution = self.objective.solve(model.point)
        scores = losses.scores(solution.models)
        slopes = self.loss.slope(scores, targets)
        change = self.loss.curvature_operator(scores, targets)(self._moves(solution, model.step))
        dying = (weights * change.abs())[can_vanish & (change * slopes < -0.5 * slopes.square())]

        along_model = self._moves(solution, model.point)
        along_model = along_model - losses.couples_scores * along_model.mean(1, keepdim=True)
        pulls = solution.eliminated(losses.pull_back(along_model)) * self.objective.felt
        totals = pool(torch.cat([pulls.sum(0), dying.sum()[None]]))
        if totals[-1] > 1e-6 * abs(model.descent(model.step)):
            return True

        direction = model.solve(totals[:-1])
        if self.objective.strength:  # penalised parameters cannot follow it for ever
            moves = losses.moves(direction)
        else:
            moves = self._moves(solution, direction)
        moves = (moves - losses.couples_scores * (moves * targets).sum(1, keepdim=True)).abs() * weights
        felt, moved = pool(torch.stack([(moves * torch.where(can_vanish, slopes.abs(), 1.0)).sum(), moves.sum()]))
        return bool(felt < 1e-9 * moved)

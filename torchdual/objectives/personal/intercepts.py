"""Site effects: each agent has an intercept of its own."""

import math

import torch
from torch import Tensor

from torchdual.objectives.base import Objective
from torchdual.objectives.centring import Coordinates
from torchdual.objectives.gaps import Pool
from torchdual.objectives.linear.objective import LinearObjective
from torchdual.objectives.personal.objective import Derivatives, PersonalParameters, Solution, Tangent

CONSTANT = 1e-13
"""The variance, over the mean square, up to which a column counts as constant within an agent's rows."""


class SiteIntercepts(PersonalParameters):
    """``v`` adds to the intercept of a model with one score a row. A ``strength`` of 0 gives fixed effects.

    Those undo any change of the shared intercept, which therefore stays where it starts.

    Attributes:
        unbounded: ``(n_agents,)``: 1 or −1 where a fixed effect is infinite, and otherwise 0. The infimum of such an
            agent's loss is zero whatever the shared model, so its rows get no weight.
    """

    n_personal = 1
    sums_hessians = True
    stored_name = "OwnIntercepts"

    def __init__(self, shared: LinearObjective, strength: float, tangent: Tangent | None = None) -> None:
        blocks = shared.rows.blocks
        unbounded = _unbounded(shared) * (strength == 0)
        is_counted = (unbounded == 0)[blocks.owner].repeat_interleave(blocks.size)[:, None]
        super().__init__(shared, strength, is_counted, tangent)
        self.unbounded = unbounded
        if not strength:
            weights = self.losses.row_weights
            sums, squares = (shared.rows.pull_back(weights, squared=squared)[:, 0] for squared in (False, True))
            self.felt = (sums.square() < (1 - CONSTANT) * squares * sums[:, -1:]).to(sums)

    def by_slot(self, per_agent: Tensor) -> Tensor:
        """``(slots, 1)``: for each row its agent's entry."""
        blocks = self.losses.rows.blocks
        return blocks.spread(per_agent.flatten()).repeat_interleave(blocks.size)[:, None]

    def _derivatives(self, x: Tensor) -> Derivatives:
        losses, loss, scores = self.losses, self.losses.loss, self.losses.scores(x)

        def derivatives(personal: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            moved = scores + self.by_slot(personal)
            values, slopes, curvatures = (
                losses.rows.blocks.total(
                    torch.where(losses.row_weights > 0, measure(moved, losses.targets) * losses.row_weights, 0.0)
                )
                for measure in (loss.value, loss.slope, loss.curvature)
            )
            return values, slopes[:, None], curvatures[:, None, None]

        return derivatives

    def _cross(self, x: Tensor, personal: Tensor, hessians: Tensor) -> Tensor:
        scores = self.losses.scores(x) + self.by_slot(personal)
        return self.losses.pull_back(self.losses.loss.curvature(scores, self.losses.targets))[:, None]

    def _lost(self, x: Tensor) -> tuple[Solution, Tensor]:
        """The solution, and for each agent the vector whose outer product its own intercept takes from its Hessian."""
        solution = self.solve(x)
        return solution, solution.cross[:, 0] / solution.factor[:, 0]

    def hessian(self, x: Tensor) -> Tensor:
        solution, lost = self._lost(x)
        hessians = self.losses.hessian(solution.models) - lost[:, :, None] * lost[:, None]
        return hessians * self.felt[:, :, None] * self.felt[:, None] + self.l2_weights.diag()

    def total_hessian(self, x: Tensor) -> Tensor:
        (solution, lost), felt = self._lost(x), self.felt.amax(0)
        hessian = self.losses.total_hessian(solution.models) - lost.T @ lost
        return hessian * felt[:, None] * felt + self.n_agents * self.l2_weights.diag()

    def hessian_diagonal(self, x: Tensor) -> Tensor:
        solution, lost = self._lost(x)
        diagonals = self.losses.hessian_diagonal(solution.models) - lost.square()
        return diagonals.clamp_min(0) * self.felt + self.l2_weights

    def deviations(self, point: Tensor) -> Tensor:
        unbounded = self.unbounded[:, None]
        return torch.where(unbounded == 0, super().deviations(point), unbounded * math.inf)

    def centred(self, ratio: float, pool: Pool) -> tuple[Objective, Coordinates]:
        shared, coordinates = self.shared.centred(ratio, pool)
        if shared is self.shared:
            return self, coordinates
        assert isinstance(shared, LinearObjective)
        tangent = Tangent(
            coordinates.slopes_to_working(self.tangent.slopes), coordinates.to_working(self.tangent.anchor)
        )
        twin = SiteIntercepts(shared, self.strength, tangent)
        twin.models.detach().copy_(coordinates.to_working(self.models.detach()))
        return twin, coordinates


def _unbounded(objective: LinearObjective) -> Tensor:
    """For each agent, the direction in which its intercept would lower the loss of all its rows for ever, or 0."""
    loss, targets, total = objective.loss, objective.targets, objective.rows.blocks.total
    directions = -loss.slope(torch.zeros_like(targets), targets).sign() * loss.can_vanish(targets) * loss.never_zero
    counted = (objective.row_weights > 0).to(targets)
    votes = total(directions * counted)
    return votes.sign() * (votes.abs() == total(counted))

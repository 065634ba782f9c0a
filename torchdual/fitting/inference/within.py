"""A fit with site effects, as a family's likelihood reads it."""

from torch import Tensor

from torchdual.model.at_optimum import AtOptimum
from torchdual.objectives.personal.intercepts import SiteIntercepts


class WithinSites(AtOptimum):
    """Takes each row less its agent's mean row, weighted by the curvature.

    Sums of outer products of such rows are those of a pooled fit with a column for each agent, once those columns are
    solved for. The rows of an agent with an infinite effect are counted, but have no weight in any other sum.

    Args:
        infinite: how many agents at all sites have an infinite effect.
    """

    def __init__(self, objective: SiteIntercepts, point: Tensor, infinite: int) -> None:
        super().__init__(objective, point)
        self.solution = objective.solve(point)
        self.mean_loss = objective.losses
        self.shared = objective.shared
        self.models = self.solution.models
        self.clusters -= infinite

    @property
    def counted_weights(self) -> Tensor:
        return self.total_weight * self.shared.row_weights[:, 0]

    def hessian_for(self, curvatures: Tensor) -> Tensor:
        weights = curvatures * self.weights
        return self._centred_products(weights.sqrt(), self.mean_loss.rows.pull_back(weights)[:, 0])

    def squared_gradients(self, slopes: Tensor) -> Tensor:
        return self._centred_products(slopes, self.solution.cross[:, 0])

    def _centred_products(self, factors: Tensor, weighted_sums: Tensor) -> Tensor:
        """Return ``Σ factor² (a − m)(a − m)ᵀ`` over the rows ``a``, for the means ``m`` of each agent's sums."""
        design = self.mean_loss.rows
        means = (weighted_sums / weighted_sums[:, -1:]).nan_to_num(0.0)  # the last column is the intercept's ones
        sums = design.pull_back(factors.square())[:, 0]
        shift = (sums - sums[:, -1:] * means / 2).T @ means
        return design.grams(factors, True)[0] - shift - shift.T

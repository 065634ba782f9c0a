"""A site's rows at a fitted model, in the form in which a family's likelihood reads them."""

from functools import cached_property
from typing import cast

from torch import Tensor

from torchdual.objectives.linear.objective import LinearObjective
from torchdual.objectives.personal.objective import PersonalParameters
from torchdual.objectives.row_objective import RowObjective


class AtOptimum:
    """The sums over this site's rows from which standard errors are made. Nothing here is sent.

    Args:
        objective: a mean loss without a penalty.
        point: ``(dim,)``, the fitted model.

    Attributes:
        mean_loss: the objective as a sum over rows. A Cox model is none, and its family reads ``objective`` instead.
        models: ``(n_agents, dim)``, each agent's whole model.
        clusters: how many agents at all sites have rows that bear on the coefficients.
    """

    def __init__(self, objective: RowObjective | PersonalParameters, point: Tensor) -> None:
        self.objective = objective
        self.total_weight: float = objective.total_weight
        self.x = point.expand(objective.n_agents, -1)
        self.mean_loss = cast(LinearObjective, objective)
        self.models = self.x
        self.clusters: int = objective.total_agents - objective.empty_agents

    @cached_property
    def scores(self) -> Tensor:
        """``(slots, outputs)``. A slot holds a row, or is padding with a weight of zero."""
        return self.mean_loss.scores(self.models)

    @property
    def targets(self) -> Tensor:
        """``(slots, outputs)``, as the loss takes them."""
        return self.mean_loss.targets

    @cached_property
    def weights(self) -> Tensor:
        """``(slots, 1)``: the rows' weights in the loss."""
        return self.total_weight * self.mean_loss.row_weights

    @property
    def counted_weights(self) -> Tensor:
        """``(slots,)``: the weights by which rows and events are counted."""
        return self.weights[:, 0]

    def twice_the_loss(self) -> Tensor:
        """Return twice the summed loss, which for most families is the deviance."""
        return 2 * self.total_weight * self.objective.value(self.x).sum()

    def agent_gradients(self) -> Tensor:
        """Return ``(n_agents, dim)``: the gradient of each agent's summed loss."""
        return self.total_weight * self.objective.gradient(self.x)

    def hessian(self) -> Tensor:
        """Return the Hessian of the summed loss."""
        return self.total_weight * self.objective.total_hessian(self.x)

    def hessian_for(self, curvatures: Tensor) -> Tensor:
        """Return what the Hessian would be if the loss had these ``(slots, 1)`` curvatures in the rows' scores."""
        return self.mean_loss.rows.grams((curvatures * self.weights).sqrt(), True)[0]

    def squared_gradients(self, slopes: Tensor) -> Tensor:
        """Return the summed outer products of the rows' gradients, given their ``slopes`` in the scores."""
        return self.mean_loss.rows.grams(slopes, True)[0]

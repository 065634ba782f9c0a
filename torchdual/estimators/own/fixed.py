"""What is left to find after a fit with fixed site effects: an intercept for new sites, and standard errors."""

import warnings
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from torchdual.errors import DataWarning, InputError
from torchdual.estimators import inference
from torchdual.estimators.likelihoods import Likelihood
from torchdual.estimators.weights import Weighing
from torchdual.objectives.linear.families import HalfDeviance
from torchdual.objectives.personal.intercepts import OwnIntercepts
from torchdual.optim import DecentralizedOptimizer
from torchdual.text import counted, listing

CERTAIN = 30.0
"""What stands for an infinite effect in a score. It leaves a probability of 1e-13, and every loss finite."""


def typical_model(
    optimizer: DecentralizedOptimizer, shared: Tensor, models: Tensor, names: Sequence[str]
) -> tuple[Tensor, int]:
    """``shared`` with the mean over rows of the finite intercepts of ``models``, and how many are not. One sum."""
    objective: Any = optimizer.objective
    infinite = objective.unbounded != 0
    sizes = objective.sizes() * ~infinite
    parts = [sizes @ models[:, -1].masked_fill(infinite, 0), sizes.sum(), infinite.sum().to(sizes)]
    total, size, count = optimizer.network.pool(torch.stack(parts), name="effects:fixed").tolist()
    cause = "no count above zero" if isinstance(objective.losses.loss, HalfDeviance) else "one class only"
    if not size:
        raise InputError(f"every site has {cause}, so fixed site effects leave nothing to fit")
    if count := round(count):
        own = [names[agent] for agent in infinite.nonzero()[:, 0].tolist()]
        named = f" ({'here ' * (len(own) < count)}{listing(own)})" if own else ""
        message = (
            f"{counted(count, 'site')} with {cause}{named} cannot have a finite fixed effect, so the coefficients "
            "rest on the other sites' rows. Random site effects use all"
        )
        warnings.warn(message, DataWarning, stacklevel=2)
    return torch.cat([shared[:-1], shared.new_tensor([total / size])]), count


class Within:
    """A fit as a likelihood sees it, with each row less its agent's mean, weighted by the curvature.

    Sums of outer products of such rows are those of a pooled fit with a column for each agent, once those are solved.
    """

    def __init__(self, objective: OwnIntercepts, point: Tensor, infinite: int) -> None:
        self._objective, self._solution = objective, objective.solve(point)
        self.rows, self.empty_agents = SimpleNamespace(grams=self._grams), objective.empty_agents + infinite
        self.value, self.gradient, self.total_hessian = objective.value, objective.gradient, objective.total_hessian

    def __getattr__(self, name: str) -> Any:
        return getattr(self._objective.shared, name)

    def scores(self, x: Tensor) -> Tensor:
        infinite = self._objective.by_slot(self._objective.unbounded)
        return torch.where(infinite == 0, self._objective.losses.scores(self._solution.models), CERTAIN * infinite)

    def _grams(self, factors: Tensor, pooled: bool) -> Tensor:
        rows, cross = self._objective.losses.rows, self._solution.cross[:, 0]
        means, sums = (cross / cross[:, -1:]).nan_to_num(0.0), rows.pull_back(factors.square())[:, 0]
        shift = (sums - sums[:, -1:] * means / 2).T @ means
        return rows.grams(factors, pooled) - shift - shift.T


def infer(
    optimizer: DecentralizedOptimizer,
    model: Tensor,
    likelihood: Likelihood,
    left_out: Sequence[int],
    infinite: int,
    weighing: Weighing,
) -> inference.Inference:
    """The standard errors of the shared coefficients. ``infinite`` agents have no finite effect. One sum."""
    objective: Any = optimizer.working
    within = Within(objective, optimizer.coordinates.to_working(model), infinite)
    seen: Any = SimpleNamespace(working=within, network=optimizer.network, coordinates=optimizer.coordinates)
    effects = objective.total_agents - objective.empty_agents
    return inference.infer(seen, model, likelihood, [*left_out, len(model) - 1], effects, weighing)

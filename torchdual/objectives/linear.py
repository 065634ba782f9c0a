"""Linear models with a loss on each row. They give their own derivatives, which is many times faster than autograd."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdual.checks import positive
from torchdual.errors import InputError
from torchdual.network import Sites
from torchdual.objectives.base import Objective, Operator
from torchdual.objectives.losses import Loss
from torchdual.objectives.rows import Rows, arrange
from torchdual.objectives.shards import Shards, as_matrix, read_shards

BATCH = 2**20
"""Entries in the largest temporary when many points or vectors are evaluated together."""


class RowObjective(Objective):
    """A weighted mean loss over all agents' rows, plus ``l2/2 ‖w‖² + l1 ‖w‖₁``, which agents share equally.

    Attributes:
        penalized: ``(dim,)``: 1 for a parameter in ``w``, 0 for an intercept.
        rows_per_agent: the number of rows of each of this site's agents.
    """

    penalized: Tensor
    row_weights: Tensor

    def __init__(self, n_agents: int, l2: float, l1: float, sites: Sites | None) -> None:
        super().__init__(n_agents, sites)
        self.l2, self.l1 = positive("l2", l2, or_zero=True), positive("l1", l1, or_zero=True)

    def _read(self, shards: list[Any], *, flat: bool) -> tuple[Shards, np.ndarray]:
        """The checked rows, and each one's share of the pooled mean."""
        with self.sites.together(wait=False):
            data = read_shards(shards, self.first_agent, flat=flat)
        total = math.fsum(self.sites.meet(float(data.weights.sum()), {"width": math.prod(data.features.shape[1:])}))
        self.rows_per_agent: list[int] = data.counts.tolist()
        if not total > 0:
            raise InputError("there is nothing to train on: no agent has a row with a weight above zero")
        owners = np.repeat(np.arange(self.n_agents), data.counts)
        self._sizes = np.bincount(owners, data.weights, self.n_agents) * (self.total_agents / total)
        return data, data.weights / total

    def _penalize(self, penalized: Tensor) -> None:
        self.register_buffer("penalized", penalized, persistent=False)
        self.l2_weights = penalized * (self.l2 / self.total_agents)
        if self.l1:
            self.l1_weights = penalized * (self.l1 / self.total_agents)

    def _ridge(self, x: Tensor) -> Tensor:
        return x.square() @ self.l2_weights / 2

    def sizes(self) -> Tensor:
        return self.per_agent(torch.from_numpy(self._sizes))

    def strong_convexity(self) -> Tensor:
        return self.per_agent(self.l2_weights.min())

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "l2": self.l2, "l1": self.l1}


class LinearObjective(RowObjective):
    """A loss of the scores ``Xw + b``. A model is laid out output by output, each as its weights and then ``b``.

    Args:
        shards: one ``(X, y)`` or ``(X, y, row_weights)`` for each of this process's agents. ``X`` is a NumPy, SciPy,
            pandas or torch matrix, and may have no rows.
        l2: the weight of ``‖w‖²/2``. scikit-learn's ``C`` is ``1/(l2·rows)``.
        l1: the weight of ``‖w‖₁``.
        intercept: whether to add ``b``, which is never penalised.
        dtype: the precision of all arithmetic, whatever that of the input.
        sites: the processes that hold the other agents; by default those of the process group, if there is one.
    """

    known_convex = True
    loss: Loss
    targets: Tensor

    def __init__(
        self,
        shards: Any,
        *,
        l2: float = 0.0,
        l1: float = 0.0,
        intercept: bool = True,
        dtype: torch.dtype = torch.float64,
        sites: Sites | None = None,
    ) -> None:
        shards = list(shards)
        super().__init__(len(shards), l2, l1, sites)
        data, shares = self._read(shards, flat=True)
        self.intercept = bool(intercept)
        self.loss, targets = self._encode(data)
        self.rows: Rows = arrange(data.features, data.counts, self.intercept)
        self.outputs = targets.shape[1]
        self.register_buffer("targets", self.rows.blocks.pad(targets), persistent=False)
        self.register_buffer("row_weights", self.rows.blocks.pad(shares[:, None]), persistent=False)
        penalized = torch.ones(self.outputs, self.rows.width, dtype=torch.float64)
        penalized[:, data.features.shape[1] :] = 0
        self.start_from(torch.zeros_like(penalized).flatten())
        self._penalize(penalized.flatten())
        self.to(data.device, dtype)

    def _encode(self, shards: Shards) -> tuple[Loss, np.ndarray]:
        """The loss, and the ``(rows, outputs)`` float64 targets that it takes."""
        raise NotImplementedError

    def unpack(self, models: Tensor) -> tuple[Tensor, Tensor]:
        """Split ``(…, dim)`` models into ``(…, outputs, features)`` weights and ``(…, outputs)`` intercepts."""
        table = models.detach().unflatten(-1, (self.outputs, -1))
        return (table[..., :-1], table[..., -1]) if self.intercept else (table, table.new_zeros(table.shape[:-1]))

    def validate(self, model: Tensor, X: Any, y: Any) -> dict[str, float]:
        """A ``(dim,)`` model's accuracy or R² on other rows, under that name."""
        raise NotImplementedError

    def _decision(self, model: Tensor, X: Any) -> np.ndarray:
        X = as_matrix(X)
        weights, intercepts = (part.cpu().numpy() for part in self.unpack(model))
        if X.ndim != 2 or X.shape[1] != weights.shape[1]:
            raise InputError(f"the model takes rows of {weights.shape[1]} features, not an array of shape {X.shape}")
        return X @ weights.T + intercepts

    def scores(self, x: Tensor) -> Tensor:
        """``(slots, outputs)``: every row under its agent's model."""
        return self.rows.scores(x.reshape(self.n_agents, self.outputs, -1))

    def _shared_scores(self, points: Tensor) -> Tensor:
        """``(slots, len(points), outputs)``: every row under each of ``points``."""
        return self.rows.shared_scores(points.reshape(-1, self.rows.width)).unflatten(1, (len(points), -1))

    def pull_back(self, slopes: Tensor) -> Tensor:
        """The gradients of the weighted loss, given its slopes in the scores. Overwrites ``slopes``."""
        return self.rows.pull_back(slopes.mul_(self.row_weights)).reshape(self.n_agents, -1)

    def value(self, x: Tensor) -> Tensor:
        losses = self.loss.value(self.scores(x), self.targets)
        return self.rows.blocks.total(losses * self.row_weights[:, 0]) + self._ridge(x)

    def totals_at(self, points: Tensor) -> Tensor:
        totals = []
        for batch in points.split(max(1, BATCH // self.targets.numel())):
            totals.append(self.row_weights[:, 0] @ self.loss.value(self._shared_scores(batch), self.targets[:, None]))
        penalty = self._ridge(points) + (0 if self.l1_weights is None else points.abs() @ self.l1_weights)
        return torch.cat(totals) + self.n_agents * penalty

    def gradient(self, x: Tensor) -> Tensor:
        return self.pull_back(self.loss.slope(self.scores(x), self.targets)).addcmul_(self.l2_weights, x)

    def bend(self, scores: Tensor) -> Callable[[Tensor], Tensor]:
        """The map from a move of the scores to the change in the loss's slopes, to first order."""
        p = self.loss.coupling(scores)
        if p is None:
            return self.loss.curvature(scores, self.targets).mul
        likeliest = p.argmax(1, keepdim=True)

        def coupled(move: Tensor) -> Tensor:
            # Measured from the likeliest class, the moves keep their digits where its probability rounds to 1.
            move = move - move.gather(-1, likeliest.expand(*move.shape[:-1], 1))
            return p * (move - (p * move).sum(-1, keepdim=True))

        return coupled

    def hessian_operator(self, x: Tensor) -> Operator:
        bend = self.bend(self.scores(x))
        return lambda v: self.pull_back(bend(self.scores(v))).addcmul_(self.l2_weights, v)

    def hessian_products(self, x: Tensor, vectors: Tensor) -> Iterator[Tensor]:
        bend = self.bend(self.scores(x))
        for batch in vectors.split(max(1, BATCH // max(self.targets.numel(), x.numel()))):
            slopes = bend(self._shared_scores(batch).transpose(0, 1)).mul_(self.row_weights).transpose(0, 1)
            products = self.rows.pull_back(slopes.flatten(1)).reshape(self.n_agents, len(batch), -1)
            yield products.addcmul_(self.l2_weights, batch)

    def hessian_diagonal(self, x: Tensor) -> Tensor:
        curvature = self.loss.curvature(self.scores(x), self.targets) * self.row_weights
        return self.rows.pull_back(curvature, squared=True).reshape(self.n_agents, -1) + self.l2_weights

    def hessian(self, x: Tensor) -> Tensor:
        scores, blocks, outputs = self.scores(x), self.rows.blocks, self.outputs
        by_block = (blocks.n_blocks, blocks.size, outputs, 1)
        curvature = (self.loss.curvature(scores, self.targets) * self.row_weights).reshape(by_block)
        coupling = self.loss.coupling(scores)
        if coupling is not None:
            coupling = (coupling * self.row_weights.sqrt()).reshape(by_block)
        hessians = x.new_zeros(self.n_agents, self.dim, self.dim)
        for batch, A in self.rows.batches(outputs):
            part = (curvature[batch] * A[:, :, None]).flatten(2).mT @ A
            if outputs > 1:
                own, part = part, part.new_zeros(len(A), self.dim, self.dim)
                if coupling is not None:
                    spread = (coupling[batch] * A[:, :, None]).flatten(2)
                    part.baddbmm_(spread.mT, spread, alpha=-1)
                same_output = part.view(len(A), outputs, -1, outputs, A.shape[2]).diagonal(dim1=1, dim2=3)
                same_output.copy_(own.unflatten(1, (outputs, -1)).permute(0, 2, 3, 1))
            hessians.index_add_(0, blocks.owner[batch], part)
        hessians.diagonal(dim1=1, dim2=2).add_(self.l2_weights)
        return hessians

    def smoothness(self) -> Tensor:
        if not self.smooth or self.l1:
            return self.per_agent(math.inf)
        # Uncoupled losses have their greatest curvature at the origin. Softmax has 1/outputs there, and at most 1/2.
        factor = 1.0 if self.loss.coupling(self.targets) is None else self.outputs / 2
        return factor * self.largest_curvature(torch.zeros_like(self.models))

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "features": self.rows.width - self.intercept, "intercept": self.intercept}

"""Linear models with a loss on each row. They give their own derivatives, which is many times faster than autograd."""

import copy
import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchdual.errors import InputError
from torchdual.network import Sites
from torchdual.objectives.base import Objective
from torchdual.objectives.centring import Centred, Coordinates
from torchdual.objectives.gaps import GapBound, Pool
from torchdual.objectives.linear.cache import Cache, NoCache
from torchdual.objectives.linear.duality import RowDuality
from torchdual.objectives.linear.loss import Loss
from torchdual.objectives.linear.passes import LinearPasses
from torchdual.objectives.linear.softmax import SoftmaxLayer
from torchdual.objectives.row_objective import working_dtype
from torchdual.rows.agreement import AgreedRows, Needs, agree
from torchdual.rows.batches import Batch
from torchdual.rows.columns import validation_features
from torchdual.rows.matrix import arrange
from torchdual.rows.rows import Rows

RESOLVED = 1e-10
"""The least variance, over the mean square, that still has several digits when it is found as a difference."""


def column_moments(data: Rows) -> dict[str, Any]:
    """This site's part of the totals by which columns are scaled and centred."""
    return {"column moments": data.column_sums()}


def numeric_moments(data: Rows) -> dict[str, Any]:
    """The same, for rows whose targets must be numbers."""
    data.numeric_targets()
    return column_moments(data)


class LinearObjective(LinearPasses):
    """A loss of the scores ``Xw + b``. A model is laid out output by output, each as its weights and then ``b``.

    ``Logistic`` lists the arguments.
    """

    by_autograd, sums_hessians = False, True
    has_batches = True
    needs = Needs(numeric_moments)
    _row_bound: tuple[Tensor, Tensor, float] | None = None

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
        super().__init__(agreed := agree(shards, sites, self.needs), l2, l1)
        data, dtype, self.intercept = agreed.data, working_dtype(dtype), bool(intercept)
        self.loss, targets = self._encode(agreed)
        self.known_convex, self.flattens = self.loss.known_convex, self.loss.flattens
        self.couples_scores = self.loss.coupling(torch.zeros(1, targets.shape[1])) is not None
        self.rows = arrange(data.source, data.counts, self.intercept)
        self.outputs = targets.shape[1]
        # Padding repeats a real target, on which the loss is known to be finite.
        padded = self.rows.blocks.pad(targets, targets[0] if len(targets) else 1)
        self.register_buffer("targets", padded, persistent=False)
        self.register_buffer("row_weights", self.rows.blocks.pad(data.weights[:, None]).div_(self.total_weight), False)
        if data.offsets is not None and data.offsets.shape[1] not in (1, self.outputs):
            raise InputError(
                f"the model has {self.outputs} scores a row, but there are {data.offsets.shape[1]} offsets"
            )
        self.register_buffer("offsets", None if data.offsets is None else self.rows.blocks.pad(data.offsets), False)
        self._set_moments(torch.from_numpy(np.c_[agreed.means["column moments"], np.ones((2, int(self.intercept)))]))
        penalized = torch.ones(self.outputs, self.rows.width, dtype=torch.float64)
        penalized[:, data.source.shape[1] :] = 0
        self.start_from(self._first_model(agreed).flatten())
        self._penalize(penalized.flatten())
        if (data.device.type, dtype) != ("cpu", torch.float64):
            self.to(data.device, dtype)

    def _encode(self, rows: AgreedRows) -> tuple[Loss, np.ndarray]:
        """The loss, and the ``(rows, outputs)`` float64 targets that it takes."""
        raise NotImplementedError(f"{type(self).__name__} has no loss: use td.LinearModel(shards, loss)")

    def _first_model(self, rows: AgreedRows) -> Tensor:
        """``(outputs, width)``: the model that all agents start from."""
        return torch.zeros(self.outputs, self.rows.width, dtype=torch.float64)

    def _set_moments(self, moments: Tensor) -> None:
        for name, values in zip(("column_means", "column_squares"), moments, strict=True):
            self.register_buffer(name, values, persistent=False)

    def _measure_moments(self, pool: Pool) -> None:
        own = [self.rows.pull_back(self.row_weights, squared=squared, pooled=True)[0, 0] for squared in (False, True)]
        self._set_moments(pool(torch.cat(own)).view(2, -1))

    def _twin(self) -> Self:
        """A copy that shares all tensors until they are replaced."""
        twin = copy.copy(self)
        twin.cache = NoCache()
        for store in ("_parameters", "_buffers", "_modules"):
            vars(twin)[store] = dict(vars(self)[store])
        return twin

    def reweighted(self, factors: Tensor, sites: Sites) -> Self:
        """The same rows, with their shares of the mean times ``(slots, 1)`` factors, and models of their own.

        They keep the moments of all rows.
        """
        twin = self._twin()
        twin.row_weights, twin.sites, twin.pooled_floats = self.row_weights * factors, sites, 0
        twin.models, twin.cache = nn.Parameter(self.models.detach().clone()), Cache()
        return twin

    def centred(self, ratio: float, pool: Pool) -> tuple[Objective, Coordinates]:
        if not self.intercept:
            return self, Coordinates()
        centre, levels = far_means(self.column_means, self.column_squares, ratio), self._target_offsets(ratio)
        centre[-1] = 0
        centre *= centre.square() > ratio**5 * self.l2  # or the penalty alone keeps the column apart from the intercept
        if not (centre.any() or levels.any()):
            return self, Coordinates()
        twin = self._twin()
        twin.rows, twin.targets = self.rows.shifted(centre), self.targets - levels
        variances = self.column_squares - centre.square()
        if (variances >= RESOLVED * self.column_squares).all():
            twin._set_moments(torch.stack([self.column_means - centre, variances]))
        else:
            twin._measure_moments(pool)
        # All that is left of a constant column is the rounding of its mean, which must not pass for a feature.
        if (constant := (centre != 0) & (far_means(twin.column_means, twin.column_squares, 100) != 0)).any():
            centre = centre + twin.column_means * constant
            twin.rows = self.rows.shifted(centre)
            twin._measure_moments(pool)
        coordinates = Centred(centre[:-1], levels)
        twin.models = nn.Parameter(coordinates.to_working(self.models.detach()))
        return twin, coordinates

    def _target_offsets(self, ratio: float) -> Tensor:
        """``(outputs,)``: what may be taken from targets and scores alike."""
        return self.targets.new_zeros(self.outputs)

    def gap_bound(self) -> GapBound:
        return RowDuality(self)

    def softmax_layer(self) -> SoftmaxLayer | None:
        def curvatures(point: Tensor, batch: Batch) -> Tensor:
            scores, targets, weights = self.at(point, batch)
            return self.loss.curvature(scores, targets) * weights

        return SoftmaxLayer(self.rows, self.outputs, self.intercept, curvatures) if self.couples_scores else None

    def row_bound(self) -> float:
        """See ``RowDuality.row_bound``. It takes a pass, and is kept for as long as the rows and their weights stay."""
        squares, known = self.column_squares, self._row_bound
        if known is None or known[0] is not self.row_weights or known[1] is not squares:
            longest = self.rows.longest_rows(torch.where(squares > 0, 1 / squares, 0.0), self.row_weights[:, 0] > 0)
            known = self._row_bound = self.row_weights, squares, float(longest.sum())
        return known[2]

    def scales(self) -> Tensor:
        return self.column_squares.repeat(self.outputs)

    def most_rank(self) -> int:
        return min(self.dim, self.total_rows * self.outputs)

    def unpack(self, models: Tensor) -> tuple[Tensor, Tensor]:
        """Split ``(…, dim)`` models into ``(…, outputs, features)`` weights and ``(…, outputs)`` intercepts."""
        table = models.detach().unflatten(-1, (self.outputs, -1))
        return (table[..., :-1], table[..., -1]) if self.intercept else (table, table.new_zeros(table.shape[:-1]))

    def _decision(self, model: Tensor, X: Any) -> np.ndarray:
        weights, intercepts = (part.cpu().numpy() for part in self.unpack(model))
        X = validation_features(X, self.columns, weights.shape[1])
        return X @ weights.T + intercepts

    def batch_gradient(self, x: Tensor, rows: Tensor, factors: Tensor) -> Tensor:
        slots = self.rows.blocks.slots_of(rows).flatten()
        by_slot = torch.zeros_like(self.row_weights).index_add_(0, slots, factors.view(-1, 1))
        return self.reweighted(by_slot, self.sites).gradient(x)

    def smoothness(self) -> Tensor:
        if not self.smooth or self.l1:
            return self.per_agent(math.inf)
        # Uncoupled losses have their greatest curvature at the origin. Softmax has 1/outputs there, and at most 1/2.
        factor = 1.0 if self.loss.coupling(self.targets) is None else self.outputs / 2
        twin = self._twin()
        twin.offsets = None
        return factor * twin.largest_curvature(torch.zeros_like(self.models))

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "features": self.rows.width - self.intercept, "intercept": self.intercept}


def far_means(means: Tensor, squares: Tensor, ratio: float) -> Tensor:
    """Those of ``means`` that are more than ``ratio`` standard deviations from zero, and zero for the rest."""
    return torch.where(means.square() * (1 + ratio**2) > squares * ratio**2, means, 0.0)

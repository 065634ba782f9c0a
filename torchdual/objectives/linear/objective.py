"""Linear models with a loss on each row. They give their own derivatives, which is many times faster than autograd."""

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
CONSTANT = 100
"""A centred column is taken for a constant if its mean is still this many standard deviations from zero."""


def column_moments(data: Rows) -> dict[str, Any]:
    """Return this site's part of the totals by which columns are scaled and centred."""
    return {"column moments": data.column_sums()}


def numeric_moments(data: Rows) -> dict[str, Any]:
    """Refuse targets that are not numbers, and return ``column_moments``."""
    data.numeric_targets()
    return column_moments(data)


class LinearObjective(LinearPasses):
    """A loss of the scores ``Xw + b``. A model is laid out output by output, each as its weights and then ``b``.

    This class lays out the rows, and its base computes values and derivatives from them. A subclass says in ``needs``
    what it asks of the rows, and gives the loss in ``_encode``. ``Logistic`` lists the arguments.

    The rows lie in *slots*: each agent's rows are padded to whole blocks, with rows of weight zero.

    Attributes:
        rows: the design matrix. The intercept is its last column.
        outputs: how many scores a row has.
        targets: ``(slots, outputs)``.
        row_weights: ``(slots, 1)``: each row's share of the pooled mean.
        offsets: ``(slots, 1)`` or ``(slots, outputs)``: what is added to the scores, if anything is.
        column_means: ``(width,)``: each column's weighted mean over the rows of all sites.
        column_squares: ``(width,)``: the same mean of its squares.
    """

    by_autograd = False
    sums_hessians = True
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
        agreed = agree(shards, sites, self.needs)
        super().__init__(agreed, l2, l1)
        dtype = working_dtype(dtype)
        self.intercept = bool(intercept)

        self.loss, targets = self._encode(agreed)
        self.outputs = targets.shape[1]
        self.known_convex = self.loss.known_convex
        self.flattens = self.loss.flattens
        self.couples_scores = self.loss.coupling(torch.zeros(1, self.outputs)) is not None

        data = agreed.data
        self._lay_out(data, targets)
        moments = torch.ones(2, self.rows.width, dtype=torch.float64)  # the intercept's column is all ones
        moments[:, : data.width] = torch.from_numpy(agreed.means["column moments"])
        self._set_moments(moments)

        self.start_from(self._first_model(agreed).flatten())
        penalized = torch.zeros(self.outputs, self.rows.width, dtype=torch.float64)
        penalized[:, : data.width] = 1
        self._penalize(penalized.flatten())
        if data.device.type != "cpu" or dtype != torch.float64:
            self.to(data.device, dtype)

    def _encode(self, rows: AgreedRows) -> tuple[Loss, np.ndarray]:
        """Return the loss, and the ``(rows, outputs)`` float64 targets that it takes."""
        raise NotImplementedError(f"{type(self).__name__} has no loss: use td.LinearModel(shards, loss)")

    def _first_model(self, rows: AgreedRows) -> Tensor:
        """Return the ``(outputs, width)`` model that all agents start from."""
        return torch.zeros(self.outputs, self.rows.width, dtype=torch.float64)

    def _lay_out(self, data: Rows, targets: np.ndarray) -> None:
        """Put the features, targets, weights and offsets into slots."""
        self.rows = arrange(data.source, data.counts, self.intercept)
        pad = self.rows.blocks.pad
        # Padding repeats a real target, on which the loss is known to be finite.
        filler = targets[0] if len(targets) else 1
        self.register_buffer("targets", pad(targets, filler), persistent=False)
        self.register_buffer("row_weights", pad(data.weights[:, None]).div_(self.total_weight), persistent=False)
        offsets = None
        if data.offsets is not None:
            n_offsets = data.offsets.shape[1]
            if n_offsets not in (1, self.outputs):
                raise InputError(f"the model has {self.outputs} scores a row, but there are {n_offsets} offsets")
            offsets = pad(data.offsets)
        self.register_buffer("offsets", offsets, persistent=False)

    def _set_moments(self, moments: Tensor) -> None:
        means, squares = moments
        self.register_buffer("column_means", means, persistent=False)
        self.register_buffer("column_squares", squares, persistent=False)

    def _measure_moments(self, pool: Pool) -> None:
        """Find the columns' moments anew from the rows of all sites, which takes a sum over the network."""
        means = self.rows.pull_back(self.row_weights, pooled=True)[0, 0]
        squares = self.rows.pull_back(self.row_weights, squared=True, pooled=True)[0, 0]
        self._set_moments(pool(torch.cat([means, squares])).view(2, -1))

    def _twin(self) -> Self:
        """Return a copy that shares all tensors with this objective until they are replaced, and caches nothing."""
        twin = self._shallow_copy()
        twin.cache = NoCache()
        return twin

    def continue_from(self, previous: Self) -> None:
        super().continue_from(previous)
        self._row_bound = previous._row_bound

    def reweighted(self, factors: Tensor, sites: Sites) -> Self:
        """Return an objective of the same rows, whose shares of the mean are times ``(slots, 1)`` ``factors``.

        It starts from a copy of the models, and keeps the columns' moments of all rows.
        """
        twin = self._twin()
        twin.row_weights = self.row_weights * factors
        twin.sites = sites
        twin.pooled_floats = 0
        twin.models = nn.Parameter(self.models.detach().clone())
        twin.cache = Cache()
        return twin

    def centred(self, ratio: float, pool: Pool) -> tuple[Objective, Coordinates]:
        if not self.intercept:
            return self, Coordinates()
        centre = far_means(self.column_means, self.column_squares, ratio)
        centre[-1] = 0  # the intercept's column
        # Where the mean is smaller than this, the penalty alone keeps the column apart from the intercept.
        centre *= centre.square() > ratio**5 * self.l2
        levels = self._target_offsets(ratio)
        if not (centre.any() or levels.any()):
            return self, Coordinates()

        twin = self._twin()
        twin.rows = self.rows.shifted(centre)
        twin.targets = self.targets - levels
        variances = self.column_squares - centre.square()
        if (variances >= RESOLVED * self.column_squares).all():
            twin._set_moments(torch.stack([self.column_means - centre, variances]))
        else:
            twin._measure_moments(pool)

        # All that is left of a constant column is the rounding of its mean, which must not pass for a feature.
        is_constant = (centre != 0) & (far_means(twin.column_means, twin.column_squares, CONSTANT) != 0)
        if is_constant.any():
            centre = centre + twin.column_means * is_constant
            twin.rows = self.rows.shifted(centre)
            twin._measure_moments(pool)

        coordinates = Centred(centre[:-1], levels)
        twin.models = nn.Parameter(coordinates.to_working(self.models.detach()))
        return twin, coordinates

    def _target_offsets(self, ratio: float) -> Tensor:
        """Return ``(outputs,)`` levels that can be taken from targets and scores alike without changing the loss."""
        return self.targets.new_zeros(self.outputs)

    def gap_bound(self) -> GapBound:
        return RowDuality(self)

    def softmax_layer(self) -> SoftmaxLayer | None:
        if not self.couples_scores:
            return None

        def curvatures(point: Tensor, batch: Batch) -> Tensor:
            scores, targets, weights = self.at(point, batch)
            return self.loss.curvature(scores, targets) * weights

        return SoftmaxLayer(self.rows, self.outputs, self.intercept, curvatures)

    def row_bound(self) -> float:
        """Sum the squared length of each agent's longest row, with every column in units of its root mean square.

        That takes a pass over the rows, so the result is kept until their weights or moments are replaced.
        """
        if self._row_bound is not None:
            row_weights, column_squares, bound = self._row_bound
            if row_weights is self.row_weights and column_squares is self.column_squares:
                return bound
        inverse_squares = torch.where(self.column_squares > 0, 1 / self.column_squares, 0.0)
        has_weight = self.row_weights[:, 0] > 0
        bound = float(self.rows.longest_rows(inverse_squares, has_weight).sum())
        self._row_bound = (self.row_weights, self.column_squares, bound)
        return bound

    def scales(self) -> Tensor:
        return self.column_squares.repeat(self.outputs)

    def most_rank(self) -> int:
        return min(self.dim, self.total_rows * self.outputs)

    def unpack(self, models: Tensor) -> tuple[Tensor, Tensor]:
        """Split ``(…, dim)`` models into ``(…, outputs, features)`` weights and ``(…, outputs)`` intercepts."""
        table = models.detach().unflatten(-1, (self.outputs, -1))
        if self.intercept:
            return table[..., :-1], table[..., -1]
        return table, table.new_zeros(table.shape[:-1])

    def _decision(self, model: Tensor, X: Any) -> np.ndarray:
        """Return the ``(rows, outputs)`` scores that one ``model`` gives to a user's rows."""
        weights, intercepts = self.unpack(model.cpu())
        X = validation_features(X, self.columns, weights.shape[1])
        return X @ weights.numpy().T + intercepts.numpy()

    def batch_gradient(self, x: Tensor, rows: Tensor, factors: Tensor) -> Tensor:
        slots = self.rows.blocks.slots_of(rows).flatten()
        factor_of_slot = torch.zeros_like(self.row_weights).index_add_(0, slots, factors.view(-1, 1))
        return self.reweighted(factor_of_slot, self.sites).gradient(x)

    def smoothness(self) -> Tensor:
        if not self.smooth or self.l1:
            return self.per_agent(math.inf)
        twin = self._twin()
        twin.offsets = None
        at_zero_scores = twin.largest_curvature(torch.zeros_like(self.models))
        if self.couples_scores:
            # Softmax has the curvature 1/outputs where all scores are zero, and at most 1/2 anywhere.
            return self.outputs / 2 * at_zero_scores
        return at_zero_scores  # which is where the other losses curve the most

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "features": self.rows.width - self.intercept, "intercept": self.intercept}


def far_means(means: Tensor, squares: Tensor, ratio: float) -> Tensor:
    """Return those of ``means`` that are more than ``ratio`` standard deviations from zero, and zero for the rest."""
    # This is mean² > ratio² · (square − mean²), without the subtraction that would cancel.
    is_far = means.square() * (1 + ratio**2) > squares * ratio**2
    return torch.where(is_far, means, 0.0)

"""A softmax over the scores of one linear layer, as a form of curvature that knows its classes needs to see it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdual.linalg import gram
from torchdual.rows.batches import Batch
from torchdual.rows.matrix import DesignMatrix

IN_CACHE = 2**17
"""The entries of the weighted copies of a batch that are made at a time."""


class SoftmaxLayer(NamedTuple):
    """Each class scores the same ``rows`` by its own weights and, after them, its own intercept if there is one.

    Below, ``a`` is a row's features, ``c`` its entry of ``curvatures``, and ``V`` a few directions.

    Attributes:
        curvatures: gives ``(slots, classes)`` for a model and a batch: ``p (1 − p)``, times each row's weight.
    """

    rows: DesignMatrix
    classes: int
    intercept: bool
    curvatures: Callable[[Tensor, Batch], Tensor]

    @property
    def features(self) -> int:
        return self.rows.width - self.intercept

    def table(self, model: Tensor) -> Tensor:
        """A ``(dim,)`` vector as ``(classes, width)``."""
        return model.view(self.classes, -1)

    def mean_moments(self, point: Tensor, directions: Tensor) -> Tensor:
        """``(1 + len(directions), 1 + features)``: this site's ``Σ c (1, Va)ᵀ(1, a)``, with the mean class's ``c``."""

        def work(batch: Batch) -> Tensor:
            weights = self.curvatures(point, batch).mean(1, keepdim=True)
            weights = torch.cat([weights, weights * self._project(batch, directions)], 1)
            return torch.cat([weights.sum(0)[:, None], self._sums(batch, weights)], 1)

        return self.rows.total(work, pooled=True)

    def moments(self, point: Tensor, directions: Tensor) -> Sequence[Tensor]:
        """Class by class, this site's ``Σ c``, ``Σ c a``, ``Σ c a²`` and ``Σ c Va (Va)ᵀ``."""

        def work(batch: Batch) -> list[Tensor]:
            weights = self.curvatures(point, batch)
            grams = _grams(weights, self._project(batch, directions) if len(directions) else weights[:, :0])
            return [weights.sum(0), self._sums(batch, weights), self._sums(batch.squared(), weights), grams]

        return self.rows.add_up(work, pooled=[True] * 4)

    def _project(self, batch: Batch, directions: Tensor) -> Tensor:
        return batch.shared_scores(torch.nn.functional.pad(directions, (0, int(self.intercept))))

    def _sums(self, batch: Batch, weights: Tensor) -> Tensor:
        return batch.pull_back(weights, pooled=True)[0, :, : self.features]


def _grams(weights: Tensor, coordinates: Tensor) -> Tensor:
    """``(classes, rank, rank)``: the Gram matrix of the rows' ``coordinates`` under each column of ``weights``."""
    roots, count = weights.T.sqrt().contiguous(), max(1, IN_CACHE // max(1, coordinates.numel()))
    return torch.cat([gram(some[:, :, None] * coordinates) for some in roots.split(count)])

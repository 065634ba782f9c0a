"""The value and the derivatives of a linear model's loss, each from a pass over batches of rows."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdual.objectives.base import Operator
from torchdual.objectives.linear.cache import Cache, NoCache
from torchdual.objectives.linear.loss import Loss
from torchdual.objectives.linear.measures import MEASURES, diagonals
from torchdual.objectives.row_objective import RowObjective
from torchdual.rows.batches import Batch
from torchdual.rows.matrix import DesignMatrix

BATCH = 2**20
"""Entries in the largest temporary when many points or vectors are evaluated together."""
QUICK_FROM = 1e7
"""Rows times parameters, beyond which a Hessian takes long enough to be worth forming in float32."""


class LinearPasses(RowObjective):
    """What a ``LinearObjective`` computes, once it has laid out its rows."""

    rows: DesignMatrix
    outputs: int
    loss: Loss
    targets: Tensor
    offsets: Tensor | None
    column_means: Tensor
    column_squares: Tensor
    cache: Cache = NoCache()

    def moves(self, v: Tensor, batch: Batch | None = None) -> Tensor:
        """``(slots, outputs)``: how each row's scores change with its agent's row of ``v``, or with one ``(dim,)``.

        Here and below, a ``batch`` narrows the rows to its own.
        """
        if batch is None:
            return self.rows.by_slot(lambda batch: self.moves(v, batch))
        if v.ndim == 1 or (len(v) > 1 and not v.stride(0)):
            return batch.shared_scores((v if v.ndim == 1 else v[0]).view(self.outputs, -1))
        return batch.scores(v[batch.span.agents].reshape(batch.span.n_agents, self.outputs, -1))

    def scores(self, x: Tensor, batch: Batch | None = None) -> Tensor:
        """``(slots, outputs)``: every row under its agent's model, or under one ``(dim,)``."""
        moves, slots = self.moves(x, batch), slice(None) if batch is None else batch.span.slots
        return moves if self.offsets is None else moves + self.offsets[slots]

    def at(self, x: Tensor, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """The scores, targets and weights of a batch's rows."""
        return self.scores(x, batch), self.targets[batch.span.slots], self.row_weights[batch.span.slots]

    def _shared_moves(self, points: Tensor, batch: Batch) -> Tensor:
        """``(slots, len(points), outputs)``: ``moves`` for each of ``points``."""
        return batch.shared_scores(points.reshape(-1, self.rows.width)).unflatten(1, (len(points), -1))

    def pull_back(self, slopes: Tensor) -> Tensor:
        """The gradients of the weighted loss, given its slopes in the scores."""
        return self.rows.pull_back(slopes * self.row_weights).reshape(self.n_agents, -1)

    def _sent_at(self, x: Tensor, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """``at``, with the scores at which the curvature that a method sends is taken."""
        scores, targets, weights = self.at(x, batch)
        return torch.zeros_like(scores) if self.hides_hessian else scores, targets, weights

    def _measure(self, x: Tensor, *kinds: str) -> list[Tensor]:
        """Some ``MEASURES`` of the loss alone, from one pass over the rows. They must not be written to."""
        places = {kind: None if self.quadratic and kind == "total_hessian" else x for kind in kinds}
        known = {kind: self.cache.get(kind, place) for kind, place in places.items()}

        def work(batch: Batch) -> list[Tensor]:
            rows = self.at(x, batch)
            return [MEASURES[kind](self.loss, batch, *rows) for kind in missing]

        if missing := [kind for kind in kinds if known[kind] is None]:
            totals = self.rows.add_up(work, [kind.startswith("total") for kind in missing])
            for kind, total in zip(missing, totals, strict=True):
                known[kind] = total
                if kind != "hessian":  # they are large, and get the penalty's part in place
                    self.cache.keep(kind, places[kind], total)
        return list(known.values())

    def _with_ridge(self, x: Tensor, *kinds: str) -> Any:
        """The same with the penalty's part added."""
        results = []
        for kind, part in zip(kinds, self._measure(x, *kinds), strict=True):
            if kind == "value":
                part = part + self._ridge(x if x.stride(0) else x[:1])
            elif kind == "gradient":
                part = (part if isinstance(self.cache, NoCache) else part.clone()).addcmul_(self.l2_weights, x)
            elif kind == "total_gradient":
                part = torch.addcmul(part[0], self.l2_weights, x[0], value=self.n_agents)
            elif kind == "hessian":
                part.diagonal(dim1=1, dim2=2).add_(self.l2_weights)
            else:
                part = part[0].clone()
                part.diagonal().add_(self.l2_weights, alpha=self.n_agents)
            results.append(part)
        return tuple(results)

    def value(self, x: Tensor) -> Tensor:
        return self._with_ridge(x, "value")[0]

    def gradient(self, x: Tensor) -> Tensor:
        return self._with_ridge(x, "gradient")[0]

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._with_ridge(x, "value", "gradient")

    def hessian_diagonal(self, x: Tensor) -> Tensor:
        return self.rows.total(lambda batch: diagonals(self.loss, batch, *self._sent_at(x, batch))) + self.l2_weights

    def total_hessian_diagonal(self, point: Tensor) -> Tensor:
        total = self.rows.total(lambda batch: diagonals(self.loss, batch, *self._sent_at(point, batch), True), True)
        return total[0].add(self.l2_weights, alpha=self.n_agents)

    def hessian(self, x: Tensor) -> Tensor:
        return self._with_ridge(x, "hessian")[0]

    def total_hessian(self, x: Tensor) -> Tensor:
        return self._with_ridge(x, "total_hessian")[0]

    def derivatives(self, x: Tensor, pooled: bool) -> tuple[Tensor, Tensor, Tensor]:
        kind = "total_hessian" if pooled else "hessian"
        if self._overrides("value_and_gradient", kind):
            return super().derivatives(x, pooled)
        return self._with_ridge(x, "value", "gradient", kind)

    def total_derivatives(self, point: Tensor, with_hessian: bool = False) -> tuple[Tensor, ...]:
        if self._overrides("value_and_gradient", "total_hessian"):
            return super().total_derivatives(point, with_hessian)
        x = point.expand(self.n_agents, -1)
        values, *others = self._with_ridge(x, "value", "total_gradient", *["total_hessian"] * with_hessian)
        return values.sum(), *others

    def has_quick_hessian(self) -> bool:
        if self.quadratic or self.total_rows * self.dim <= QUICK_FROM:
            return False
        squares = self.column_squares[self.column_squares > 0]
        return bool((squares.log10().abs() < 16).all())  # or products might leave the range of float32

    def quick_derivatives(self, point: Tensor) -> tuple[Tensor, ...]:
        if self._overrides("value_and_gradient", "total_hessian"):
            return super().quick_derivatives(point)
        kinds = "value", "total_gradient", "total_quick_hessian"
        values, gradient, hessian = self._with_ridge(point.expand(self.n_agents, -1), *kinds)
        return values.sum(), gradient, hessian

    def _overrides(self, *methods: str) -> bool:
        """Whether a subclass has its own version of one of the ``methods``, which no shortcut may then pass over."""
        return any(getattr(type(self), name) is not vars(LinearPasses)[name] for name in methods)

    def totals_at(self, points: Tensor) -> Tensor:
        def work(batch: Batch) -> Tensor:
            slots, totals = batch.span.slots, []
            targets, offsets = self.targets[slots], 0 if self.offsets is None else self.offsets[slots, None]
            for some in points.split(max(1, BATCH // targets.numel())):
                scores = self._shared_moves(some, batch) + offsets
                losses = self.loss.value(scores.flatten(0, 1), targets[:, None].expand_as(scores).flatten(0, 1))
                totals.append(self.row_weights[slots, 0] @ losses.view_as(scores).sum(2))
            return torch.cat(totals)

        penalty = self._ridge(points) + (0 if self.l1_weights is None else points.abs() @ self.l1_weights)
        return self.rows.total(work, pooled=True) + self.n_agents * penalty

    def _curves(self, at: Callable[[Batch], tuple[Tensor, ...]]) -> dict[int, Operator]:
        """For each batch, by its first slot: the map from a move of the scores to the change in the slopes."""
        return dict(self.rows.map(lambda batch: (batch.span.slots.start, self.loss.curvature_operator(*at(batch)[:2]))))

    def hessian_operator(self, x: Tensor) -> Operator:
        curves = self._curves(partial(self.at, x))

        def work(v: Tensor, batch: Batch) -> Tensor:
            slots = batch.span.slots
            return batch.pull_back(curves[slots.start](self.moves(v, batch)) * self.row_weights[slots]).flatten(1)

        return lambda v: self.rows.total(partial(work, v)).addcmul_(self.l2_weights, v)

    def hessian_products(self, x: Tensor, vectors: Tensor) -> Iterator[Tensor]:
        curves = self._curves(partial(self._sent_at, x))

        def work(some: Tensor, batch: Batch) -> Tensor:
            slots = batch.span.slots
            slopes = curves[slots.start](self._shared_moves(some, batch).transpose(0, 1)).mul_(self.row_weights[slots])
            return batch.pull_back(slopes.transpose(0, 1).flatten(1)).reshape(batch.span.n_agents, len(some), -1)

        for some in vectors.split(max(1, BATCH // max(self.targets.numel() // len(curves), x.numel()))):
            yield self.rows.total(partial(work, some)).addcmul_(self.l2_weights, some)

    def curves_down(self, x: Tensor) -> Tensor:
        def work(batch: Batch) -> Tensor:
            scores, targets, weights = self.at(x, batch)
            slack = torch.finfo(x.dtype).eps ** 0.5 * weights
            return batch.span.total((self.loss.curvature(scores, targets) * weights < -slack).to(x))

        return self.rows.total(work) > 0

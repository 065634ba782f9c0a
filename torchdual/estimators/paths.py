"""Fit every fold along paths of penalties, all in the same messages, and pool their scores."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdual.errors import InputError
from torchdual.estimators.base import DualEstimator
from torchdual.estimators.folds import Fold
from torchdual.estimators.inputs import Training
from torchdual.estimators.metrics import Case, Metric
from torchdual.network import Network, Sites, Traffic
from torchdual.network.dialogue import named
from torchdual.network.lanes import side_by_side
from torchdual.optim import DecentralizedOptimizer
from torchdual.training import Status, fit

MOST_PIECES, PIECE = 4, 5
"""A path is cut into pieces of about five penalties that run at once. Each saves rounds, and costs a cold start."""

Penalties = Callable[[float], dict[str, float]]
"""From the weight of the training rows to ``l1`` and ``l2``."""


class Search(NamedTuple):
    scores: np.ndarray
    """``(folds, paths, penalties)``."""
    models: Tensor
    """``(paths, penalties, dim)``: the mean over the folds."""


class FoldedRows:
    """How an objective that is a sum over rows is fitted to some of them, and scored on others.

    All arrays here hold this site's rows agent by agent, as the objective does.
    """

    def __init__(self, whole: Any, rows: Training) -> None:
        self.whole, self.order = whole, np.argsort(rows.assignment.owners, kind="stable")
        self.y, self.weights = rows.y[self.order], rows.weights[self.order]

    def _factors(self, training: np.ndarray) -> Tensor:
        return self.whole.rows.blocks.pad(training[:, None].astype(float)).to(self.whole.row_weights)

    def totals(self, training: np.ndarray) -> Tensor:
        """This site's parts of what ``objective`` needs. The first is the ``training`` rows' share of all weight."""
        return (self.whole.row_weights * self._factors(training)).sum()[None]

    def objective(self, training: np.ndarray, totals: list[float], sites: Sites) -> Any:
        """The objective of the ``training`` rows."""
        return self.whole.reweighted(self._factors(training) / totals[0], sites)

    def cases(self, training: np.ndarray, scored: np.ndarray, points: Tensor) -> Iterator[Any]:
        """For each of the models ``points``, what the metric tallies."""
        whole, own = self.whole, np.flatnonzero(scored)
        slots, is_class = whole.rows.blocks.slots[own], hasattr(whole, "classes")
        targets = np.searchsorted(whole.classes, self.y[own]) if is_class else whole.targets[slots].cpu().numpy()
        for point in points:
            yield whole.scores(point).cpu().numpy()[slots], targets, self.weights[own] * scored[own]


def search(
    model: DualEstimator,
    optimizer: DecentralizedOptimizer,
    network: Network,
    rows: FoldedRows,
    folds: list[Fold],
    paths: list[list[Penalties]],
    metric: Metric,
) -> Search:
    """Adds all that it sends to the totals of ``network``. The optimizer's objective has all the rows. Collective."""
    whole: Any = optimizer.working
    folds = [(training[rows.order], scored[rows.order]) for training, scored in folds]
    totals = network.pool(torch.stack([rows.totals(training) for training, _ in folds]), name="folds:totals").tolist()
    shares = [own[0] for own in totals]
    if not all(shares):
        raise InputError(
            f"fold {shares.index(0)} has no row to train on, of {whole.total_rows} sample(s): use fewer folds"
        )
    models = whole.models.new_zeros(len(folds), len(paths), len(paths[0]), whole.dim)

    def follow(fold: int, path: int, places: list[int], sites: Sites) -> Traffic:
        objective = rows.objective(folds[fold][0], totals[fold], sites)
        own: Any = None
        for place in places:
            penalties = paths[path][place](shares[fold] * whole.total_weight)
            objective.l1, objective.l2 = penalties.get("l1", 0.0), penalties.get("l2", 0.0)
            own = own or model._optimizer(objective, optimizer.graph)
            own.spares_work = True  # the folds share their rounds, but not their work
            limits = model._limits()  # they are for each fit, and the optimizer's counts run on
            for name, spent in (("max_rounds", own.traffic.rounds), ("max_steps", own.steps)):
                limits[name] = limits[name] and limits[name] + spent
            if (result := fit(own, **limits, progress=False)).status == Status.INTERRUPTED:
                raise KeyboardInterrupt
            models[fold, path, place] = result.model
        return own.traffic

    jobs = [
        functools.partial(follow, fold, number, piece)
        for fold in range(len(folds))
        for number, path in enumerate(paths)
        for piece in _pieces(path)
    ]
    network.count_side_by_side(side_by_side(network.sites, jobs))

    def cases() -> Iterator[Case]:
        for fold, fitted in zip(folds, models, strict=True):
            yield from rows.cases(*fold, fitted.flatten(0, 1))

    scores = network.count_sums(named("folds:", metric.pooled(cases))).reshape(models.shape[:3])
    return Search(scores, optimizer.coordinates.to_own(models.mean(0)))


def _pieces(path: list[Penalties]) -> list[list[int]]:
    """The places along ``path``, from the strongest penalty to the weakest, in a few runs."""
    order = np.argsort([-sum(penalties(1.0).values()) for penalties in path], kind="stable")
    count = min(MOST_PIECES, math.ceil(len(path) / PIECE))
    return [piece.tolist() for piece in np.array_split(order, count)]

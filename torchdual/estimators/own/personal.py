"""Choose the penalty of personal models by cross-validation within each agent's rows."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdual.estimators.base import DualEstimator
from torchdual.estimators.few_folds import guard_folds
from torchdual.estimators.folds import draw_folds
from torchdual.estimators.inputs import Agreement
from torchdual.network import Sites, Traffic
from torchdual.network.lanes import side_by_side
from torchdual.objectives.personal.weights import OwnWeights
from torchdual.optim import DecentralizedOptimizer
from torchdual.training import Status, fit

FOLDS = 5
SPACING, MOST_PENALTIES = 3.0, 20
"""The ratio of one penalty to the next, unless that would make too many. Held-out losses change little within it."""
SEARCH_TOL = 1e-6
"""Far below what tells the held-out losses of two penalties apart."""


def choose_strength(model: DualEstimator, optimizer: DecentralizedOptimizer, agreement: Agreement) -> float:
    """The ``strength`` with the least held-out loss, each row being scored by its own agent's model. Collective.

    All folds share their messages, and only the sum of their losses is pooled. The totals of ``optimizer`` count all.
    """
    whole: Any = optimizer.objective
    network, rows, shared = optimizer.network, agreement.rows, whole.shared
    folds = _shuffled_folds(agreement, hasattr(shared, "classes"))
    if network.sites.least_rows > 1:
        folds, hidden = network.count_sums(guard_folds(folds, rows, agreement.facts))
        shared = model._objective(agreement.facts.without(hidden)).to(whole.models.device) if hidden else shared
    order, origin = np.argsort(rows.assignment.owners, kind="stable"), shared.scores(shared.models.detach())
    curvature = network.pool(
        (shared.loss.curvature(origin, shared.targets) * shared.row_weights).mean(1).sum()[None],
        name="personal:curvature",
    )
    strengths = _strengths(shared, float(curvature))
    losses = whole.models.new_zeros(len(folds), len(strengths))

    def follow(fold: int, sites: Sites) -> Traffic:
        trained, scored = (shared.rows.blocks.pad(part[order, None].astype(float)).to(origin) for part in folds[fold])
        objective = OwnWeights(shared.reweighted(trained, sites), strengths[0])
        own, weights = model._optimizer(objective, optimizer.graph), shared.row_weights * scored
        for place, strength in enumerate(strengths):
            objective.strength, objective.revision = strength, objective.revision + 1
            if (result := fit(own, tol=max(model.tol, SEARCH_TOL), progress=False)).status == Status.INTERRUPTED:
                raise KeyboardInterrupt
            by_row = shared.loss.value(shared.scores(objective.own_models(result.model)), shared.targets)
            # Masks carry only finite numbers, and a loss beyond this bound loses anyway.
            losses[fold, place] = (by_row.nan_to_num(math.inf).clamp_max(1e30) * weights).sum()
        return own.traffic

    network.count_side_by_side(side_by_side(network.sites, [functools.partial(follow, k) for k in range(len(folds))]))
    return strengths[int(network.pool(losses.sum(0), name="personal:losses").argmin())]


def _shuffled_folds(agreement: Agreement, stratified: bool) -> Any:
    """The folds of ``cv=5`` on shuffled rows. In a sorted file, runs of rows would be unlike the rest of an agent's."""
    rows = agreement.rows
    order = np.random.default_rng(0).permutation(len(rows.y))
    assignment = rows.assignment._replace(owners=rows.assignment.owners[order])
    classes = agreement.facts.classes if stratified else None
    kinds = None if classes is None else classes.searchsorted(rows.y[order])
    folds = draw_folds(FOLDS, rows._replace(y=rows.y[order], assignment=assignment, owners_given=True), kinds)
    return [tuple(part[order.argsort()] for part in fold) for fold in folds]


def _strengths(shared: Any, curvature: float) -> list[float]:
    """From a penalty that leaves a typical agent the shared model, down to one that leaves it as if it were alone."""
    variances: Tensor = shared.column_squares - shared.column_means.square()
    spreads = torch.where(variances > 1e-10 * shared.column_squares, variances, shared.column_squares)
    unit = curvature / shared.total_agents
    most = 100 * unit * float(shared.column_squares.max()) or 1.0
    least = unit * min(spreads[spreads > 0].tolist(), default=1.0) / 1000
    return np.geomspace(most, least, min(MOST_PENALTIES, 1 + math.ceil(math.log(most / least, SPACING)))).tolist()

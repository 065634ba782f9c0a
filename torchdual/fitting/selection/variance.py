"""Estimate the variance of random site effects, with one sum for each of Newton's steps."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import cast

import torch
from torch import Tensor

from torchdual.errors import InputError
from torchdual.fitting.agreement import Agreement
from torchdual.fitting.options import Options
from torchdual.fitting.problem import Problem
from torchdual.fitting.selection.selection import Selection
from torchdual.fitting.selection.trials import search_optimizer
from torchdual.fitting.selection.variance_steps import Estimate, RootSteps
from torchdual.model.spec import ModelSpec
from torchdual.network import Network
from torchdual.network.wire import flatten, unflatten
from torchdual.objectives.personal.intercepts import SiteIntercepts
from torchdual.objectives.personal.objective import Tangent
from torchdual.training import Status
from torchdual.training.run import Run
from torchdual.training.search import Search

MOST_SUMS = 50
"""For one start. A search usually takes about ten."""


def estimate_variance(spec: ModelSpec, problem: Problem, agreement: Agreement, options: Options, run: Run) -> Selection:
    """Return the convex problem whose optimum is the estimate of the coefficients at the best variance. Collective."""
    optimizer = search_optimizer(problem)
    coordinates = optimizer.coordinates
    objective = cast(SiteIntercepts, optimizer.working)
    n_sites = objective.total_agents - objective.empty_agents
    if n_sites < 2 or (objective.quadratic and objective.total_weight <= n_sites):
        raise InputError(
            "the variance of random site effects needs rows at two sites or more, and more rows than sites"
        )
    assert spec.family.random_effects is not None
    criterion = spec.family.random_effects(objective)

    cold_point = objective.models.detach()[0].clone()
    starts = [Estimate.guess(cold_point, 1.0)]
    if problem.start is not None and options.warm_start:
        variance = options.warm_start.variance
        starts.insert(0, Estimate.guess(coordinates.to_working(problem.start), 1.0 if variance is None else variance))

    to_user = torch.autograd.functional.jacobian(coordinates.to_own, cold_point)
    steps = run.search_steps(optimizer)
    for start in starts:  # a warm start may lie so far off that the likelihood overflows
        root = RootSteps(criterion, to_user, agreement.left_out, step=cold_point)
        found = _descend(root, start, optimizer.network, steps)
        if found.is_found or run.has_fallen_short:
            break
    if math.isnan(found.criterion):
        raise InputError(
            "the variance of random site effects cannot be estimated, because the features fit the rows exactly "
            "or the likelihood overflows: use fewer features, or fixed site effects"
        )
    if not (found.is_found or run.has_fallen_short):
        run.fall_short(
            Status.STALLED,
            f"the variance of the site effects had not settled after {MOST_SUMS} sums. Use fixed site effects, a "
            "penalty, or fewer columns that nearly repeat others",
        )

    model = coordinates.to_own(found.point)
    slopes = coordinates.slopes_to_own(criterion.slopes(found.point, found.variance))
    at_variance = replace(
        problem,
        effects_strength=criterion.strength(found.variance),
        tangent=Tangent(slopes, model),
        start=model,
        is_warm=True,
    )
    search = Search(
        request={"site effects": "random"},
        chosen=("their penalty",),
        mean_loss=problem.mean_loss,
        traffic=optimizer.traffic,
        hparams={"site_sd": found.site_sd},
    )
    return Selection(at_variance, search, variance=found)


def _descend(root: RootSteps, estimate: Estimate, network: Network, steps: Iterator[int]) -> Estimate:
    for _ in islice(steps, MOST_SUMS):
        estimate = _take_sum(root, estimate, network)
        if estimate.is_found or math.isnan(estimate.criterion):
            break
    return estimate


def _take_sum(root: RootSteps, at: Estimate, network: Network) -> Estimate:
    message = root.criterion.part(at.point, at.variance)

    def decide(totals: Tensor) -> Tensor:
        return root.decide(unflatten(totals, message), at).pack()

    return Estimate.unpack(network.mix(flatten(message), decide, len(at.pack()), name="effects:criterion"))

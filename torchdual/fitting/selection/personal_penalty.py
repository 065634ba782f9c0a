"""Choose the penalty of personal models by cross-validation within each agent's rows."""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np
import torch

from torchdual.fitting.agreement import Agreement
from torchdual.fitting.options import Options
from torchdual.fitting.problem import Problem, build_mean_loss
from torchdual.fitting.selection.few_folds import guard_folds
from torchdual.fitting.selection.folds import Fold, draw_folds
from torchdual.fitting.selection.selection import Selection
from torchdual.fitting.selection.trials import follow_paths, search_optimizer
from torchdual.model.folding import Folding
from torchdual.model.spec import ModelSpec
from torchdual.network import Network, Sites
from torchdual.objectives.linear.objective import LinearObjective
from torchdual.objectives.personal.objective import with_deviations
from torchdual.training.run import Run
from torchdual.training.search import Search

FOLDS = 5
SPACING, MOST_PENALTIES = 3.0, 20
"""The ratio of one penalty to the next, unless that would make too many. Held-out losses change little within it."""
SEARCH_TOL = 1e-6
"""Far below what tells the held-out losses of two penalties apart."""
LARGEST_LOSS = 1e30
"""Masks carry only finite numbers, and a penalty with a loss beyond this loses anyway."""


def choose_personal_penalty(
    spec: ModelSpec, problem: Problem, agreement: Agreement, options: Options, run: Run
) -> Selection:
    """Return the problem at the penalty with the least held-out loss, each row scored by its agent's model. Collective.

    All folds share their messages, and only the sum of their losses is pooled.
    """
    optimizer = search_optimizer(problem)
    network = optimizer.network
    folds = _shuffled_folds(agreement)
    mean_loss = cast(LinearObjective, problem.mean_loss)
    if network.sites.least_rows > 1:
        folds, hidden = network.count_sums(guard_folds(folds, agreement))
        if hidden:
            mean_loss = cast(LinearObjective, build_mean_loss(spec, agreement.facts.without(hidden), options))
    order = agreement.order
    folding = Folding(mean_loss, agreement.facts, agreement.rows.weights[order])
    penalties = _strengths(mean_loss, network) / problem.penalty.personal_unit(problem.total_weight)

    def problems(fold: Fold, sites: Sites) -> Iterator[Problem]:
        # The rows keep their shares of the mean of all rows, so a penalty weighs as much against each as it will later.
        training_loss = mean_loss.reweighted(folding.by_slot(fold.training[order]), sites)
        start = problem.start
        for penalty in penalties.tolist():
            yield replace(problem, mean_loss=training_loss, personal_penalty=penalty, start=start)
            start = None

    found = follow_paths([functools.partial(problems, fold) for fold in folds], network, run, SEARCH_TOL)
    losses = mean_loss.models.new_zeros(len(penalties))
    for fold, trials in zip(folds, found, strict=True):
        weights = mean_loss.row_weights * folding.by_slot(fold.scored[order])
        for place, (model, deviations) in enumerate(trials):
            assert deviations is not None
            by_row = mean_loss.loss.value(mean_loss.scores(with_deviations(model, deviations)), mean_loss.targets)
            losses[place] += (by_row.nan_to_num(math.inf).clamp_max(LARGEST_LOSS) * weights).sum()
    best = float(penalties[int(network.pool(losses, name="personal:losses").argmin())])

    search = Search(
        request={"personal penalty": "auto"},
        chosen=("their penalty",),
        mean_loss=problem.mean_loss,
        traffic=optimizer.traffic,
        hparams={"personal_penalty": best},
    )
    return Selection(replace(problem, personal_penalty=best), search)


def _shuffled_folds(agreement: Agreement) -> list[Fold]:
    """Return folds of shuffled rows. In a sorted file, runs of rows would be unlike the rest of an agent's."""
    rows = agreement.rows
    shuffle = np.random.default_rng(0).permutation(len(rows))
    shuffled = replace(rows, y=rows.y[shuffle], agents=rows.agents[shuffle])  # a number of folds reads no features
    classes = agreement.facts.classes
    strata = None if classes is None else classes.searchsorted(shuffled.y)
    folds = draw_folds(FOLDS, replace(agreement, rows=shuffled, owners_given=True), strata)
    back = shuffle.argsort()
    return [Fold(fold.training[back], fold.scored[back]) for fold in folds]


def _strengths(mean_loss: LinearObjective, network: Network) -> np.ndarray:
    """Return weights from one that leaves a typical agent the shared model, down to one that leaves it as if alone."""
    first_scores = mean_loss.scores(mean_loss.models.detach())
    curvatures = mean_loss.loss.curvature(first_scores, mean_loss.targets) * mean_loss.row_weights
    curvature = float(network.pool(curvatures.mean(1).sum()[None], name="personal:curvature"))
    per_agent = curvature / mean_loss.total_agents

    squares = mean_loss.column_squares
    variances = squares - mean_loss.column_means.square()
    spreads = torch.where(variances > 1e-10 * squares, variances, squares)
    most = 100 * per_agent * float(squares.max()) or 1.0
    least = per_agent * min(spreads[spreads > 0].tolist(), default=1.0) / 1000
    count = min(MOST_PENALTIES, 1 + math.ceil(math.log(most / least, SPACING)))
    return np.geomspace(most, least, count)

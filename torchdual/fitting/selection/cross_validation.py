"""Choose the penalty with the best mean score over some folds, each score pooled over all sites."""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchdual.errors import InputError
from torchdual.fitting.agreement import Agreement
from torchdual.fitting.options import Options
from torchdual.fitting.problem import Problem, build_mean_loss, shared_part
from torchdual.fitting.selection.few_folds import guard_folds
from torchdual.fitting.selection.folds import Fold, draw_folds
from torchdual.fitting.selection.selection import Choice, Selection
from torchdual.fitting.selection.trials import Trial, follow_paths, search_optimizer
from torchdual.fitting.site_effects import CERTAIN, typical_effects
from torchdual.model.folding import Folding
from torchdual.model.metrics import Case, Metric
from torchdual.model.penalty import PenaltyGrid
from torchdual.model.spec import ModelSpec
from torchdual.network import Network, Sites
from torchdual.network.dialogue import named
from torchdual.objectives.personal.objective import with_deviations
from torchdual.optim import DecentralizedOptimizer
from torchdual.training.run import Run
from torchdual.training.search import Search

MOST_PIECES, PIECE = 4, 5
"""A path is cut into pieces of about five penalties that run at once. Each saves rounds, and costs a cold start."""

Trials = dict[tuple[int, int, int], Trial]
"""The fits by their fold, their L1 ratio and their place along its path."""


def choose_penalty(spec: ModelSpec, problem: Problem, agreement: Agreement, options: Options, run: Run) -> Selection:
    """Fit every fold at every penalty, and return the problem of all rows at the best. Collective."""
    grid = spec.penalty
    assert isinstance(grid, PenaltyGrid)
    facts = agreement.facts
    metric = spec.family.metric(grid.scoring, agreement.sites)
    strata = spec.family.fold_strata(agreement.rows.y, facts.classes)
    folds = draw_folds(grid.folds, agreement, strata, options.groups)
    searched = problem
    if agreement.sites.least_rows > 1 and not isinstance(grid.folds, str):
        ((folds, hidden),) = agreement.sites.settle(guard_folds(folds, agreement))
        if hidden:
            facts = facts.without(hidden)
            searched = replace(problem, mean_loss=build_mean_loss(spec, facts, options))
    order = agreement.order
    folds = [Fold(fold.training[order], fold.scored[order]) for fold in folds]

    # The folds are fitted in the centred coordinates of all rows, which spares each the sums that find its own.
    optimizer = search_optimizer(searched)
    network = optimizer.network
    if grid.is_relative:
        grid = replace(grid, values=_greatest_pull(optimizer) * grid.values, is_relative=False)
    shape = (len(folds), *grid.values.shape, problem.mean_loss.dim)
    starts = _warm_starts(problem, options, shape)
    if starts is not None:
        starts = optimizer.coordinates.to_working(starts)
    folding = spec.family.folding(shared_part(optimizer.working), facts, agreement.rows.weights[order], grid.scoring)
    trials = _fit_folds(searched, grid, folding, folds, starts, network, run)
    if spec.site_effects:
        trials = _with_an_effect_for_every_agent(trials, folding, folds, network)
    scores = _score(trials, folding, folds, metric, network).reshape(shape[:-1])

    means = _mean_scores(scores, grid.scoring)
    path, place = map(int, np.unravel_index(means.argmax(), means.shape))
    models = optimizer.coordinates.to_own(torch.stack([trial.model for trial in trials.values()])).view(shape)
    choice = Choice(grid.at(path, place), grid, scores, models.cpu().numpy(), float(means[path, place]))
    chosen = replace(problem, penalty=choice.penalty, start=models[:, path, place].mean(0), is_warm=True)
    search = Search(
        request=_request(spec, len(folds)),
        chosen=("l2", "l1", "their penalty"),
        mean_loss=problem.mean_loss,
        traffic=optimizer.traffic,
        curves=_curves(grid, means),
        hparams=choice.penalty.arguments(),
    )
    return Selection(chosen, search, choice=choice)


def _greatest_pull(optimizer: DecentralizedOptimizer) -> float:
    """Return the least weight of an L1 penalty that keeps every coefficient at zero, where it starts. One sum."""
    objective = optimizer.working
    shared = shared_part(objective)
    gradients = objective.gradient(objective.models.detach())
    pull = optimizer.network.sum(gradients, name="folds:gradient at start").view(shared.outputs, -1)
    if shared.intercept:  # as it is once the intercept is fitted
        pull = (pull - pull[:, -1:] * shared.column_means)[:, :-1]
    return max(float(pull.abs().max()), 1e-15)


def _warm_starts(problem: Problem, options: Options, shape: tuple[int, ...]) -> Tensor | None:
    """Return the models of an earlier search, if it had as many folds and penalties as this one."""
    if problem.start is None or options.warm_start is None:
        return None
    earlier = options.warm_start.fold_models
    if earlier is None or earlier.shape != shape:
        return None
    return torch.tensor(earlier).to(problem.start)


def _fit_folds(
    problem: Problem,
    grid: PenaltyGrid,
    folding: Folding,
    folds: list[Fold],
    starts: Tensor | None,
    network: Network,
    run: Run,
) -> Trials:
    parts = torch.stack([folding.totals(fold.training) for fold in folds])
    totals = network.pool(parts, name="folds:totals").tolist()
    shares = [share for share, *_ in totals]
    if not all(shares):
        n_rows = problem.mean_loss.total_rows
        raise InputError(f"fold {shares.index(0)} has no row to train on, of {n_rows} sample(s): use fewer folds")

    def problems(fold: int, path: int, places: list[int], sites: Sites) -> Iterator[Problem]:
        mean_loss = folding.training_loss(folds[fold].training, totals[fold], sites)
        total_weight = shares[fold] * problem.total_weight
        for place in places:
            yield replace(
                problem,
                mean_loss=mean_loss,
                total_weight=total_weight,
                penalty=grid.at(path, place),
                start=None if starts is None else starts[fold, path, place],
                is_warm=starts is not None,
            )

    pieces = [
        (fold, path, places)
        for fold in range(len(folds))
        for path in range(len(grid.l1_ratios))
        for places in _pieces(grid, path)
    ]
    found = follow_paths([functools.partial(problems, *piece) for piece in pieces], network, run)
    trials = {}
    for (fold, path, places), along_piece in zip(pieces, found, strict=True):
        for place, trial in zip(places, along_piece, strict=True):
            trials[fold, path, place] = trial
    return dict(sorted(trials.items()))


def _pieces(grid: PenaltyGrid, path: int) -> list[list[int]]:
    """Return the places along a path, from the strongest penalty to the weakest, in a few pieces."""
    weights = [grid.at(path, place).weight(1.0) for place in range(grid.values.shape[1])]
    order = np.argsort(-np.array(weights), kind="stable")
    count = min(MOST_PIECES, math.ceil(len(order) / PIECE))
    return [piece.tolist() for piece in np.array_split(order, count)]


def _with_an_effect_for_every_agent(trials: Trials, folding: Folding, folds: list[Fold], network: Network) -> Trials:
    """Give each agent the effect with which ``predict`` would score its rows, also if the fold trained on none."""
    blocks = folding.mean_loss.rows.blocks
    fold_sizes = [blocks.total(folding.mean_loss.row_weights * folding.by_slot(fold.training)) for fold in folds]
    sizes = torch.stack([fold_sizes[fold] for fold, _, _ in trials])
    effects = torch.stack([trial.deviations[:, 0] for trial in trials.values() if trial.deviations is not None])
    typical, _ = typical_effects(effects, sizes, network)
    typical = typical.nan_to_num(0.0)[:, None]
    from_typical = torch.where(sizes > 0, effects - typical, 0.0)
    effects = typical + from_typical.nan_to_num(posinf=CERTAIN, neginf=-CERTAIN)
    return {key: Trial(trials[key].model, row[:, None]) for key, row in zip(trials, effects, strict=True)}


def _score(trials: Trials, folding: Folding, folds: list[Fold], metric: Metric, network: Network) -> np.ndarray:
    """Return each trial's score on the rows that its fold has held out at all sites."""

    def models(fold: int) -> Iterator[Tensor]:
        for (trained_on, _, _), (model, deviations) in trials.items():
            if trained_on == fold:
                yield model if deviations is None else with_deviations(model, deviations)

    def cases() -> Iterator[Case]:
        for number, fold in enumerate(folds):
            yield from folding.cases(fold.training, fold.scored, models(number))

    return network.count_sums(named("folds:", metric.pooled(cases)))


def _mean_scores(scores: np.ndarray, scoring: str) -> np.ndarray:
    """Return the means over the folds that have a score at all."""
    scored = scores[~np.isnan(scores).all((1, 2))]
    if not len(scored):
        raise InputError(f"no fold has enough samples for a score of {scoring}: use fewer folds, or another scoring")
    return np.nan_to_num(scored.sum(0) / len(scored), nan=-np.inf)


def _request(spec: ModelSpec, n_folds: int) -> dict[str, object]:
    grid = spec.penalty
    assert isinstance(grid, PenaltyGrid)
    return {
        "penalties": grid.values,
        "L1 ratios": list(grid.l1_ratios),
        "folds": n_folds,
        "scoring": grid.scoring,
        "personal penalty": spec.personal_penalty,
    }


def _curves(grid: PenaltyGrid, means: np.ndarray) -> dict[str, list[float]]:
    curves = {}
    for ratio, penalties, scores in zip(grid.l1_ratios, grid.values, means, strict=True):
        suffix = f"/l1_ratio={ratio:g}" if len(grid.l1_ratios) > 1 else ""
        curves[f"cross_validation/{grid.scoring}{suffix}"] = scores.tolist()
        curves[f"cross_validation/penalty{suffix}"] = penalties.tolist()
    return curves

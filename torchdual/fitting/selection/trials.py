"""The fits that a search tries: sequences of problems, several at once in the same messages."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from torchdual.fitting.problem import Problem
from torchdual.network import Network, Sites, Traffic
from torchdual.network.lanes import side_by_side
from torchdual.objectives.personal.objective import PersonalParameters
from torchdual.objectives.row_objective import RowObjective
from torchdual.optim import DecentralizedOptimizer
from torchdual.training.run import Run

Path = Callable[[Sites], Iterable[Problem]]
"""Gives problems of the same rows whose optima lie close to each other, and which talk through these sites."""


class Trial(NamedTuple):
    """One fit's shared ``model``, and the agents' ``deviations`` from it if they have personal parameters."""

    model: Tensor
    deviations: Tensor | None


def search_optimizer(problem: Problem) -> DecentralizedOptimizer:
    """Return an optimizer that takes no step. A search counts on its network, and works in its centred coordinates."""
    cold = replace(problem, mean_loss=_uncounted(problem.mean_loss), start=None)
    return cold.optimizer()


def _uncounted(mean_loss: RowObjective) -> RowObjective:
    """The totals that the sites have agreed on are counted once, by the last fit."""
    twin = mean_loss.with_penalty(l2=0.0, l1=0.0)
    twin.pooled_floats = 0
    return twin


def follow_paths(paths: Sequence[Path], network: Network, run: Run, least_tol: float = 0.0) -> list[list[Trial]]:
    """Solve every problem of every path, and count all on ``network``. Collective.

    A problem without a start of its own starts where the one before it has ended.
    """

    def follow(path: Path, sites: Sites) -> tuple[list[Trial], Traffic]:
        trials = []
        traffic = Traffic()
        previous = None
        for problem in path(sites):
            problem = replace(problem, mean_loss=_uncounted(problem.mean_loss))
            # The paths share their rounds, but not their work.
            optimizer = problem.optimizer(after=previous, spares_work=True)
            objective = optimizer.objective
            model = run.try_out(optimizer, least_tol).model
            deviations = objective.deviations(model) if isinstance(objective, PersonalParameters) else None
            trials.append(Trial(model, deviations))
            traffic.add(optimizer.traffic)
            previous = objective
        return trials, traffic

    outcomes = side_by_side(network.sites, [functools.partial(follow, path) for path in paths])
    network.count_side_by_side([traffic for _, traffic in outcomes])
    return [trials for trials, _ in outcomes]

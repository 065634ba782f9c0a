"""How a model is to be fitted, as opposed to which model it is."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike

from torchdual.graph import Graph
from torchdual.network import Faults
from torchdual.objectives import Objective
from torchdual.optim import SOLVERS, Oracle
from torchdual.optim.weighted import WeightedOptimizer
from torchdual.training.options import RunOptions


@dataclass(frozen=True, kw_only=True)
class Solver:
    """The optimizer that solves every problem of a fit. ``DualEstimator`` describes the fields."""

    name: str = "fgm"
    mixing: str = "auto"
    oracle: str | Oracle = "auto"
    faults: Faults | None = None
    compression: bool | int | None = None
    share_hessians: bool = True

    def build(self, objective: Objective, graph: Graph) -> WeightedOptimizer:
        return SOLVERS[self.name](
            objective,
            graph,
            mixing=self.mixing,
            oracle=self.oracle,
            faults=self.faults,
            compression=self.compression,
            share_hessians=self.share_hessians,
        )


class WarmStart(NamedTuple):
    """An earlier fit's outcome.

    Attributes:
        model: ``(outputs, width)``, each row with its intercept last if there is one.
        variance: that of its random site effects over the dispersion, if it had any.
        fold_models: ``(folds, L1 ratios, penalties, dim)``, the models that its cross-validation found.
    """

    model: np.ndarray
    variance: float | None = None
    fold_models: np.ndarray | None = None

    def numbers(self) -> np.ndarray:
        """Return all of it as one vector, by which sites find out whether they start alike."""
        return np.concatenate([np.ravel(part) for part in self if part is not None])


@dataclass(frozen=True, kw_only=True)
class Options:
    """All of a fit but its model and its rows. ``DualEstimator`` describes the fields that it has too.

    Attributes:
        run: the budget, the log and the checkpoints.
        groups: the label of each of this site's rows that a splitter keeps together in its folds.
        device: where to compute, if not on the CPU.
        settings: what all sites must have been given alike, in the user's terms.
        feature_names: what messages call the features, if not x0, x1 and so on.
        agent_names: what messages call the agents, if not by their labels.
    """

    graph: Any = "ring"
    n_agents: int | None = None
    random_state: int | np.random.RandomState | None = 0
    solver: Solver = field(default_factory=Solver)
    run: RunOptions = field(default_factory=RunOptions)
    warm_start: WarmStart | None = None
    gather_models: bool = True
    groups: ArrayLike | None = None
    device: torch.device | None = None
    settings: Mapping[str, object] = field(default_factory=dict)
    feature_names: Sequence[str] = ()
    agent_names: Mapping[Hashable, str] = field(default_factory=dict)

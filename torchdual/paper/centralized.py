"""Algorithms 1 and 2, which see the whole problem. They are the yardsticks of the distributed ones."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchdual.errors import InputError
from torchdual.graph import Graph
from torchdual.network import Network
from torchdual.objectives import Objective
from torchdual.optim.base import as_objective
from torchdual.optim.function_class import FunctionClass
from torchdual.optim.local.fast_gradient import ConstantSteps, fast_gradient


def _classify(objective: Objective, number: int, *needs: str) -> FunctionClass:
    if objective.n_agents < objective.total_agents:
        raise InputError(f"Algorithm {number} is centralized: it needs all agents in one process")
    kind = FunctionClass.of(objective, Network(Graph.path(objective.n_agents)))
    kind.require(f"Algorithm {number}", *needs)
    return kind


@torch.no_grad()
def fgm(objective: Any) -> Iterator[Tensor]:
    """Algorithm 1: the endless iterates ``x₁, x₂, …`` of Nesterov's constant step scheme on ``Σᵢ fᵢ``, from 0.

    ``μ`` and ``L`` are the sums of the agents' constants, and ``μ`` may be 0.

    Examples:
        >>> import torchdual as td
        >>> shards = [([[1.0]], [2.0]), ([[1.0]], [4.0]), ([[1.0]], [9.0])]
        >>> next(fgm(td.LeastSquares(shards, intercept=False))).round(decimals=6).tolist()
        [5.0]
    """
    local = as_objective(objective)
    _classify(local, 1, "smooth")
    mu, L = float(local.strong_convexity().sum()), float(local.smoothness().sum()) or 1.0
    start = torch.zeros_like(local.models[0])

    def gradient(x: Tensor) -> Tensor:
        return local.gradient(x.expand_as(local.models)).sum(0)

    return fast_gradient(start, ConstantSteps(gradient, L, mu))


@torch.no_grad()
def constrained_fgm(objective: Any, A: Any) -> Iterator[tuple[Tensor, Tensor]]:
    """Algorithm 2: minimize ``Σᵢ fᵢ(xᵢ)`` subject to ``Ax = 0`` by the fast gradient method on the dual, from 0.

    Args:
        objective: strongly convex, with a closed-form conjugate. If it is not smooth, ``q`` is 0.
        A: a dense or SciPy matrix with a column for each entry of the flattened ``objective.models``.

    Returns:
        The endless pairs ``x*(Aᵀyₖ), yₖ``. By Lemma 4.1 each ``x`` is an ``(⟨y, Ax⟩, ‖Ax‖)``-solution.

    Examples:
        >>> from itertools import islice
        >>> import torchdual as td
        >>> die = td.paper.EntropyLinearProgram([1, 1, 1, 1, 1, 1])
        >>> mean_is_four_and_a_half = [[face - 4.5 for face in range(1, 7)]]
        >>> x, y = next(islice(constrained_fgm(die, mean_is_four_and_a_half), 200, None))
        >>> x.round(decimals=3).tolist()
        [[0.054, 0.079, 0.114, 0.165, 0.24, 0.347]]
    """
    local = as_objective(objective)
    kind, models = _classify(local, 2, "conjugate", "strongly convex"), local.models
    A = A.toarray() if sp.issparse(A) else A
    A = (A if isinstance(A, Tensor) else torch.from_numpy(np.array(A, dtype=float))).detach().to(models)
    if A.ndim != 2 or A.shape[1] != models.numel():
        raise InputError(f"A must be a matrix of {models.numel()} columns, not of the shape {tuple(A.shape)}")
    if not (A.isfinite().all() and A.any()):
        raise InputError("A must be finite, and not all zero")
    singular = torch.linalg.svdvals(A)
    squares = singular[singular > max(A.shape) * torch.finfo(A.dtype).eps * singular[0]].square()
    dual_L, dual_mu = float(squares[0]) / kind.strong_convexity, float(squares[-1]) / kind.smoothness
    maximize = local.maximizer()

    def respond(y: Tensor) -> Tensor:
        return maximize((y @ A).view_as(models))

    def dual_gradient(y: Tensor) -> Tensor:
        return A @ respond(y).flatten()

    iterates = fast_gradient(A.new_zeros(len(A)), ConstantSteps(dual_gradient, dual_L, dual_mu))
    return ((respond(y), y) for y in iterates)

"""Lemma 4.1: how good the present multipliers are, without knowing the optimum."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdual.errors import InputError
from torchdual.optim.local.known_constants import InnerFGM
from torchdual.paper.printed import PrintedFGM


class Accuracy(NamedTuple):
    """``models`` is an ``(eps, infeasibility)``-solution: ``Σ fᵢ(xᵢ) − F* ≤ eps`` and ``‖√W x‖ = infeasibility``.

    ``eps`` can be negative, because agents who disagree can do better than the optimum.
    """

    eps: float
    infeasibility: float
    models: Tensor


@torch.no_grad()
def certificate(optimizer: PrintedFGM) -> Accuracy:
    """Bound the accuracy of ``x = x*(z)`` at any moment of a printed algorithm's run.

    The lemma's bound is ``⟨z, x⟩``. To it are added what a primal regularizer may cost, and what an inner loop may
    have left unsolved. The call of the oracle, one product with ``W`` and two reductions are counted.

    Examples:
        >>> import torchdual as td
        >>> shards = [([[1.0]], [2.0]), ([[1.0]], [4.0]), ([[1.0]], [9.0])]
        >>> optimizer = td.paper.algorithm(3, td.LeastSquares(shards, intercept=False), "path")
        >>> for _ in range(30):
        ...     optimizer.step()
        >>> accuracy = certificate(optimizer)
        >>> accuracy.eps < 1e-6, accuracy.infeasibility < 1e-6
        (True, True)
    """
    if not isinstance(optimizer, PrintedFGM):
        raise InputError(f"certificate takes an optimizer from td.paper.algorithm, not a {type(optimizer).__name__}")
    if (z := optimizer.duals) is None:
        raise InputError("there are no multipliers to certify before the first step")
    scheme, network, line = optimizer.method, optimizer.network, optimizer.method.listing
    x, shift = (
        scheme.oracle(optimizer.problem, optimizer.memory, z),
        optimizer.objective.per_agent(scheme.oracle.shift)[:, None],
    )
    offsets = x - network.mean(x, name="paper:mean model")  # both products below would otherwise cancel
    pull = scheme.gossip(offsets)
    excess = z * offsets - shift / 2 * x.square()
    if isinstance(scheme.oracle, InnerFGM):
        residual = optimizer.local_gradient(x) + shift * x + line.augmentation * pull - z
        excess += residual.square() / (2 * line.strong_convexity)
    eps, disagreement = network.sum(
        torch.stack([excess.sum(1), (offsets * pull).sum(1)], 1), name="paper:accuracy"
    ).tolist()
    bias = scheme.plan.eps / 2 if line.primal_regularizer else 0.0  # the regularizer at the optimum, at most
    return Accuracy(eps + bias, math.sqrt(max(0.0, disagreement)), x)

"""Matrices that agents can multiply by, talking to their neighbours alone."""

import math

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse import csgraph
from torch import Tensor, nn

from torchdual.graph import spectrum
from torchdual.network.network import Network
from torchdual.sparse import SparseMatrix


class Metropolis(nn.Module):
    """The Laplacian ``Λ`` with edge weights ``1/(1 + max(dᵢ, dⱼ))``, scaled so that its eigenvalues end at 1.

    ``I − cΛ`` is then a symmetric mixing matrix with eigenvalues from ``1 − c`` to 1. A product takes one round.
    """

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network, graph = network, network.graph
        links, degrees = graph.to_scipy().tocoo(), graph.degrees.numpy()
        links.data = 1 / (1 + np.maximum(degrees[links.row], degrees[links.col]))
        laplacian = sp.csr_array(csgraph.laplacian(links))
        if graph.n_edges:
            laplacian = laplacian / spectrum.largest(laplacian)
        own = laplacian[network.agents.start : network.agents.stop]
        self.rows = SparseMatrix(own[:, network.halo.numpy()].sorted_indices())

    def forward(self, values: Tensor) -> Tensor:
        return self.rows @ self.network.exchange(values, name="gossip:baseline")


class Gossip:
    """The paper's ``W``: the graph's Laplacian, with the ends of its positive spectrum.

    Attributes:
        rounds: the rounds that one product takes.
    """

    rounds = 1

    def __init__(self, network: Network, lambda_min: float, lambda_max: float) -> None:
        self.network, self.lambda_min, self.lambda_max = network, lambda_min, lambda_max

    def __call__(self, values: Tensor) -> Tensor:
        return self.network.laplacian(values, name="gossip:models")


class ChebyshevGossip(Gossip):
    """A polynomial of degree ``⌊√χ⌋`` in the Laplacian, with the same kernel and a condition number of at most 4.

    It is ``I − T(c − W/h)/T(c)`` for the Chebyshev polynomial ``T``, where ``c − λ/h`` maps the Laplacian's positive
    spectrum onto ``[−1, 1]``.

    Reference:
        Scaman, Bach, Bubeck, Lee and Massoulié, *Optimal Algorithms for Smooth and Strongly Convex Distributed
        Optimization in Networks*.
    """

    def __init__(self, network: Network, lambda_min: float, lambda_max: float) -> None:
        self.middle = (lambda_max + lambda_min) / 2
        self.spread = (lambda_max - lambda_min) / (lambda_max + lambda_min)  # 1/c, which is 0 on a complete graph
        self.rounds = max(1, math.isqrt(int(lambda_max / lambda_min)))
        rate = (self.spread / (1 + math.sqrt(1 - self.spread**2))) ** self.rounds
        ripple = 2 * rate / (1 + rate**2)  # 1/T(c)
        super().__init__(network, 1 - ripple, 1 + ripple)

    def __call__(self, values: Tensor) -> Tensor:
        # The recurrence runs on the result itself. Subtracting from `values` at the end would cancel near consensus.
        previous, removed, weight = (
            torch.zeros_like(values),
            self.network.laplacian(values, name="gossip:models") / self.middle,
            2.0,
        )
        for _ in range(self.rounds - 1):
            weight = 1 / (1 - self.spread**2 * weight / 4)
            following = removed + self.network.laplacian(values - removed, name="gossip:models") / self.middle
            previous, removed = removed, torch.lerp(previous, following, weight)
        return removed

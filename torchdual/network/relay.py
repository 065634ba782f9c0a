"""Network-wide maxima, sums and the Laplacian's spectrum, found by neighbour exchange alone."""

import math

import numpy as np
import torch
from scipy.linalg import eigh_tridiagonal
from torch import Tensor

from torchdual.network.gate import UNNAMED
from torchdual.network.network import Network


class Relay(Network):
    """A view of ``network`` whose reductions are passed from neighbour to neighbour, and so count as rounds.

    Agents are taken to know their own numbers and how many they are. Setting up takes ``n_agents`` rounds and one
    maximum, in which they build a tree of shortest paths to agent 0 and learn its depth.

    Only exchanges are sent, so they pass the gate under the relay's name, whatever the reduction is called.
    """

    listeners: Tensor
    speakers: Tensor

    def __init__(self, network: Network) -> None:
        super().__init__(network.graph, network.sites, network.agents_per_site)
        self.traffic, self.meter, like = network.traffic, network.meter, network.degrees
        self.to(like)
        links = self.graph.to_scipy()[self.agents.start : self.agents.stop][:, self.halo.numpy()].nonzero()
        self.listeners, self.speakers = (torch.from_numpy(side).long().to(like.device) for side in links)
        numbers = self.halo.to(like)[:, None]
        self.is_root = numbers[: len(self.agents)] == 0

        self.diameter = self.graph.n_agents - 1  # all that is known so far
        height = torch.where(self.is_root, 0.0, -math.inf).to(like)
        for _ in range(self.diameter):
            height = torch.maximum(height, self._best(self.exchange(height, name="paper:relay")[self.speakers]) - 1)
        nearer = self.exchange(height, name="paper:relay")[self.speakers] > height[self.listeners]
        parents = self._best(torch.where(nearer, numbers[self.speakers], -1.0))
        self.from_child = self.exchange(parents, name="paper:relay")[self.speakers] == numbers[self.listeners]
        self.depth = int(self.max(-height))
        self.diameter = min(self.diameter, 2 * self.depth)

    def _best(self, heard: Tensor) -> Tensor:
        """For each own agent, the greatest of the rows on its links."""
        best = heard.new_full((len(self.agents), heard.shape[1]), -math.inf)
        return best.scatter_reduce_(0, self.listeners[:, None].expand_as(heard), heard, "amax")

    def _flood(self, values: Tensor, rounds: int) -> Tensor:
        for _ in range(rounds):
            values = torch.maximum(values, self._best(self.exchange(values, name="paper:relay")[self.speakers]))
        return values[0]

    def max(self, values: Tensor, *, name: str = UNNAMED) -> Tensor:
        """Max-consensus: each agent keeps the greatest number it has heard. Exact after ``diameter`` rounds."""
        return self._flood(values.flatten(1), self.diameter).reshape(values.shape[1:])

    def sum(self, values: Tensor, *, name: str = UNNAMED) -> Tensor:
        """Partial sums climb the tree, and the root's total floods back."""
        own = subtree = values.flatten(1)
        for _ in range(self.depth):
            heard = torch.where(self.from_child, self.exchange(subtree, name="paper:relay")[self.speakers], 0.0)
            subtree = own.index_add(0, self.listeners, heard)
        return self._flood(torch.where(self.is_root, subtree, -math.inf), self.depth).reshape(values.shape[1:])

    def spectrum(self, tolerance: float = 1e-3) -> tuple[float, float]:
        """``λ⁺min`` and ``λmax`` by the Lanczos method, each moved outward by its residual.

        The residuals are at most ``tolerance`` of their eigenvalues. As with any Krylov method, the start could
        miss an eigenvector; for a random start that is improbable.
        """
        n = self.graph.n_agents
        if n == 1:
            return 1.0, 1.0
        noise = torch.randn(n, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        v = noise[self.agents.start : self.agents.stop].to(self.degrees)
        basis = torch.full_like(v, n**-0.5)  # the kernel comes first, to be kept out
        diagonal: list[float] = []
        lengths: list[float] = []
        while True:
            overlaps = self.sum(basis * v)
            v = v - basis @ overlaps[:, None]
            length = math.sqrt(float(self.sum(v.square())))
            if lengths:
                diagonal.append(float(overlaps[-1]))
                values, vectors = eigh_tridiagonal(np.array(diagonal), np.array(lengths[1:]))
                ends, residuals = values[[0, -1]], length * np.abs(vectors[-1, [0, -1]])
                if (residuals <= tolerance * ends).all() or len(diagonal) == n - 1:
                    return float(ends[0] - residuals[0]), float(ends[1] + residuals[1])
            lengths.append(length)
            basis = torch.cat([basis, v / length], 1)
            v = self.laplacian(v / length, name="paper:relay")

"""The fast gradient method on the dual of the consensus problem."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdual.optim.base import DecentralizedOptimizer, State
from torchdual.optim.proximal import MEMORY_BUDGET, curvature_settings
from torchdual.optim.schemes import Restarted, Scheme


class DualFGM(DecentralizedOptimizer):
    """Minimize ``Σᵢ fᵢ(x)`` over a graph by the fast gradient method on the dual problem.

    One :meth:`step` is one outer iteration, with one exchange of models::

        xᵢ  = argmax ⟨z̃ᵢ, x⟩ − fᵢ(x)                  each agent alone
        z⁺ᵢ = z̃ᵢ − η Σⱼ Wᵢⱼ xⱼ                        one round
        z̃ᵢ  = z⁺ᵢ + β (z⁺ᵢ − zᵢ) + γ (z⁺ᵢ − z̃ᵢ)       γ = 0 in the paper

    By default ``W`` is weighted by the agents' curvature and the method restarts in short stages, which needs no
    constants and converges to the exact optimum. ``td.paper.algorithm`` sets the same loop up as printed.

    Args:
        objective: an objective, or a list of modules, one an agent, each returning its local value.
        graph: a name, a ``Graph``, a PyG ``Data`` or ``edge_index``, a networkx graph or a sparse adjacency matrix.
        share_hessians: whether neighbours may learn each other's Hessians. If not, they learn only its mean
            diagonal entry, and a run takes many more rounds.
        curvature: what is shared: ``"full"``, ``"low_rank"`` (plus a diagonal), ``"diagonal"``, or ``"auto"`` for the
            richest that fits the budget.
        memory_budget: the bytes that all agents' curvature may take together.

    Example:
        >>> import torchdual as td
        >>> shards = [([[1.0]], [2.0]), ([[1.0]], [4.0]), ([[1.0]], [9.0])]
        >>> objective = td.LeastSquares(shards, intercept=False)
        >>> optimizer = DualFGM(objective, "path")
        >>> for _ in range(100):
        ...     optimizer.step()
        >>> objective.models.flatten().round(decimals=6).tolist()
        [5.0, 5.0, 5.0]

    Reference:
        Uribe, Lee, Gasnikov and Nedić, *A Dual Approach for Optimal Algorithms in Distributed Optimization over
        Networks*.
    """

    def __init__(
        self,
        objective: Any,
        graph: Any,
        *,
        share_hessians: bool = True,
        curvature: str = "auto",
        memory_budget: float = MEMORY_BUDGET,
    ) -> None:
        super().__init__(objective, graph, **curvature_settings(share_hessians, curvature, memory_budget))
        self.proximal = Restarted(self)
        self.scheme: Scheme = self.proximal

    @classmethod
    def _with_scheme(cls, objective: Any, graph: Any, build: Callable[["DualFGM"], Scheme]) -> "DualFGM":
        optimizer = cls.__new__(cls)
        DecentralizedOptimizer.__init__(optimizer, objective, graph)
        optimizer.scheme = build(optimizer)
        return optimizer

    def _start(self, state: State) -> None:
        state["z"] = torch.zeros_like(self.objective.models)
        self.scheme.start(state)
        state["z_ahead"] = state["z"]

    def _iterate(self, state: State) -> Tensor:
        z, z_ahead = state["z"], state["z_ahead"]
        x = self.scheme.respond(state, z_ahead)
        descent = self.scheme.dual_step(state, x, z_ahead)
        z_next = z_ahead - descent
        beta, gamma = self.scheme.momentum(state)
        state["z"], state["z_ahead"] = z_next, torch.lerp(z_next, z, -beta).sub_(descent, alpha=gamma)
        return self.scheme.conclude(state, x)

    def upcoming_rounds(self) -> int:
        return self.scheme.upcoming_rounds(self.run_state)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), **self.scheme.settings()}

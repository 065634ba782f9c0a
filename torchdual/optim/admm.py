"""Decentralized ADMM with the same curvature weights as the default dual method."""

import math
from typing import Any

import torch
from torch import Tensor

from torchdual.optim.base import DecentralizedOptimizer, State
from torchdual.optim.proximal import MEMORY_BUDGET, Proximal, curvature_settings

RELAXATION = 1.8


class _Splitting(Proximal):
    balance = (0.5, 8.0)
    forcing = 0.1  # over-relaxation damps the fastest mode only to 0.8, and an error adds 1.8 times this

    def stiffness(self, state: State) -> float:
        # With approximate weights the best penalty is the geometric mean of the curvatures that they misjudge.
        return super().stiffness(state) / math.sqrt(state["scale"] * self.gap * (2 - self.gap))

    def stage_length(self) -> int:
        """A stage only spaces the audits here: nothing restarts."""
        return max(2, round(0.6 / math.sqrt(self.gap)))


class ADMM(DecentralizedOptimizer):
    """Minimize ``Σᵢ fᵢ(x)`` over a graph by over-relaxed ADMM, with penalties that follow the agents' curvature.

    One :meth:`step` takes one exchange of models. With edge weights ``Mᵢⱼ``, ``Sᵢ = Σⱼ Mᵢⱼ`` and ``r = 1.8``::

        aᵢ  = (x̄ᵢ + Sᵢ⁻¹ Σⱼ Mᵢⱼ x̄ⱼ)/2
        xᵢ  = argmin fᵢ(x) − ⟨zᵢ, x⟩ + (ρ/2) ‖x − aᵢ‖² in the norm of Sᵢ
        zᵢ −= r (ρ/2) Σⱼ Mᵢⱼ (xᵢ − xⱼ)
        x̄ᵢ += r (xᵢ − x̄ᵢ)

    The arguments are those of :class:`DualFGM`.

    Example:
        >>> import torchdual as td
        >>> objective = td.LeastSquares([([[1.0]], [2.0]), ([[1.0]], [4.0]), ([[1.0]], [9.0])], intercept=False)
        >>> td.fit(ADMM(objective, "path")).model.round(decimals=6).tolist()
        [5.0]
    """

    proximal: _Splitting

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
        self.proximal = _Splitting(self)

    def _start(self, state: State) -> None:
        self.proximal.start(state)
        state["centre"] = state["x"]

    def _iterate(self, state: State) -> Tensor:
        parts = self.proximal
        if state["stage_step"] == 0:
            parts.open_stage(state, state["centre"])
        x = parts.solve(state, state["z"])
        disagreement = parts.share(state)
        state["z"] = state["z"] - RELAXATION * state["stiffness"] / 2 * disagreement
        state["centre"] = torch.lerp(state["centre"], x, RELAXATION)
        # The anchor is linear in the centre, so it follows without another exchange.
        state["anchor"] = torch.lerp(state["anchor"], parts.anchor(state["weighted_x"], disagreement), RELAXATION)

        models = parts.solver.model(state)
        parts.solver.recentre(state)
        state["stage_step"] += 1
        if state["stage_step"] >= parts.stage_length():
            parts.close_stage(state, disagreement)
        return models

    def upcoming_rounds(self) -> int:
        return self.proximal.upcoming_rounds(self.run_state)

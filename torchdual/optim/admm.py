"""Decentralized ADMM with the same curvature weights as the default dual method."""

from typing import Any

from torchdual.errors import InputError
from torchdual.optim.curvature.forms import Curvature
from torchdual.optim.gossip.method import ADMMMethod
from torchdual.optim.method import Method
from torchdual.optim.weighted import MixingChoice, WeightedOptimizer


class ADMM(WeightedOptimizer):
    """Minimize ``Σᵢ fᵢ(x)`` over a graph by over-relaxed ADMM, with penalties that follow the agents' curvature.

    One ``step`` takes one exchange of models. With edge weights ``Mᵢⱼ``, ``Sᵢ = Σⱼ Mᵢⱼ`` and ``r = 1.8``:

        aᵢ  = (x̄ᵢ + Sᵢ⁻¹ Σⱼ Mᵢⱼ x̄ⱼ)/2
        xᵢ  = argmin fᵢ(x) − ⟨zᵢ, x⟩ + (ρ/2) ‖x − aᵢ‖² in the norm of Sᵢ
        zᵢ −= r (ρ/2) Σⱼ Mᵢⱼ (xᵢ − xⱼ)
        x̄ᵢ += r (xᵢ − x̄ᵢ)

    The arguments are those of ``DualFGM``, but the mixing is always gossip.

    Examples:
        >>> import torchdual as td
        >>> objective = td.LeastSquares([([[1.0]], [2.0]), ([[1.0]], [4.0]), ([[1.0]], [9.0])], intercept=False)
        >>> td.fit(ADMM(objective, "path")).model.round(decimals=6).tolist()
        [5.0]
    """

    def _choose_method(self, mixing: MixingChoice, curvature: Curvature) -> Method[Any]:
        if mixing not in ("auto", "gossip"):
            raise InputError(f"ADMM only gossips: leave out mixing={mixing!r}, or use DualFGM (solver 'fgm')")
        return ADMMMethod(curvature, self.oracle, self.compression)

"""The class of an objective, in the sense of the paper's Assumption 3.1, and the methods that fit it."""

import math
from dataclasses import dataclass

import torch

from torchdual.errors import InputError
from torchdual.network import Network
from torchdual.objectives import Objective


@dataclass(frozen=True)
class FunctionClass:
    """The constants of all agents' local functions.

    Attributes:
        strong_convexity: ``μ``, the least ``μᵢ``.
        mean_strong_convexity: the mean ``μᵢ``.
        smoothness: ``L``, the greatest ``Lᵢ``; infinite if some function is not smooth.
        dual_friendly: whether every agent has a closed-form maximizer.
        smooth_loss: whether the functions are smooth but for their L1 term.
    """

    objective_name: str
    strong_convexity: float
    mean_strong_convexity: float
    smoothness: float
    dual_friendly: bool
    has_l1: bool
    smooth_loss: bool

    @classmethod
    @torch.no_grad()
    def of(cls, objective: Objective, network: Network) -> "FunctionClass":
        """Pool the constants, in two reductions."""
        mus, unfriendly = objective.strong_convexity(), objective.per_agent(float(not objective.has_conjugate))
        negative_mu, L, lacking = network.max(
            torch.stack([-mus, objective.smoothness(), unfriendly], 1), name="constants:extremes"
        ).tolist()
        mean_mu, has_l1 = (
            float(network.mean(mus[:, None], name="constants:mean convexity")),
            objective.l1_weights is not None,
        )
        return cls(type(objective).__name__, max(0.0, -negative_mu), mean_mu, L, not lacking, has_l1, objective.smooth)

    def require(self, method: str, *needs: str) -> None:
        """Refuse ``method`` unless the objective has all it ``needs``: keys of the table below."""
        gaps = {
            "smooth": (math.isfinite(self.smoothness), "smooth local functions", "is not smooth"),
            "conjugate": (self.dual_friendly, "a closed-form conjugate", "has none"),
            "strongly convex": (
                self.strong_convexity > 0,
                "strongly convex local functions",
                "has an agent with μ = 0",
            ),
            "strongly convex sum": (self.mean_strong_convexity > 0, "an agent with μ > 0", "has μ = 0 at all"),
        }
        for need in needs:
            met, wanted, found = gaps[need]
            if not met:
                if need == "smooth" and self.has_l1 and self.smooth_loss:
                    found += ", because l1 > 0"
                elif need.startswith("strongly"):
                    found += " (a linear model has μ > 0 with l2 > 0 and intercept=False)"
                raise InputError(f"{method} needs {wanted}, and this {self.objective_name} {found}. {self.advice()}")

    def advice(self) -> str:
        """The methods that fit."""
        strong = self.strong_convexity > 0
        if math.isfinite(self.smoothness):
            number = (3 if strong else 5) if self.dual_friendly else (7 if strong else 8)
            numbers = f"{number} or 9" if self.mean_strong_convexity > 0 and not strong else str(number)
            return f"Use td.DualFGM, or Algorithm {numbers} of td.paper.algorithm"
        if self.dual_friendly:
            return f"Use Algorithm {4 if strong else 6} of td.paper.algorithm"
        return "Use td.DualFGM" if self.smooth_loss else "Use td.paper.sliding"

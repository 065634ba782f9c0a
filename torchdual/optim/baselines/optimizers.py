"""The first-order methods that the paper compares with, and NIDS, as optimizers.

Each takes one round a step, starts from the objective's present models, and takes ``faults=``.
"""

import math
from dataclasses import replace
from typing import Any

from torchdual.checks import positive
from torchdual.errors import InputError
from torchdual.network import Faults
from torchdual.network.gossip import Metropolis
from torchdual.optim.base import DecentralizedOptimizer
from torchdual.optim.baselines import first_order
from torchdual.optim.function_class import FunctionClass
from torchdual.optim.local.known_constants import ExactOracle, InnerFGM


class _Baseline(DecentralizedOptimizer):
    """A method with a step size, which ``param_groups[0]`` holds as ``"step"`` and, for schedulers, as ``"lr"``."""

    method: Any

    def __init__(self, objective: Any, graph: Any, *, step: float | None = None, faults: Faults | None = None) -> None:
        super().__init__(objective, graph, faults=faults)
        self.step_size = math.nan if step is None else positive("step", step)
        self._build()
        self._set(step=self.step_size)
        self.param_groups[0]["lr"] = self.step_size

    def _build(self) -> None:
        self.constants = FunctionClass.of(self.objective, self.network)
        self._check()
        self.step_size = self._safe_step() if math.isnan(self.step_size) else self.step_size
        self.method = self._make_method()

    def _set(self, **settings: Any) -> None:
        self.defaults.update(settings)
        self.param_groups[0].update(settings)

    def _fixed_defaults(self) -> dict[str, Any]:
        return {key: value for key, value in self.defaults.items() if key != "step"}

    def _read_param_group(self, group: dict[str, Any]) -> None:
        edited = "lr" if group.get("lr", self.step_size) != self.step_size else "step"
        step = positive(f"param_groups[0][{edited!r}]", float(group[edited]), or_zero=True)
        self.step_size = group["step"] = group["lr"] = step
        if step != self.method.step_size:
            self.method = replace(self.method, step_size=step)
        super()._read_param_group({key: value for key, value in group.items() if key not in ("step", "lr")})

    def _check(self) -> None:
        """Refuse an objective that the method cannot serve."""
        raise NotImplementedError

    def _safe_step(self) -> float:
        raise NotImplementedError

    def _make_method(self) -> Any:
        raise NotImplementedError


class _Primal(_Baseline):
    method_type: type[first_order.Primal]
    relative_step: float
    """The default step times ``L``."""

    def _check(self) -> None:
        self.constants.require(type(self).__name__, "smooth")

    def _safe_step(self) -> float:
        return self.relative_step / (self.constants.smoothness or 1.0)

    def _make_method(self, *settings: Any) -> Any:
        return self.method_type(self.step_size, Metropolis(self.network).to(self.objective.models), *settings)


class EXTRA(_Primal):
    """``xᵏ⁺² = (I + W) xᵏ⁺¹ − W̃ xᵏ − step (∇f(xᵏ⁺¹) − ∇f(xᵏ))``, with ``W = I − 4Λ/3`` and ``W̃ = (I + W)/2``.

    Args:
        objective: smooth, convex local functions.
        graph: as for ``DualFGM``.
        step: by default ``1/(2L)``; the method's theorem allows any step below ``2/(3L)`` with this ``W``.

    Reference:
        Shi, Ling, Wu and Yin, *EXTRA: An Exact First-Order Algorithm for Decentralized Consensus Optimization*.
    """

    method_type, relative_step = first_order.ExtraMethod, 1 / 2


class NIDS(_Primal):
    """``xᵏ⁺¹ = W̃ (2xᵏ − xᵏ⁻¹ − step (∇f(xᵏ) − ∇f(xᵏ⁻¹)))``, with the fastest admissible ``W̃ = I − Λ``.

    Args:
        objective: smooth, convex local functions.
        graph: as for ``DualFGM``.
        step: by default ``1/L``; any step below ``2/L`` converges, on every graph.

    Examples:
        >>> import torchdual as td
        >>> shards = [([[1.0]], [2.0]), ([[1.0]], [4.0]), ([[1.0]], [9.0])]
        >>> round(td.fit(NIDS(td.LeastSquares(shards, intercept=False), "path")).model.item(), 3)
        5.0

    Reference:
        Li, Shi and Yan, *A Decentralized Proximal-Gradient Method with Network Independent Step-Sizes and Separated
        Convergence Rates*.
    """

    method_type, relative_step = first_order.NidsMethod, 1.0


class DIGing(_Primal):
    """Gradient tracking: ``x⁺ = Wx − step·s`` and ``s⁺ = Ws + ∇f(x⁺) − ∇f(x)``, with ``W = I − Λ``.

    A round carries two vectors.

    Args:
        objective: smooth, convex local functions.
        graph: as for ``DualFGM``.
        step: by default ``1/(4L)``, half the step at which equal quadratics diverge.

    Reference:
        Nedić, Olshevsky and Shi, *Achieving Geometric Convergence for Distributed Optimization over Time-Varying
        Graphs*.
    """

    method_type, relative_step = first_order.GradientTracking, 1 / 4


class AccDNGD(_Primal):
    """Nesterov's method on tracked gradients ``s``, with ``W = I − Λ``. A round carries three vectors.

    For strongly convex functions (Acc-DNGD-SC), with ``α = √(μ·step)``:

        x⁺ = Wy − step·s      v⁺ = (1 − α) Wv + α Wy − (step/α) s      y⁺ = (x⁺ + α v⁺)/(1 + α)

    Otherwise (Acc-DNGD-NSC), with ``ηₖ = step/(k + 1)^decay``, ``α₀ = √(η₀L)``, ``α⁺² = (η⁺/η)(1 − α⁺) α²``:

        x⁺ = Wy − η s         v⁺ = Wv − (η/α) s                        y⁺ = (1 − α⁺) x⁺ + α⁺ v⁺

    Args:
        objective: smooth, convex local functions.
        graph: as for ``DualFGM``.
        step: by default ``1/(10L)``. The proofs ask for far less, and with a tiny ``μ`` and very unequal agents
            this step can diverge slowly.
        strongly_convex: which form to run; by default the first wherever ``μ > 0``.
        decay: for the second form; by default 0.61, as its theorem asks. 0 is faster, where it is stable.

    Reference:
        Qu and Li, *Accelerated Distributed Nesterov Gradient Descent*.
    """

    method_type, relative_step = first_order.AcceleratedTracking, 1 / 10

    def __init__(
        self,
        objective: Any,
        graph: Any,
        *,
        step: float | None = None,
        strongly_convex: bool | None = None,
        decay: float | None = None,
        faults: Faults | None = None,
    ) -> None:
        self._asked = strongly_convex, decay
        super().__init__(objective, graph, step=step, faults=faults)

    def _make_method(self, *settings: Any) -> Any:
        (strongly_convex, decay), constants = self._asked, self.constants
        strongly_convex = constants.strong_convexity > 0 if strongly_convex is None else bool(strongly_convex)
        decay = (0.0 if strongly_convex else 0.61) if decay is None else positive("decay", decay, or_zero=True)
        if strongly_convex:
            constants.require("AccDNGD with strongly_convex=True", "strongly convex")
            if decay:
                raise InputError("the strongly convex form has a constant step: set decay=0 or strongly_convex=False")
        self._asked = strongly_convex, decay
        self._set(strongly_convex=strongly_convex, decay=decay)
        curvature = constants.strong_convexity if strongly_convex else constants.smoothness
        return super()._make_method(curvature, strongly_convex, decay)


class DualAscent(_Baseline):
    """The paper's Algorithm 3 without momentum: ``xᵢ = argmax ⟨zᵢ, x⟩ − fᵢ(x)``, then ``z⁺ = z − step·Wx``.

    ``W`` is the graph's Laplacian. Without a closed-form conjugate, an inner fast gradient method continues from the
    agent's last model.

    Args:
        objective: strongly convex local functions that are smooth or have a closed-form conjugate.
        graph: as for ``DualFGM``.
        step: by default ``μ/λmax``; any step below twice that converges.
    """

    def _check(self) -> None:
        self.constants.require("DualAscent", "strongly convex", *([] if self.constants.dual_friendly else ["smooth"]))

    def _safe_step(self) -> float:
        return self.constants.strong_convexity / self.graph.lambda_max

    def _make_method(self) -> Any:
        if self.constants.dual_friendly:
            return first_order.DualAscentMethod(self.step_size, ExactOracle(self.objective))
        mu, L = self.constants.strong_convexity, self.constants.smoothness
        steps = math.ceil(math.sqrt(L / mu) * math.log(200 * L / mu))  # shrinks the distance tenfold at least
        return first_order.DualAscentMethod(self.step_size, InnerFGM(steps, mu, L, warm=True))

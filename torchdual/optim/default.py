"""The fast gradient method on the dual of the consensus problem."""

from typing import Any

from torchdual.errors import InputError
from torchdual.optim.costs import cheapest_mixing, fastest_form, local_solves_pay
from torchdual.optim.curvature.by_class import ByClass
from torchdual.optim.curvature.forms import Curvature, Form, fits_in_full
from torchdual.optim.dual_fgm import MixingMethod
from torchdual.optim.gossip.method import GossipMethod
from torchdual.optim.method import Method
from torchdual.optim.mixing import Mixing
from torchdual.optim.tree.compressed import CompressedTreeMethod
from torchdual.optim.tree.method import TreeMethod
from torchdual.optim.weighted import WeightedOptimizer


class DualFGM(WeightedOptimizer):
    """Minimize ``Σᵢ fᵢ(x)`` over a graph by the fast gradient method on the dual problem.

    One ``step`` is one outer iteration:

        xᵢ  = argmax ⟨z̃ᵢ, x⟩ − fᵢ(x)                  each agent alone
        z⁺ᵢ = z̃ᵢ − η Σⱼ Wᵢⱼ xⱼ                        the mixing
        z̃ᵢ  = z⁺ᵢ + β (z⁺ᵢ − zᵢ) + γ (z⁺ᵢ − z̃ᵢ)       γ = 0 in the paper

    ``W`` is weighted by the agents' curvature and the local problems have a proximal term, so the method needs no
    constants and converges to the exact optimum. ``td.paper.algorithm`` sets the same loop up as printed.

    Args:
        objective: an objective, or a list of modules, one an agent, each returning its local value.
        graph: a name, a ``Graph``, a PyG ``Data`` or ``edge_index``, a networkx graph or a sparse adjacency matrix.
        share_hessians: whether neighbours may learn each other's Hessians. If not, they learn only one
            number of each, and a run takes many more rounds.
        curvature: what is shared: ``"full"``, ``"by_class"`` (for a softmax, on a tree), ``"low_rank"`` (plus a
            diagonal), ``"diagonal"``, or ``"auto"`` for the one that should take least time within the budget.
        memory_budget: the bytes that all agents' curvature may take together.
        oracle: what solves the local problems: ``"fgm"``, ``"lbfgs"``, your own ``Oracle``, or ``"auto"``, which on
            a tree also leaves them out where they would cost more time than they save.
        mixing: ``"tree"`` for exact sums up and down a spanning tree, ``"gossip"`` for one exchange with all
            neighbours a step, ``"auto"`` for the one whose rounds and work should take less time, or a function that
            builds your own ``Mixing`` from this optimizer. The attribute ``mixing`` names the choice.
        faults: a ``Faults``, to simulate lost messages, sleeping agents and failed links.
        compression: whether to send changes in few bits, or the bits for each number, from 4 to 16. The run still
            reaches ``tol``. It needs full Hessians.

    Examples:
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

    @property
    def scheme(self) -> Any:
        """Your own ``Mixing``, or else the built-in method."""
        return self.method.scheme if isinstance(self.method, MixingMethod) else self.method

    def _choose_way(self) -> tuple[Any, type[Form]]:
        (mixing, own), budget = super()._choose_way(), self.defaults["memory_budget"]
        forms = {"tree": own, "gossip": own}
        # Compression and an oracle work on each agent's own Hessian.
        is_free = self.defaults["curvature"] == "auto" and self.defaults["share_hessians"] and not self.compression
        if is_free and (self._asked_oracle == "auto" or not fits_in_full(self.objective, budget)):
            forms["tree"] = fastest_form(self.objective, budget)
        if mixing == "auto":
            mixing = "tree" if own is ByClass else cheapest_mixing(self.objective, self.network, forms, budget)
        return mixing, forms["tree"] if mixing == "tree" else own

    def _choose_method(self, mixing: Any, curvature: Curvature) -> Method[Any]:
        if callable(mixing):
            if not isinstance(scheme := mixing(self), Mixing | Method):
                raise InputError(f"mixing must be a name or build a td.Mixing, not a {type(scheme).__name__}")
            return MixingMethod(scheme) if isinstance(scheme, Mixing) else scheme
        if mixing == "gossip":
            return GossipMethod(curvature, self.oracle, self.compression)
        each_is_full = curvature.is_full and self._own_form() is curvature.kind
        can_help = each_is_full and not (self.working.quadratic or self.spares_work)
        oracle = self.oracle if can_help and (self._asked_oracle != "auto" or local_solves_pay(self.working)) else None
        if self.compression:
            return CompressedTreeMethod(curvature, oracle, self.compression)
        return TreeMethod(curvature, oracle)

"""``DualFGM``, the default optimizer, which chooses a method for its problem.

The methods are elsewhere: ``tree/method.py`` for sums over a spanning tree, and ``dual_fgm.py`` for the paper's step,
which ``gossip/method.py`` runs. ``costs.py`` has the predictions by which the choice is made.
"""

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
from torchdual.optim.weighted import MixingChoice, WeightedOptimizer


class DualFGM(WeightedOptimizer):
    """Minimize ``Σᵢ fᵢ(x)`` over a graph by the fast gradient method on the dual problem.

    One ``step`` is one outer iteration. In gossip, or with a mixing of your own, that is:

        xᵢ  = argmax ⟨z̃ᵢ, x⟩ − fᵢ(x)                  each agent alone
        z⁺ᵢ = z̃ᵢ − η Σⱼ Wᵢⱼ xⱼ                        the mixing
        z̃ᵢ  = z⁺ᵢ + β (z⁺ᵢ − zᵢ) + γ (z⁺ᵢ − z̃ᵢ)       γ = 0 in the paper

    ``W`` is weighted by the agents' curvature and the local problems have a proximal term, so the method needs no
    constants and converges to the exact optimum. ``td.paper.algorithm`` sets the same loop up as printed.

    ``mixing="auto"`` nearly always takes the tree instead, where a step is one exact sum. The step is then that of
    Newton's method or L-BFGS, and the local problems only choose the points at which Hessians are measured.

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
    def scheme(self) -> Mixing[Any] | Method[Any]:
        """Your own ``Mixing``, or else the built-in method."""
        if isinstance(self.method, MixingMethod):
            return self.method.scheme
        return self.method

    def _choose_mixing_and_form(self) -> tuple[MixingChoice, type[Form]]:
        forms = {"tree": self._tree_form(), "gossip": self._agent_form()}
        mixing = self._asked_mixing
        if mixing == "auto" and forms["gossip"] is ByClass:
            mixing = "tree"  # the user has asked for this form, which only a tree can use
        elif mixing == "auto":
            mixing = cheapest_mixing(self.objective, self.network, forms, self.defaults["memory_budget"])
        if mixing == "tree":
            return mixing, forms["tree"]
        return mixing, forms["gossip"]

    def _tree_form(self) -> type[Form]:
        """Return the form of curvature for a tree. It may be richer than in gossip, since only a sum must fit."""
        budget = self.defaults["memory_budget"]
        is_left_open = self.defaults["curvature"] == "auto" and self.defaults["share_hessians"]
        # Compression and an oracle work on each agent's Hessian, and not on their sum.
        needs_oracle = self._asked_oracle != "auto" and fits_in_full(self.objective, budget)
        if is_left_open and not (self.compression or needs_oracle):
            return fastest_form(self.objective, budget)
        return self._agent_form()

    def _choose_method(self, mixing: MixingChoice, curvature: Curvature) -> Method[Any]:
        if callable(mixing):
            return _as_method(mixing(self))
        if mixing == "gossip":
            return GossipMethod(curvature, self.oracle, self.compression)
        oracle = self.oracle if self._tree_solves_locally(curvature) else None
        if self.compression:
            return CompressedTreeMethod(curvature, oracle, self.compression)
        return TreeMethod(curvature, oracle)

    def _tree_solves_locally(self, curvature: Curvature) -> bool:
        """Whether the agents of a tree should solve local problems. Without them it runs Newton's method or L-BFGS."""
        agents_hold_hessians = curvature.is_full and self._agent_form() is curvature.kind
        if not agents_hold_hessians or self.working.quadratic or self.spares_work:
            return False
        return self._asked_oracle != "auto" or local_solves_pay(self.working)


def _as_method(built: object) -> Method[Any]:
    """Return the method that runs what a function given as ``mixing=`` has built."""
    if isinstance(built, Mixing):
        return MixingMethod(built)
    if isinstance(built, Method):  # the printed algorithms come this way
        return built
    raise InputError(f"mixing must be a name or build a td.Mixing, not a {type(built).__name__}")

"""The constructor of the methods that weigh agents by their curvature."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torchdual.checks import one_of, positive
from torchdual.errors import InputError
from torchdual.network import Faults
from torchdual.objectives.centring import Coordinates
from torchdual.optim.base import DecentralizedOptimizer
from torchdual.optim.compression import asked_bits
from torchdual.optim.costs import richest_form
from torchdual.optim.curvature.by_class import ByClass
from torchdual.optim.curvature.forms import Curvature, Form, Full, Scalar
from torchdual.optim.curvature.low_rank import LowRank, affordable_rank
from torchdual.optim.local.oracles import ORACLES
from torchdual.optim.local.problem import Oracle
from torchdual.optim.method import Method

FORMS = {form.name: form for form in (Full, ByClass, LowRank, Form)}
MIXINGS = ("auto", "gossip", "tree")
MEMORY_BUDGET = 2e9
FAR_FROM_ZERO, ROUGH_FAR_FROM_ZERO = 10.0, 1.0
"""A column is centred if its mean is this many deviations from zero, with full Hessians and with rougher forms."""


class WeightedOptimizer(DecentralizedOptimizer):
    """Takes the arguments of ``DualFGM``, and turns them into a form of curvature, an oracle and a method.

    Attributes:
        oracle: what solves the local problems.
        compression: the bits for each number of a message, unless they are exact.
        spares_work: set it before the first step if local work is dearer than rounds. A tree then takes no oracle.
    """

    oracle: Oracle
    compression: int | None = None
    spares_work = False

    def __init__(
        self,
        objective: Any,
        graph: Any,
        *,
        share_hessians: bool = True,
        curvature: str = "auto",
        memory_budget: float = MEMORY_BUDGET,
        oracle: str | Oracle = "auto",
        mixing: str | Callable[[Any], Any] = "auto",
        faults: Faults | None = None,
        compression: bool | int | None = None,
    ) -> None:
        self.compression = asked_bits(compression)
        if not share_hessians and curvature != "auto":
            raise InputError(f"curvature={curvature!r} says how to share Hessians, but share_hessians is off")
        if not isinstance(oracle, Oracle):
            one_of("oracle, unless it is an instance of td.Oracle,", oracle, ("auto", *ORACLES))
        self._asked_oracle, self._asked_mixing = (
            oracle,
            mixing if callable(mixing) else one_of("mixing", mixing, MIXINGS),
        )
        super().__init__(
            objective,
            graph,
            faults=faults,
            share_hessians=bool(share_hessians),
            curvature=one_of("curvature", curvature, ("auto", *FORMS)),
            memory_budget=positive("memory_budget", memory_budget),
        )
        self._build()

    def _build(self) -> None:
        self._assemble(*self._choose_way(), centred=True)

    def _choose_way(self) -> tuple[Any, type[Form]]:
        """The mixing and the form of curvature."""
        return self._asked_mixing, self._own_form()

    def _problem_key(self) -> tuple[Any, ...]:
        return *super()._problem_key(), self.spares_work

    def _follow(self, saved: dict[str, Any], state: dict[str, Any]) -> None:
        if not callable(self._asked_mixing):
            form = FORMS.get(state.get("form", "")) or self._own_form()
            self._assemble(saved.get("mixing", "gossip"), form, state.get("centred", False))

    def _assemble(self, mixing: str | Callable[[Any], Any], form: type[Form], centred: bool) -> None:
        """Build the parts. A mixing of the caller's gets the objective as it is, and sees to its needs itself."""
        objective, built_in, sites = self.objective, not callable(mixing), self.network.sites
        if built_in and not objective.smooth:
            raise InputError(
                f"{type(objective).__name__} is not smooth, which the default method needs. Use td.paper.algorithm(4 "
                "or 6, …) if it has a conjugate, and td.paper.sliding(…) otherwise"
            )
        if form is ByClass and not (objective.softmax_layer() and mixing == "tree"):
            raise InputError(
                "curvature='by_class' needs a softmax of one linear layer, with three classes or more, and DualFGM on "
                "a tree: leave it at 'auto'"
            )
        curvature = Curvature(form, self.defaults["memory_budget"])
        is_full = built_in and curvature.is_full
        if self.compression:
            sites.require_unmasked("compression, in which every site reads and rounds a partial sum,")
            if not is_full:
                raise InputError(
                    "compression rounds in the norm of full Hessians, which this run does not share: leave it out, or "
                    "use curvature='full' with a built-in mixing"
                )
        self.working, self.coordinates = objective, Coordinates()
        if centred and built_in:
            ratio = FAR_FROM_ZERO if is_full else ROUGH_FAR_FROM_ZERO
            pool = partial(self.network.pool, name="objective:centred moments")
            self.working, self.coordinates = objective.centred(ratio, pool)
        # With a full Hessian to precondition it, FGM measures no slower. L-BFGS makes up better for a rough one.
        asked, best = self._asked_oracle, "fgm" if is_full or objective.by_autograd else "lbfgs"
        self.oracle = asked if isinstance(asked, Oracle) else ORACLES[best if asked == "auto" else asked]()
        self.method = self._choose_method(mixing, curvature)
        if not self.method.sums_values:
            sites.require_unmasked("gossip, in which neighbours read each other's models and Hessians,")

    def _choose_method(self, mixing: Any, curvature: Curvature) -> Method[Any]:
        """The method for the ``mixing`` of ``_choose_way``."""
        raise NotImplementedError

    def _own_form(self) -> type[Form]:
        """The form that was asked for, or the richest that the memory budget lets every agent hold."""
        objective, name, budget = self.objective, self.defaults["curvature"], self.defaults["memory_budget"]
        if not self.defaults["share_hessians"]:
            return Scalar
        if name == "auto":
            return richest_form(objective, budget)
        if name == "low_rank" or (name == "full" and objective.hides_hessian):
            return LowRank if affordable_rank(objective, budget) else Form
        return FORMS[name]

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "mixing": self.mixing, "compression": self.compression, **self.method.settings()}

    def comparable(self, saved: dict[str, Any]) -> dict[str, Any]:
        # Format 1 knew gossip only, and gave the printed algorithms none of this constructor's settings.
        saved = {**{key: self.defaults[key] for key in ("share_hessians", "curvature", "memory_budget")}, **saved}
        follows = self._asked_mixing == "auto" and saved.get("mixing", "gossip") in MIXINGS
        return {**saved, "mixing": self.mixing if follows else saved.get("mixing", "gossip")}

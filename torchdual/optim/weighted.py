"""What ``DualFGM`` and ``ADMM`` share: their arguments, and the parts that are built from them."""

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
from torchdual.optim.local.oracles import FGM, LBFGS, ORACLES
from torchdual.optim.local.problem import Oracle
from torchdual.optim.method import Method

FORMS = {form.name: form for form in (Full, ByClass, LowRank, Form)}
MIXINGS = ("auto", "gossip", "tree")
MEMORY_BUDGET = 2e9
FAR_FROM_ZERO = 10.0
"""With full Hessians, a column is centred if its mean is this many deviations from zero."""
ROUGH_FAR_FROM_ZERO = 1.0
"""The same for rougher forms of curvature, which do not see that such a column nearly repeats the intercept."""

MixingChoice = str | Callable[[Any], object]
"""One of ``MIXINGS``, or a function that is given the optimizer and builds a ``Mixing``."""


class WeightedOptimizer(DecentralizedOptimizer):
    """An optimizer that weighs agents by their curvature. It turns its arguments into a form, an oracle and a method.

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
        mixing: MixingChoice = "auto",
        faults: Faults | None = None,
        compression: bool | int | None = None,
    ) -> None:
        self.compression = asked_bits(compression)
        if not share_hessians and curvature != "auto":
            raise InputError(f"curvature={curvature!r} says how to share Hessians, but share_hessians is off")
        if not isinstance(oracle, Oracle):
            one_of("oracle, unless it is an instance of td.Oracle,", oracle, ("auto", *ORACLES))
        if not callable(mixing):
            mixing = one_of("mixing", mixing, MIXINGS)
        self._asked_oracle = oracle
        self._asked_mixing = mixing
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
        mixing, form = self._choose_mixing_and_form()
        self._assemble(mixing, form, centred=True)

    def _rebuild_as_saved(self, saved: dict[str, Any], state: dict[str, Any]) -> None:
        if callable(self._asked_mixing):
            return
        form = FORMS.get(state.get("form", "")) or self._agent_form()
        self._assemble(saved.get("mixing", "gossip"), form, state.get("centred", False))

    def _problem_key(self) -> tuple[object, ...]:
        return *super()._problem_key(), self.spares_work

    def _choose_mixing_and_form(self) -> tuple[MixingChoice, type[Form]]:
        return self._asked_mixing, self._agent_form()

    def _agent_form(self) -> type[Form]:
        """Return the form that was asked for, or the richest that the memory budget lets every agent hold."""
        name = self.defaults["curvature"]
        budget = self.defaults["memory_budget"]
        if not self.defaults["share_hessians"]:
            return Scalar
        if name == "auto":
            return richest_form(self.objective, budget)
        if name == "low_rank" or (name == "full" and self.objective.hides_hessian):
            return LowRank if affordable_rank(self.objective, budget) else FORMS["diagonal"]
        return FORMS[name]

    def _assemble(self, mixing: MixingChoice, form: type[Form], centred: bool) -> None:
        """Set the working objective, the oracle and the method. A user's mixing gets the objective as it is."""
        curvature = Curvature(form, self.defaults["memory_budget"])
        is_built_in = not callable(mixing)
        shares_full_hessians = is_built_in and curvature.is_full
        self._refuse_mismatch(mixing, form, shares_full_hessians)

        self.working = self.objective
        self.coordinates = Coordinates()
        if centred and is_built_in:
            deviations = FAR_FROM_ZERO if shares_full_hessians else ROUGH_FAR_FROM_ZERO
            pool = partial(self.network.pool, name="objective:centred moments")
            self.working, self.coordinates = self.objective.centred(deviations, pool)

        self.oracle = self._choose_oracle(shares_full_hessians)
        self.method = self._choose_method(mixing, curvature)
        if not self.method.sums_values:
            self.network.sites.require_unmasked("gossip, in which neighbours read each other's models and Hessians,")

    def _refuse_mismatch(self, mixing: MixingChoice, form: type[Form], shares_full_hessians: bool) -> None:
        """Raise an error if the objective, the mixing, the form and compression do not go together."""
        objective = self.objective
        if not (objective.smooth or callable(mixing)):
            raise InputError(
                f"{type(objective).__name__} is not smooth, which the default method needs. Use td.paper.algorithm(4 "
                "or 6, …) if it has a conjugate, and td.paper.sliding(…) otherwise"
            )
        if form is ByClass and not (objective.softmax_layer() and mixing == "tree"):
            raise InputError(
                "curvature='by_class' needs a softmax of one linear layer, with three classes or more, and DualFGM on "
                "a tree: leave it at 'auto'"
            )
        if self.compression:
            self.network.sites.require_unmasked("compression, in which every site reads and rounds a partial sum,")
            if not shares_full_hessians:
                raise InputError(
                    "compression rounds in the norm of full Hessians, which this run does not share: leave it out, or "
                    "use curvature='full' with a built-in mixing"
                )

    def _choose_oracle(self, shares_full_hessians: bool) -> Oracle:
        asked = self._asked_oracle
        if isinstance(asked, Oracle):
            return asked
        if asked != "auto":
            return ORACLES[asked]()
        # With a full Hessian to precondition it, FGM measures no slower. L-BFGS makes up better for a rough one.
        if shares_full_hessians or self.objective.by_autograd:
            return FGM()
        return LBFGS()

    def _choose_method(self, mixing: MixingChoice, curvature: Curvature) -> Method[Any]:
        """Return the method that runs this mixing with this curvature and ``self.oracle``."""
        raise NotImplementedError

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "mixing": self.mixing, "compression": self.compression, **self.method.settings()}

    def comparable(self, saved: dict[str, Any]) -> dict[str, Any]:
        # Format 1 knew gossip only, and gave the printed algorithms none of this constructor's settings.
        assumed = {key: self.defaults[key] for key in ("share_hessians", "curvature", "memory_budget")}
        settings = {**assumed, "mixing": "gossip", **saved}
        # An optimizer that was left to choose can go on with whichever built-in mixing the saved run had.
        if self._asked_mixing == "auto" and settings["mixing"] in MIXINGS:
            settings["mixing"] = self.mixing
        return settings

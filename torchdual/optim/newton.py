"""Newton's method on exact sums: the baseline that tree mixing has to beat."""

from typing import Any

from torchdual.errors import InputError
from torchdual.network import Faults
from torchdual.optim.curvature.forms import Curvature
from torchdual.optim.default import DualFGM
from torchdual.optim.method import Method
from torchdual.optim.weighted import MixingChoice

MOST_PARAMETERS = 10_000


class Newton(DualFGM):
    """Damped Newton: gradients and Hessians at one common point are summed up a spanning tree, and a step comes down.

    It is ``DualFGM`` with ``mixing="tree"`` and no local solves. So it has the same line search, the same longer
    steps for losses that flatten, and the same stopping rule. An L1 term is handled by
    proximal Newton steps.

    Args:
        objective: as for ``DualFGM``.
        graph: as for ``DualFGM``.
        faults: as for ``DualFGM``.

    Examples:
        >>> import torchdual as td
        >>> shards = [([[1.0]], [2.0]), ([[1.0]], [4.0]), ([[1.0]], [9.0])]
        >>> td.fit(Newton(td.LeastSquares(shards, intercept=False), "path")).model.round(decimals=6).tolist()
        [5.0]
    """

    spares_work = True

    def __init__(self, objective: Any, graph: Any, *, faults: Faults | None = None) -> None:
        super().__init__(objective, graph, curvature="full", mixing="tree", faults=faults)

    def _choose_method(self, mixing: MixingChoice, curvature: Curvature) -> Method[Any]:
        if self.objective.dim > MOST_PARAMETERS:
            raise InputError(
                f"Newton's method sends whole Hessians, and {self.objective.dim:,} parameters are too many for that: "
                "use td.DualFGM"
            )
        return super()._choose_method(mixing, curvature)

"""Personal models: every weight and intercept has a part that is the agent's own."""

import torch
from torch import Tensor

from torchdual.errors import InputError
from torchdual.objectives.linear.objective import LinearObjective
from torchdual.objectives.personal.objective import Derivatives, PersonalParameters

MOST_ENTRIES = 5e7
"""In the Hessians of one site's agents. About ten copies are held at once, which makes 4 GB."""


class PersonalWeights(PersonalParameters):
    """``v`` adds to the whole model. Columns are not centred, because that would change what ``‖v‖²`` means."""

    stored_name = "OwnWeights"

    def __init__(self, shared: LinearObjective, strength: float) -> None:
        super().__init__(shared, strength)
        self.n_personal = self.dim
        agents = max(self.agents_per_site)
        if agents * self.dim**2 > MOST_ENTRIES:
            raise InputError(
                f"personal models of {self.dim:,} parameters need a Hessian for each of {agents:,} agents, which takes "
                "too much memory: use fewer features, or give each agent only an intercept with `site_effects=`"
            )

    def _derivatives(self, x: Tensor) -> Derivatives:
        if not self.quadratic:
            return lambda personal: self.losses.derivatives(x + personal, pooled=False)
        hessians = self.losses.cache("constant hessians", None, lambda: self.losses.hessian(torch.zeros_like(x)))
        return lambda personal: (*self.losses.value_and_gradient(x + personal), hessians)

    def _cross(self, x: Tensor, personal: Tensor, hessians: Tensor) -> Tensor:
        return hessians

    def hessian(self, x: Tensor) -> Tensor:
        # This form of H − H (H + λ)⁻¹ H takes no difference, and so keeps its digits however weak the penalty is.
        solution = self.solve(x)
        half = torch.linalg.solve_triangular(solution.factor, solution.cross, upper=False)
        whole = torch.linalg.solve_triangular(solution.factor.mT, half, upper=True)
        return (whole + whole.mT).mul_(self.strength / 2).add_(self.l2_weights.diag())

    def hessian_diagonal(self, x: Tensor) -> Tensor:
        return self.hessian(x).diagonal(dim1=1, dim2=2)

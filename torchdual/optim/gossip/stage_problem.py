"""A local problem within a stage of gossip: its preconditioner lasts from round to round, and it may have an L1 term.

An L1 term enters as its Moreau envelope around a multiplier, whose gradient is ``clamp(u + ρx, ±λ)``. The multiplier
moves with the proximal centre (the proximal method of multipliers), so the smoothing leaves no bias.
"""

from functools import partial

import torch
from torch import Tensor

from torchdual.optim.curvature.forms import Form
from torchdual.optim.gossip.state import GossipState
from torchdual.optim.local.problem import LocalProblem, Trial
from torchdual.optim.method import NetworkProblem

MOST_GRADIENTS = 60


def l1_pull(state: GossipState, x: Tensor) -> Tensor:
    """The envelope's gradient, before it is clamped."""
    return torch.addcmul(state.l1_multiplier, state.l1_stiffness, x)


def factor(state: GossipState, form: Form, local_form: Form, agents: Tensor | slice = slice(None)) -> Tensor:
    """The preconditioner of ``agents``: their Hessians plus the proximal term and the envelope."""
    sums = state.weight_sums[agents]
    if local_form is form:
        matrices = torch.add(state.hessians[agents], sums, alpha=state.stiffness)
    else:
        matrices = state.hessians[agents].clone()
        local_form.diagonal(matrices).add_(sums, alpha=state.stiffness)
    if form.objective.l1_weights is not None:
        local_form.diagonal(matrices).add_((state.l1_stiffness * state.pinned)[agents])
    return local_form.factor(matrices)


class StageProblem(LocalProblem):
    """Starts from the last solution.

    Args:
        form: the form of the weights.
        local_form: the form of the agent's own Hessian, which is never sent and so may be richer.
    """

    def __init__(
        self, problem: NetworkProblem, state: GossipState, form: Form, local_form: Form, linear: Tensor
    ) -> None:
        def weigh(x: Tensor) -> Tensor:
            return form.multiply(state.weight_sums, x)

        gradient = partial(problem.gradient, state)
        super().__init__(gradient, weigh, state.stiffness, linear, local_form, state.factors, MOST_GRADIENTS)
        self._state, self._weights_form, self._l1 = state, form, form.objective.l1_weights
        self._repin(state.x, torch.ones_like(state.x[:, :1], dtype=torch.bool))
        self.begin(state.x, state.gradient, state.weighted_x, state.forcing)

    def _complete(self, x: Tensor, loss_gradient: Tensor, weighted: Tensor) -> Trial:
        trial = super()._complete(x, loss_gradient, weighted)
        if self._l1 is not None:
            trial.gradient.add_(l1_pull(self._state, x).clamp_(-self._l1, self._l1))
        return trial

    def _repin(self, x: Tensor, agents: Tensor) -> Tensor:
        """Factor again for those of ``agents`` whose set of zeros has changed, and return them."""
        if self._l1 is None:
            return torch.zeros_like(agents)
        pinned = l1_pull(self._state, x).abs() < self._l1
        changed = agents & (pinned != self._state.pinned).any(1, keepdim=True)
        if changed.any():
            self._state.pinned = torch.where(changed, pinned, self._state.pinned)
            self._factors[changed[:, 0]] = factor(self._state, self._weights_form, self._form, changed[:, 0])
        return changed

    def adapt(self, trial: Trial, moved: Tensor, working: Tensor, attempt: int) -> Tensor:
        return self._repin(trial.x, moved)

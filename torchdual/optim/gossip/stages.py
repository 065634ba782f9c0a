"""The part that gossip and ADMM share: weights, local problems, and the stages in which both are tuned."""

import math

import torch
from torch import Tensor

from torchdual.linalg import dot
from torchdual.objectives.quadratic import steepest_slopes
from torchdual.optim.curvature.forms import Curvature, Full, fits_in_full, least_weights, never_flat
from torchdual.optim.gossip import audit, weights
from torchdual.optim.gossip.messages import CompressedMessages, Messages
from torchdual.optim.gossip.stage_problem import StageProblem, factor, l1_pull
from torchdual.optim.gossip.state import GossipState
from torchdual.optim.local.problem import Oracle, solve_with
from torchdual.optim.method import NetworkProblem, Start
from torchdual.optim.state import UNSET
from torchdual.optim.warm_start import is_worse_than_zero

ADAPTIVE_STAGES = 1024
"""After this stage nothing is refreshed or tuned any more, which the proofs of convergence need."""
AUDIT_SPACING = 1.3
"""The factor by which the number of the audited stage grows."""
EARLY_REFRESHES = (1, 2, 3, 4, 6)
"""The stages after which full weights are refreshed unasked, because the first audits are still on their way."""
ROUGH_REFRESHES = (2, 4, 8, 16, 32)
"""The same for rougher forms, whose drift cannot be told from their error."""
L1_STIFFNESS = 3.0
"""How much stiffer than the rest of a local problem the L1 envelope is. Softer costs rounds, stiffer gradients."""


class Stages:
    """Agents solve ``min fᵢ(x) − ⟨zᵢ, x⟩ + (s/2)‖x − aᵢ‖²`` in the norm of ``Sᵢ``, in stages.

    Stages 1, 2, 3, 4, 6, 8, 11, … end with an *audit*, unless the last one is still on its way.
    """

    def __init__(
        self, problem: NetworkProblem, state: GossipState, curvature: Curvature, oracle: Oracle, compression: int | None
    ) -> None:
        self.problem = problem
        self.state = state
        self.curvature = curvature
        self.oracle = oracle
        self.bits = compression
        self.objective = problem.objective
        self.network = problem.network
        self.l1 = problem.objective.l1_weights
        self.form = curvature.form(self.objective, state)
        # An agent never sends the Hessian that preconditions its local problem, so that one may be richer.
        self.local_form = self.form
        self.exact = curvature.is_full
        if self.form.name in ("scalar", "diagonal") and fits_in_full(self.objective, curvature.memory_budget):
            self.local_form = Full(self.objective, state)

    @property
    def gap(self) -> float:
        """ν, the second eigenvalue of the normalized Laplacian."""
        # Rounded, so that eigensolvers on different hosts lead to the same steps.
        return float(f"{min(1.0, self.network.graph.normalized_gap):.4g}")

    @property
    def stiffness(self) -> float:
        """``σ`` over the mean degree."""
        graph = self.network.graph
        return self.state.sigma * self.state.scale / max(1.0, 2 * graph.n_edges / graph.n_agents)

    def _messages(self) -> Messages:
        rounds = self.bits and not audit.has_met_trouble(self.state)
        return (CompressedMessages if rounds else Messages)(self.network, self.form, self.bits or 0)

    def start(self, start: Start) -> None:
        """Fill the state in.

        It takes one sum, one more if the given models are worse than zero, and two more for the low-rank form.
        """
        objective = self.objective
        state = self.state
        if objective.empty_agents:
            state.hops = weights.hops_to_data(self.network, objective.sizes())
        means = self._begin_at(start.models, start.warm)
        if is_worse_than_zero(float(means["value"]), float(means["value at zero"])):
            means = self._begin_at(torch.zeros_like(start.models), warm=False)
        state.typical = never_flat(means["diagonal"])
        state.floor = least_weights(objective, state.typical)
        self.curvature.prepare(self.problem, state, state.x)
        state.hessians = self.local_form.measure(state.x)
        if self.l1 is not None:
            # Where the rows give no curvature, an edge must still carry a force like λ over a weight's usual size.
            force = self.l1 * (state.typical / means["value at zero"].abs().clamp_min(1e-30)).sqrt()
            state.floor += 3 * torch.minimum(force, state.typical)
        state.first_floor = state.floor

    def _begin_at(self, x: Tensor, warm: bool) -> dict[str, Tensor]:
        """Set the models to ``x`` and the multipliers to match. Return the means over all agents, from one sum."""
        objective = self.objective
        state = self.state
        state.x = x
        state.gradient = self.problem.gradient(state, x)
        origin_values = objective(torch.zeros_like(x))[:, None]
        parts = {
            "diagonal": objective.hessian_diagonal(x),
            "value at zero": origin_values,
            "value": objective(x)[:, None] if x.any() else origin_values,
        }
        if warm:
            parts["gradient"] = state.gradient
            if self.l1 is not None:
                parts["signs"] = x.sign()
        mean = self.network.mean(torch.cat(list(parts.values()), 1), name="gossip:start")
        widths = [part.shape[1] for part in parts.values()]
        means = dict(zip(parts, mean.split(widths), strict=True))

        state.z = state.gradient - means["gradient"] if warm else torch.zeros_like(x)
        state.starts_at_optimum = warm and self._seems_optimal(means)
        if self.l1 is not None:
            state.pinned = (x == 0) & (self.l1 > 0)
            state.l1_multiplier = self.l1 * x.sign()
            if state.starts_at_optimum:
                # There the L1 term holds a weight at zero by cancelling its gradient.
                holding = -means["gradient"].clamp(-self.l1, self.l1)
                state.l1_multiplier = torch.where(state.pinned, holding, state.l1_multiplier)
        return means

    def _seems_optimal(self, means: dict[str, Tensor]) -> bool:
        """Whether a Newton step with the diagonal of the Hessian promises to gain less than ``tol``."""
        slopes = means["gradient"]
        if self.l1 is not None:
            slopes = steepest_slopes(means["signs"], slopes, self.l1)
        gain = (slopes.square() / never_flat(means["diagonal"])).sum() / 2
        return bool(gain <= self.problem.tol * means["value"].abs())

    def open(self, centre: Tensor, stiffness: float) -> None:
        """Begin a stage, with a refresh if the last audit asked for one. The anchor stays that of ``centre``."""
        state = self.state
        form = self.form
        local_form = self.local_form
        if state.stale:
            if state.stage and not self.objective.quadratic:
                state.hessians = local_form.measure(state.x)
            shared = state.hessians if local_form is form else local_form.diagonal(state.hessians)
            halo = weights.refresh(self._messages(), state, shared, centre)
            state.weighted_x = form.multiply(state.weight_sums, state.x)
            weighted = form.multiply(state.weight_sums, centre)
            state.anchor = self.anchor(weighted, self._disagreement(halo, weighted))
            state.refreshed_stage = state.stage
            state.misheard = UNSET  # a refresh waits for every message
        if state.stale or state.stiffness != stiffness:
            state.stale = False
            state.stiffness = stiffness
            if self.l1 is not None:
                proximal = state.stiffness * form.diagonal(state.weight_sums)
                state.l1_stiffness = L1_STIFFNESS * (local_form.diagonal(state.hessians).abs() + proximal)
            state.factors = factor(state, form, local_form)
        state.opening_x = state.x
        state.opening_gradient = state.gradient

    @staticmethod
    def anchor(weighted: Tensor, disagreement: Tensor) -> Tensor:
        """``Sᵢaᵢ``, for ``aᵢ`` halfway between a point and the neighbours' weighted mean of it."""
        return torch.sub(weighted, disagreement, alpha=0.5)

    def solve(self, z: Tensor) -> Tensor:
        """Solve the local problems for the multipliers ``z``."""
        state = self.state
        linear = torch.add(z, state.anchor, alpha=state.stiffness)
        if len(state.misheard):
            linear.sub_(state.misheard, alpha=state.misheard_in_z + state.stiffness * state.misheard_in_anchor)
        problem = StageProblem(self.problem, state, self.form, self.local_form, linear)
        trial = solve_with(self.oracle, problem)
        # An agent whose problem is not finite must not look as if it had solved it.
        state.x = torch.where(trial.gradient.sum(1, keepdim=True).isfinite(), trial.x, torch.nan)
        state.weighted_x = trial.weighted
        state.gradient = trial.loss_gradient
        return state.x

    def share(self) -> Tensor:
        """One round: ``Σⱼ Mᵢⱼ (xᵢ − xⱼ)`` at the last solutions."""
        state = self.state
        halo = self._messages().models(state, state.x, len(state.last_halo) > 0)
        state.disagreement = self._disagreement(halo, state.weighted_x)
        state.misheard = UNSET
        if self.network.some_are_late:
            state.misheard = weights.late_part(self.network, self.form, state, halo - state.last_halo)
        state.last_halo = halo if state.hurries else UNSET
        return state.disagreement

    def _disagreement(self, halo: Tensor, weighted: Tensor) -> Tensor:
        state = self.state
        if not self._messages().exact:
            weighted = self.form.multiply(state.weight_sums, halo[: len(weighted)])
        return weights.weighted_laplacian(self.network, self.form, state, halo, weighted)

    def models(self) -> Tensor:
        """The last solutions as the agents' models: with an L1 term, their proximal points, which have exact zeros."""
        state = self.state
        if self.l1 is None:
            return state.x
        pull = l1_pull(state, state.x)
        return (pull - pull.clamp(-self.l1, self.l1)) / state.l1_stiffness

    def recentre_l1(self) -> None:
        if self.l1 is not None:
            self.state.l1_multiplier = l1_pull(self.state, self.state.x).clamp(-self.l1, self.l1)

    def close(self, most_imbalance: float) -> None:
        """End a stage, and send or act on an audit if one is due."""
        state = self.state
        state.stage += 1
        state.stage_step = 0
        if state.stage > ADAPTIVE_STAGES:
            state.forcing *= (1 - 1 / state.stage) ** 2  # errors with a finite sum, as the proofs need
            state.hurries = False
            return
        if not self.objective.quadratic:
            state.stale |= state.stage in (EARLY_REFRESHES if self.exact else ROUGH_REFRESHES)
        if state.audit is None and state.stage >= state.next_audit:
            self._send_audit()
        if state.audit is not None and self.network.traffic.rounds >= state.audit_due:
            self._act_on_audit(most_imbalance)
        if len(state.heard_weights) and audit.has_met_trouble(state):
            # More bits would not do: a rounded weight is too stiff wherever only a tiny penalty gives curvature.
            state.stale, state.last_residual = True, math.inf
            state.weights = state.heard_models = state.heard_weights = state.heard_norms = UNSET

    def _send_audit(self) -> None:
        state = self.state
        x, move = state.x, state.x - state.opening_x
        met = dot(move, state.gradient - state.opening_gradient)
        assumed = dot(move, self.local_form.multiply(state.hessians, move))
        sizes = dot(move, self.form.multiply(state.weight_sums, move)), dot(x, state.weighted_x)
        saturates = self.exact and self.objective.flattens
        leap = dot(move, self.objective.hessian_operator(0 * x)(move)) if saturates else torch.zeros_like(met)
        parts = torch.cat([dot(x, state.disagreement), *sizes, met, (met - assumed).abs(), leap], 1)
        state.audit = self.network.start_sum(parts.sum(0), name="gossip:audit")
        state.audit_due = self.network.traffic.rounds + self.network.sum_rounds
        state.audited_stage, state.next_audit = state.stage, math.ceil(AUDIT_SPACING * state.stage)

    def _act_on_audit(self, most_imbalance: float) -> None:
        state = self.state
        assert state.audit is not None
        found, state.audit = audit.Audit(*self.network.finish_sum(state.audit).tolist()), None
        least = min(found.apart, found.moved) if self.network.graph.n_edges else found.moved
        if least > 16 * torch.finfo(state.x.dtype).eps * found.size:  # or only rounding errors are left to measure
            if found.leap > 0 and len(state.first_floor):  # format 1 has none
                audit.adjust_floor(state, found)
            audit.apply(state, found._replace(apart=found.apart / self.gap), most_imbalance, self.exact)

"""The part that the curvature-weighted methods share: weights, local problems, and the audits that tune them."""

import math
from typing import Any

import torch
from torch import Tensor

from torchdual.checks import one_of, positive
from torchdual.errors import InputError
from torchdual.network import Network
from torchdual.objectives.base import Operator
from torchdual.optim import weights
from torchdual.optim.base import DecentralizedOptimizer, State
from torchdual.optim.curvature import Form, Full, Scalar, fits_in_full
from torchdual.optim.local import LocalSolver, dot
from torchdual.optim.low_rank import LowRank, affordable_rank

FORMS = ("auto", "full", "low_rank", "diagonal")
MEMORY_BUDGET = 2e9
FIRST_SIGMA, LEAST_SIGMA, MOST_SIGMA = 1.5, 0.5, 6.0
MOST_HOPS = 8
DRIFT = 0.35
"""Weights are refreshed when the curvature along a stage's move is this far, relatively, from what they assume."""
L1_STIFFNESS = 3.0
"""How much stiffer than the rest of a local problem the L1 envelope is. Softer costs rounds, stiffer gradients."""
L1_FLOOR = 3.0
AUDIT_SPACING = 1.3
ADAPTIVE_STAGES = 1024
"""After this stage nothing is refreshed or tuned any more, which the proofs of convergence need."""


def curvature_settings(share_hessians: bool, curvature: str, memory_budget: float) -> dict[str, Any]:
    """The checked arguments that every curvature-weighted optimizer takes."""
    if not share_hessians and curvature != "auto":
        raise InputError(f"curvature={curvature!r} says how to share Hessians, but share_hessians is off")
    return {
        "share_hessians": bool(share_hessians),
        "curvature": one_of("curvature", curvature, FORMS),
        "memory_budget": positive("memory_budget", memory_budget),
    }


def choose_form(optimizer: DecentralizedOptimizer) -> Form:
    """The form that was asked for, or the richest that fits the memory budget."""
    objective, name, budget = optimizer.objective, optimizer.defaults["curvature"], optimizer.defaults["memory_budget"]
    if not optimizer.defaults["share_hessians"]:
        return Scalar(objective)
    if name == "full" or (name == "auto" and fits_in_full(objective, budget)):
        return Full(objective)
    rank = affordable_rank(objective, budget)
    return LowRank(optimizer, rank) if rank and name != "diagonal" else Form(objective)


class Proximal:
    """Agents solve ``min fᵢ(x) − ⟨zᵢ, x⟩ + (s/2)‖x − aᵢ‖²`` in the norm of ``Sᵢ``, in stages.

    Stages 1, 2, 3, 4, 6, 8, 11, … end with an *audit*: one reduction of five numbers. It compares the agents'
    disagreement with the stage's move to tune ``σ``, and the curvature met with the weights to decide on a refresh.
    """

    balance = (0.5, 4.0)
    """The range of disagreement over move, both squared, within which ``σ`` is left alone."""
    forcing = 0.3
    """The part of its residual that a local solve may leave. Tighter solves cost gradients and save no rounds."""

    def __init__(self, optimizer: DecentralizedOptimizer) -> None:
        objective, settings = optimizer.objective, optimizer.defaults
        if not objective.smooth:
            raise InputError(
                f"{type(objective).__name__} is not smooth, which the default method needs. Use td.paper.algorithm(4 "
                "or 6, …) if it has a conjugate, and td.paper.sliding(…) otherwise"
            )
        self.optimizer = optimizer
        self.form = choose_form(optimizer)
        self.exact = isinstance(self.form, Full)
        private = self.form.name in ("scalar", "diagonal") and fits_in_full(objective, settings["memory_budget"])
        self.solver = LocalSolver(self.form, Full(objective) if private else self.form, optimizer.local_gradient)
        self.first_hops = weights.hops_to_data(self.network, objective.sizes())

    @property
    def network(self) -> Network:
        return self.optimizer.network

    @property
    def gap(self) -> float:
        """ν, the second eigenvalue of the normalized Laplacian."""
        # Rounded, so that eigensolvers on different hosts lead to the same steps.
        return float(f"{min(1.0, self.network.graph.normalized_gap):.4g}")

    def stiffness(self, state: State) -> float:
        """``s``."""
        graph = self.network.graph
        return state["sigma"] * state["scale"] / max(1.0, 2 * graph.n_edges / graph.n_agents)

    def upcoming_rounds(self, state: State) -> int:
        return 2 + state.get("hops", self.first_hops) if state.get("stale", True) else 1

    def start(self, state: State) -> None:
        objective = self.optimizer.objective
        self.form.prepare(objective.models.detach())
        self.solver.start(state, objective.models.detach().clone())
        typical = weights.typical_curvature(self.network, self.solver.own_form.diagonal(state["hessians"]))
        part = max(weights.FLOOR, 100 * torch.finfo(typical.dtype).eps)
        state["floor"] = torch.where(objective.l2_weights > 0, 0.0, part * typical)
        if objective.l1_weights is not None:
            self._start_l1(state, objective.l1_weights, typical)
        state.update(sigma=FIRST_SIGMA, scale=1.0, stretch=1.0, stale=True, stiffness=0.0, forcing=self.forcing)
        gradient = state["gradient"]
        state["z"] = gradient - self.network.mean(gradient) if self.optimizer.warm else torch.zeros_like(gradient)
        state.update(hops=self.first_hops, stage=0, stage_step=0, next_audit=1, last_residual=math.inf)

    def _start_l1(self, state: State, l1: Tensor, typical: Tensor) -> None:
        x = state["x"]
        state.update(l1_multiplier=l1 * x.sign(), pinned=(x == 0) & (l1 > 0))
        # Where the rows give no curvature, an edge must still carry a force like λ over a weight's usual size.
        value = self.network.mean(self.optimizer.objective(torch.zeros_like(x))[:, None]).abs()
        state["floor"] += L1_FLOOR * torch.minimum(l1 * (typical / value.clamp_min(1e-30)).sqrt(), typical)

    def pooled_solver(self, state: State) -> Operator | None:
        """A rough inverse of the pooled Hessian from low-rank curvature that is shared anyway. One reduction."""
        if not isinstance(self.form, LowRank) or not state:
            return None
        pooled = self.form.unpack(self.network.sum(self.form.pack(state["hessians"]))[None])
        self.form.diagonal(pooled).add_(state["floor"])
        factors = self.form.factor(pooled)
        return lambda vector: self.form.solve(factors, vector[None])[0]

    def open_stage(self, state: State, centre: Tensor) -> None:
        """Refresh as the last audit asked. ``state["anchor"]`` stays the :meth:`anchor` of ``centre``."""
        if state["stale"]:
            if state["stage"] and not self.optimizer.objective.quadratic:
                state["hessians"] = self.solver.own_form.measure(state["x"])
            halo = weights.refresh(self.network, self.form, state, self.solver.shareable(state["hessians"]), centre)
            state["weighted_x"], weighted = (self.form.multiply(state["weight_sums"], v) for v in (state["x"], centre))
            disagreement = weights.weighted_laplacian(self.network, self.form, state, halo, weighted)
            state["anchor"] = self.anchor(weighted, disagreement)
        if state["stale"] or state["stiffness"] != self.stiffness(state):
            state.update(stale=False, stiffness=self.stiffness(state))
            if self.solver.l1 is not None:
                diagonal = self.solver.own_form.diagonal(state["hessians"]).abs()
                diagonal += state["stiffness"] * self.form.diagonal(state["weight_sums"])
                state["l1_stiffness"] = L1_STIFFNESS * diagonal
            state["factors"] = self.solver.factor(state, state["hessians"])
        state.update(opening_x=state["x"], opening_gradient=state["gradient"])

    @staticmethod
    def anchor(weighted: Tensor, disagreement: Tensor) -> Tensor:
        """``Sᵢaᵢ``, for ``aᵢ`` halfway between a point and the neighbours' weighted mean of it."""
        return torch.sub(weighted, disagreement, alpha=0.5)

    def solve(self, state: State, z: Tensor) -> Tensor:
        return self.solver.solve(state, torch.add(z, state["anchor"], alpha=state["stiffness"]))

    def share(self, state: State) -> Tensor:
        """One round: ``Σⱼ Mᵢⱼ (xᵢ − xⱼ)`` at the last solutions."""
        halo = self.network.exchange(state["x"])
        return weights.weighted_laplacian(self.network, self.form, state, halo, state["weighted_x"])

    def close_stage(self, state: State, disagreement: Tensor) -> None:
        state.update(stage=state["stage"] + 1, stage_step=0)
        if state["next_audit"] <= state["stage"] <= ADAPTIVE_STAGES:
            state["next_audit"] = math.ceil(AUDIT_SPACING * state["stage"])
            self._audit(state, disagreement)
        elif state["stage"] > ADAPTIVE_STAGES:
            state["forcing"] *= (1 - 1 / state["stage"]) ** 2  # errors with a finite sum, as the proofs need

    def _audit(self, state: State, disagreement: Tensor) -> None:
        x, move = state["x"], state["x"] - state["opening_x"]
        met = dot(move, state["gradient"] - state["opening_gradient"])
        assumed = dot(move, self.solver.own_form.multiply(state["hessians"], move))
        sizes = dot(move, self.form.multiply(state["weight_sums"], move)), dot(x, state["weighted_x"])
        sums = self.network.sum(torch.cat([dot(x, disagreement), *sizes, met, (met - assumed).abs()], 1))
        apart, moved, size, curvature, drift = sums.tolist()
        if not min(apart if self.network.graph.n_edges else moved, moved) > 16 * torch.finfo(x.dtype).eps * size:
            return  # only rounding errors are left to measure
        apart, scale = apart / self.gap, state["scale"]
        if self.exact:
            state["stale"] = drift > DRIFT * curvature
        else:
            state["stale"] = not self.optimizer.objective.quadratic and state["stage"] in (2, 4, 8, 15, 34)
            # Approximate weights overstate the curvature of the directions that are left. Follow the true one down.
            seen = curvature / moved * state["sigma"] * state["scale"] / state["stiffness"]
            state["scale"] = 2.0 ** round(math.log2(min(1.0, max(seen, state["scale"] / 4, 1e-10))))
        if state["stage"] > 2:
            self._rebalance(state, apart / moved, apart + moved >= state["last_residual"])
        # Residuals in different norms cannot be compared.
        state["last_residual"] = math.inf if state["stale"] or state["scale"] != scale else apart + moved

    def _rebalance(self, state: State, imbalance: float, no_progress: bool) -> None:
        low, high = self.balance
        if no_progress:  # loose local solves can feed an oscillation
            state["forcing"] = max(0.01, state["forcing"] / 2)
        if imbalance < low:
            state.update(sigma=max(LEAST_SIGMA, state["sigma"] / 1.5), stretch=max(1.0, state["stretch"] / 1.5))
        elif imbalance > high:
            if state["sigma"] == MOST_SIGMA and (no_progress or not self.exact):
                state["stretch"] *= 1.5  # the safeguard: a stage left too much disagreement beside its move
            state["sigma"] = min(MOST_SIGMA, 1.5 * state["sigma"])
            # Unlike Hessians make some edges weak in some directions. Averaging the weights evens that out.
            if self.exact and state["hops"] < MOST_HOPS:
                state.update(hops=min(MOST_HOPS, max(1, 2 * state["hops"])), stale=True)

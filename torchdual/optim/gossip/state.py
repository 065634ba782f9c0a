"""What the methods that gossip with curvature weights remember."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchdual.network import Flight
from torchdual.optim.state import UNSET, CurvatureState


@dataclass(eq=False)
class GossipState(CurvatureState):
    """Tensors have one row for each of this site's agents, unless they say otherwise."""

    x: Tensor = UNSET
    """The last local solutions."""
    gradient: Tensor = UNSET
    """``∇fᵢ`` there."""
    starts_at_optimum: bool = False
    """Whether the run began warm, from models whose pooled gradient was as good as zero."""

    # The weights
    weights: Tensor = UNSET
    """``Pⱼ`` for the own agents and their neighbours."""
    weight_sums: Tensor = UNSET
    """``Sᵢ``."""
    floor: Tensor = UNSET
    first_floor: Tensor = UNSET
    """``(dim,)``: the least weight of each parameter, now and at the start."""
    hops: int = 0
    """The rounds over which Hessians are averaged before they become weights."""
    stale: bool = True
    """Whether the next stage begins with a refresh."""

    # With compression: what was last decoded from the own agents and their neighbours
    heard_models: Tensor = UNSET
    heard_weights: Tensor = UNSET
    heard_norms: Tensor = UNSET
    """Cholesky factors of ``Pⱼ`` and ``Sⱼ``."""
    norms_are_due: bool = False

    # Under faults
    hurries: bool = False
    """Whether an agent may go on without a model that is late."""
    least_residual: float = math.inf
    """The least that an audit has found, in whatever norm."""
    last_halo: Tensor = UNSET
    """The models of the last exchange, which stand in for late ones."""
    misheard: Tensor = UNSET
    """What that adds to ``disagreement``. The next local problem has it, and nothing after that."""
    misheard_in_z: float = 0.0
    misheard_in_anchor: float = 0.0
    """The factors with which ``disagreement`` was taken from the multiplier and the anchor."""

    # The local problems
    weighted_x: Tensor = UNSET
    """``Sᵢxᵢ``. Passes over the matrices dominate a round's time, so it is kept for all who need it."""
    anchor: Tensor = UNSET
    """``Sᵢaᵢ``, for the proximal centre ``aᵢ``."""
    stiffness: float = 0.0
    """``s``, the weight of the proximal term."""
    factors: Tensor = UNSET
    """The preconditioner, ``Hᵢ + sSᵢ`` factored."""
    disagreement: Tensor = UNSET
    """``Σⱼ Mᵢⱼ (xᵢ − xⱼ)``."""
    relaxed: Tensor = UNSET
    """ADMM's over-relaxed models."""

    # An L1 term's envelope
    l1_multiplier: Tensor = UNSET
    l1_stiffness: Tensor = UNSET
    pinned: Tensor = UNSET
    """The weights that the envelope holds at zero."""

    # The stage
    stage: int = 0
    stage_step: int = 0
    opening_x: Tensor = UNSET
    opening_gradient: Tensor = UNSET

    # What audits tune
    sigma: float = 1.5
    scale: float = 1.0
    """How much less curvature the slowest directions have than approximate weights say."""
    stage_factor: float = 1.0
    """How much longer stages are than the graph's spectrum asks."""
    forcing: float = 0.3
    """The part of its residual that a local solve may leave."""
    tolerated_leap: float = 1e3
    next_audit: int = 1
    last_residual: float = math.inf
    audit: Flight | None = None
    """The sum that is on its way."""
    audit_due: int = 0
    """The count of exchanges at which it has arrived. Other traffic may bring it sooner, but must not steer the run."""
    audited_stage: int = 0
    refreshed_stage: int = 0
    """The first stage that had the present weights."""

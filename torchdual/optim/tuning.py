"""Every constant that was found by measurement, not by proof. ``docs/method.md`` says what each one does.

None of them bears on whether a run may call itself converged.
"""

from typing import NamedTuple

# Both mixings

FLOOR = 1e-9
"""An unpenalised parameter's least weight, as a part of its pooled curvature at the start, so free of units."""
OFFSET_RATIO, ROUGH_OFFSET_RATIO = 10.0, 1.0
"""A column is centred if its mean is this many deviations from zero, with full Hessians and with rougher forms."""

# Oracles

PAIRS = 5
"""The steps that the L-BFGS oracle remembers."""
PATIENCE = 6
"""Gradients after which an agent that is still at work takes a new Hessian."""
MOST_GRADIENTS = 60
SHORTEST_RETRY, LONGEST_RETRY = 0.01, 0.7
"""The range by which a local step that overshot is shortened."""

# Tree mixing


class Pace(NamedTuple):
    """How boldly a run on a tree moves. ``python -m recipes.pace`` finds Newton's and the dual method's alike."""

    first_step: float
    """The first step from zero, as a multiple of the way to the mean."""
    momentum: float
    power: float
    """Later centres pass the mean by ``momentum`` times this power of the relative descent."""


class LocalSolves(NamedTuple):
    """How a tree's agents solve their own problems. The same search finds these."""

    sigma: float
    """The weight of the proximal term."""
    aim: float
    """How far the gradient is asked to go, from where it is to the multiplier. At 0 the method is Newton's."""
    carry: float
    """The part of the centre's momentum that the multiplier follows."""
    trust: float
    """How much an agent's model owes to the gradient at its solution. The rest comes from that at the centre."""
    above: float
    """Below this relative descent Newton's method doubles its digits, and local solves add nothing."""


NEWTON_PACE = Pace(1.61, 1.8, 0.733)
COUPLED_NEWTON_PACE = Pace(0.83, 0.75, 0.426)
"""For a softmax, whose curvature rises in some directions while it falls in others."""
DUAL_PACE = Pace(1.19, 0.606, 0.658)
"""After local solves, whatever the loss."""
LOCAL_SOLVES = LocalSolves(0.119, 0.468, 0.208, 0.327, 1.08e-3)
COLD_START = 0.8, 1.25
"""A start within this range of the value at zero, such as a layer's random one, counts as zero. A worse is dropped."""
WARM_CAUTION = 1.0
"""The first step from a warm start is shortened by this times the relative descent."""
FADING_BELOW, MOST_FADING = 1e-3, 0.7
"""The relative descent below which steps allow for a curvature that falls, and the most by which its logarithm may."""
TREE_FORCING, TREE_GRADIENTS = 0.1, 3
"""The part of its residual that a local solve may leave, and the most gradients that it may take."""
LOCAL_SOLVE_STEPS = 20
"""After this many steps the safeguarded Newton method is left, which the proof of convergence needs."""
LOCAL_FACTOR_WORK = 1e9
"""The multiplications up to which agents may factor their Hessians, even if forming them takes far fewer."""
SUFFICIENT_DECREASE = 1e-4
LADDER = tuple(4.0**-power for power in range(1, 11))
"""The parts of a step at which agents also send their values, after one has failed."""
FIRST_DAMPING, DAMPING_FACTOR = 0.05, 4.0
SECANT_PAIRS, SECANT_ENTRIES = 200, 2**22
"""The most steps that the root remembers to correct approximate curvature, and the most numbers in them."""
IDLE_STEPS, IDLE_SECANT_STEPS = 6, 40
"""Steps without progress after which a run is stuck, with full Hessians and with rougher forms."""

# Gossip

FIRST_SIGMA, LEAST_SIGMA, MOST_SIGMA = 1.5, 0.5, 6.0
FORCING, ADMM_FORCING, LEAST_FORCING = 0.3, 0.1, 0.01
"""The part of its residual that a local solve may leave. Over-relaxation amplifies errors, so ADMM's is smaller."""
STAGE_LENGTH, ADMM_STAGE_LENGTH = 0.55, 0.6
"""A stage's steps, times the root of its inverse condition number."""
MOMENTUM_RAMP = (2.0, 3.4)
"""``β ≤ (k + a)/(k + b)`` at step ``k`` of a stage."""
SECOND_MOMENTUM = 0.9
RELAXATION = 1.8
KEPT_WEIGHTS = 0.05
"""The part of the old weights that a refresh keeps. Weights that collapse at once let saturated agents run away."""
L1_STIFFNESS = 3.0
"""How much stiffer than the rest of a local problem the L1 envelope is. Softer costs rounds, stiffer gradients."""
L1_FLOOR = 3.0

# Gossip's audits

AUDIT_SPACING = 1.3
ADAPTIVE_STAGES = 1024
"""After this stage nothing is refreshed or tuned any more, which the proofs of convergence need."""
RELAPSE = 5.0
"""A residual this many times the least so far, in whatever norm, ends the guessing at late models."""
DRIFT = 0.35
"""Weights are refreshed when the curvature along a stage's move is this far, relatively, from what they assume."""
EARLY_REFRESHES = (1, 2, 3, 4, 6)
"""The stages after which full weights are refreshed unasked, because the first audits are still on their way."""
ROUGH_REFRESHES = (2, 4, 8, 15, 34)
"""The same for rougher forms, whose drift cannot be told from their error."""
BALANCE, ADMM_BALANCE = (0.5, 4.0), (0.5, 8.0)
"""The range of disagreement over move, both squared, within which ``σ`` is left alone."""
ADJUSTMENT = 1.5
"""The factor by which an audit changes ``σ`` or the length of stages."""
MOST_HOPS = 8
RUNAWAY_LEAP, RUNAWAY_FLOOR = 1e3, 1e-2
"""A stage that moves the scores by dozens raises the weights' floor to this part of the curvature at the start."""
LEAP_TOLERANCE = 100.0
FLOOR_STAGE = 30
"""From this stage on the floor falls whenever agents crawl."""

# Compression

BITS = 5
"""For each number, if the caller does not say."""
FIRST_HESSIAN_BITS, ONLY_HESSIAN_BITS = 7, 16
"""The further bits for a Hessian that has no earlier one to lean on, and for one that no later one corrects."""
GRADIENT_BITS, NORM_BITS, UNPENALISED_BITS = 16, 4, 24
"""For a tree's gradients, for the norms in which gossip rounds, and for all numbers without an L2 penalty."""
UNPENALISED_LIFT = 1e-6
CLOSING_GAP = 1e-6
"""The estimated relative gap from which a tree sends exact gradients, and keeps the Hessian that it has."""
ROUNDED_SUMS, CLOSING_SUMS, ROUNDED_STAGES = 25, 4, 200
"""After these a tree's sums and gossip's messages are exact."""

# The choice of mixing

TREE_SUMS, ROUGH_TREE_SUMS = 6, 50
"""The sums that a run on a tree is expected to take, with full Hessians and with rougher forms."""
GOSSIP_SUMS, ROUGH_GOSSIP_SUMS = 5, 30
"""The same for gossip, where set-up and stopping halt the rounds."""
GOSSIP_ROUNDS, ROUGH_GOSSIP_ROUNDS = 35, 100
"""Gossip's expected exchanges, times the root of the normalized Laplacian's second eigenvalue."""

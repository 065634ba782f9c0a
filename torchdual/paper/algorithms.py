"""Algorithms 3 to 10, as settings of ``DualFGM``."""

import copy
import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdual.checks import positive, whole_number
from torchdual.errors import InputError
from torchdual.network import Network
from torchdual.network.gossip import ChebyshevGossip, Gossip
from torchdual.network.relay import Relay
from torchdual.optim import DualFGM
from torchdual.optim.function_class import FunctionClass
from torchdual.optim.local.fast_gradient import first_alpha
from torchdual.optim.local.known_constants import ExactOracle, InnerFGM
from torchdual.paper import radii, theorems
from torchdual.paper.plan import Plan, refuse_faults
from torchdual.paper.printed import Options, Printed, PrintedFGM, PrintedState
from torchdual.paper.radii import Bound

NEEDS = {
    3: ("conjugate", "smooth", "strongly convex"),
    4: ("conjugate", "strongly convex"),
    5: ("conjugate", "smooth"),
    6: ("conjugate",),
    7: ("smooth", "strongly convex"),
    8: ("smooth",),
    9: ("smooth", "strongly convex sum"),
    10: ("smooth",),
}


def algorithm(
    number: int,
    objective: Any,
    graph: Any,
    *,
    eps: float = 1e-6,
    R: float | None = None,
    R_x: float | None = None,
    inner_steps: int | None = None,
    chebyshev: bool = False,
    even_out: bool = False,
    neighbours_only: bool = False,
    faults: Any = None,
) -> PrintedFGM:
    """One of the paper's distributed algorithms, planned for an ``(eps, eps/R)``-solution.

    That is a model ``xᵢ`` at each agent with ``Σ fᵢ(xᵢ) − F* ≤ eps`` and ``‖√W x‖ ≤ eps/R``. The optimizer's ``plan``
    tells the cost before the first step, and ``td.fit`` ends there at the latest.

    | local functions         | closed-form conjugate | inner loop  | augmented      |
    |-------------------------|-----------------------|-------------|----------------|
    | strongly convex, smooth | 3                     | 7           | 9 (one μᵢ > 0) |
    | strongly convex         | 4                     | ``sliding`` |                |
    | smooth                  | 5                     | 8           | 10             |
    | neither                 | 6                     | ``sliding`` |                |

    Args:
        number: 3 to 10, in the paper's order.
        objective: as for ``DualFGM``.
        graph: as for ``DualFGM``.
        eps: the absolute accuracy ``ε``.
        R: a bound on the norm of the dual solution; by default a computed one.
        R_x: a bound on the norm of the stacked solution, ``√n_agents ‖x*‖``; by default a computed one. The
            regularizers are centred at 0.
        inner_steps: a ``T`` of your own. Below the theorem's it voids the guarantee, and ``fit`` follows no plan.
        chebyshev: whether ``W`` is a Chebyshev polynomial of the Laplacian, in ``R`` and the guarantee too. A step
            then takes ``⌊√χ⌋`` rounds, and about that many times fewer steps are needed.
        even_out: whether to add ``(μ̄ − μᵢ)/2 ‖x‖²`` to each ``fᵢ``, in the guarantee too. The optimum stays, and the
            mean ``μ̄`` takes the place of the least ``μᵢ``. For Algorithms 3 and 7.
        neighbours_only: whether agents find the constants and the spectrum by neighbour exchange, which counts as
            rounds, instead of by network-wide reductions.
        faults: refused, since the plan holds only on a perfect network.

    Examples:
        >>> import torchdual as td
        >>> shards = [([[1.0]], [2.0]), ([[1.0]], [4.0]), ([[1.0]], [9.0])]
        >>> optimizer = algorithm(3, td.LeastSquares(shards, intercept=False), "path", eps=1e-6)
        >>> for _ in range(optimizer.plan.steps):
        ...     optimizer.step()
        >>> optimizer.objective.models.flatten().round(decimals=6).tolist()
        [5.0, 5.0, 5.0]
    """
    refuse_faults(faults)
    number = theorems.check_number(number)
    if inner_steps is not None and number not in theorems.INNER_LOOP:
        raise InputError(f"Algorithm {number} has no inner loop: inner_steps is for Algorithms 7 to 10")
    if even_out and number not in (3, 7):
        raise InputError(f"even_out is for Algorithms 3 and 7, not {number}")
    options = Options(
        number,
        positive("eps", eps),
        None if R is None else positive("R", R),
        None if R_x is None else positive("R_x", R_x),
        None if inner_steps is None else whole_number("inner_steps", inner_steps),
        bool(chebyshev),
        bool(even_out),
        bool(neighbours_only),
    )
    return PrintedFGM(objective, graph, mixing=partial(_set_up, options=options))


def restart(optimizer: PrintedFGM, graph: Any) -> PrintedFGM:
    """Carry a run over to another graph of the same agents, and return the optimizer to go on with.

    The multipliers and the counts are kept and the momentum is dropped. The new ``plan`` counts from the change.
    """
    if not isinstance(optimizer, PrintedFGM):
        raise InputError(f"restart takes an optimizer from td.paper.algorithm, not a {type(optimizer).__name__}")

    return PrintedFGM(optimizer.objective, graph, mixing=partial(_carry_over, old=optimizer))


def _carry_over(new: DualFGM, old: PrintedFGM) -> Printed:
    new.network.traffic, new.memory = replace(old.traffic), copy.deepcopy(old.memory)
    scheme = _set_up(new, old.method.options, old.method.multiplier_bound)
    if isinstance(new.memory, PrintedState):
        new.memory.z_ahead, new.memory.alpha = new.memory.z, first_alpha(scheme.listing.q)
    return scheme


@torch.no_grad()
def _set_up(optimizer: DualFGM, options: Options, multiplier_bound: float | None = None) -> Printed:
    objective, number = optimizer.objective, options.algorithm
    pool, gossip = _connect(optimizer.network, options)
    kind = FunctionClass.of(objective, pool)
    kind.require(f"Algorithm {number}", *(NEEDS[number][:-1] if options.even_out else NEEDS[number]))
    mu, L = kind.mean_strong_convexity if number == 9 else kind.strong_convexity, kind.smoothness
    shift: float | Tensor = 0.0
    if options.even_out:
        kind.require(f"Algorithm {number} with even_out", "strongly convex sum")
        mu, shift = kind.mean_strong_convexity, kind.mean_strong_convexity - objective.strong_convexity()
        L = float(pool.max((objective.smoothness() + shift)[:, None], name="paper:smoothness"))

    needs_R_x = number not in (3, 4) or options.R is None
    R_x = radii.solution_norm(objective, pool, kind, options.R_x) if needs_R_x else None
    if multiplier_bound is not None:
        start = 0.0 if optimizer.duals is None else radii.stacked_norm(optimizer.duals, pool)
        R = Bound((multiplier_bound + start) / math.sqrt(gossip.lambda_min), "(M + ‖z‖)/√λ⁺min at the restart")
    elif options.R is not None:
        R, multiplier_bound = Bound(options.R, "given"), options.R * math.sqrt(gossip.lambda_max)
    else:
        assert R_x is not None
        multiplier_bound, source = radii.gradient_norm(objective, pool, L, R_x.value)
        R = Bound(multiplier_bound / math.sqrt(gossip.lambda_min), source)

    constants = theorems.Constants(
        eps=options.eps,
        lambda_min=gossip.lambda_min,
        lambda_max=gossip.lambda_max,
        R=R.value,
        R_x=R_x.value if R_x else None,
        strong_convexity=mu,
        smoothness=L,
        n_agents=objective.total_agents,
    )
    line, (N, T) = theorems.listing(number, constants), theorems.iterations(number, constants)
    shift = shift + line.primal_regularizer
    oracle: ExactOracle | InnerFGM
    if T:
        steps = options.inner_steps or T
        oracle = InnerFGM(steps, line.strong_convexity, line.smoothness, shift, line.augmentation, gossip)
    else:
        steps, oracle = 0, ExactOracle(objective, shift)
    last_step = optimizer.steps + N if steps >= T else None

    # The output x*(z_N) takes one more call of the oracle.
    T = max(T, steps)
    products = N + ((N + 1) * T if line.augmentation else 0)
    rounds = products * gossip.rounds if optimizer.graph.n_edges else 0
    sources = {"R": R.source, **({"R_x": R_x.source} if R_x else {})}
    plan = Plan(options.eps, N, T, rounds, (N + 1) * T, R.value, constants.R_x, sources)
    return Printed(options, line, plan, gossip, oracle, multiplier_bound, last_step)


def _connect(network: Network, options: Options) -> tuple[Network, Gossip]:
    """The network that pools the constants, and the paper's ``W``."""
    pool = Relay(network) if options.neighbours_only else network
    spectrum = pool.spectrum() if isinstance(pool, Relay) else (network.graph.lambda_min, network.graph.lambda_max)
    return pool, (ChebyshevGossip if options.chebyshev else Gossip)(network, *spectrum)

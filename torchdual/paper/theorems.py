"""The constants of each listing, and the iterations that its theorem prescribes. Plain arithmetic: nothing runs."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torchdual.checks import positive, whole_number
from torchdual.errors import InputError

PRIMAL_REGULARIZER = (5, 6, 8, 10)
DUAL_REGULARIZER = (4, 6)
INNER_LOOP = (7, 8, 9, 10)
AUGMENTED = (9, 10)


@dataclass(frozen=True, kw_only=True)
class Constants:
    """What the theorems ask to know. Norms are of all agents' vectors stacked; upper bounds will do for both radii.

    Attributes:
        eps: the accuracy ``ε``.
        lambda_min: the smallest positive eigenvalue of ``W``.
        lambda_max: the largest eigenvalue of ``W``.
        R: the norm of the dual solution. It is at most ``M/√lambda_min``, where ``M = ‖∇F(x*)‖``.
        R_x: the norm of the solution, which is ``√n_agents`` times that of one model. Algorithms 5 to 10 need it.
        strong_convexity: the least ``μᵢ`` for Algorithms 3, 4 and 7, and the mean ``μᵢ`` for Algorithm 9.
        smoothness: the greatest ``Lᵢ``. Algorithms 4 and 6 do without.
        n_agents: Algorithms 9 and 10 need it.
    """

    eps: float
    lambda_min: float
    lambda_max: float
    R: float
    R_x: float | None = None
    strong_convexity: float | None = None
    smoothness: float | None = None
    n_agents: int | None = None

    def need(self, name: str) -> float:
        """A constant that must be given, finite and positive."""
        return positive(name, getattr(self, name))


@dataclass(frozen=True)
class Listing:
    """The first line of a listing. An algorithm that lacks one of the three terms has a weight of 0 for it.

    Attributes:
        primal_regularizer: the weight of ``‖x‖²/2``.
        dual_regularizer: the weight of ``‖y‖²/2``.
        augmentation: the weight of ``⟨x, Wx⟩/2``.
        step: the outer step size, the inverse of the dual's smoothness.
        q: the outer loop's inverse condition number.
        strong_convexity: of the local problem, with the terms above.
        smoothness: likewise.
    """

    primal_regularizer: float
    dual_regularizer: float
    augmentation: float
    step: float
    q: float
    strong_convexity: float
    smoothness: float


class Iterations(NamedTuple):
    """The paper's ``N`` and ``T``. ``inner`` is 0 where the oracle is exact."""

    outer: int
    inner: int


def check_number(number: int) -> int:
    if whole_number("the algorithm's number", number) in (1, 2):
        name = "fgm" if number == 1 else "constrained_fgm"
        raise InputError(f"Algorithm {number} is centralized and takes no graph: use td.paper.{name}")
    if number > 10:
        raise InputError(f"the paper's distributed algorithms are numbered 3 to 10, not {number}")
    return int(number)


def listing(number: int, c: Constants) -> Listing:
    """The constants with which Algorithm ``number`` runs."""
    eps, lambda_min, lambda_max = c.need("eps"), c.need("lambda_min"), c.need("lambda_max")
    primal = eps / c.need("R_x") ** 2 if check_number(number) in PRIMAL_REGULARIZER else 0.0
    dual = eps / (4 * c.need("R") ** 2) if number in DUAL_REGULARIZER else 0.0
    mu = inner_mu = primal or c.need("strong_convexity")
    L, alpha = math.inf if dual else c.need("smoothness") + primal, 0.0
    if number in AUGMENTED:
        # The printed sum of the μᵢ is safe for the outer loop, because the augmented dual is 1/α-smooth. The inner
        # loop needs the true curvature, and along the consensus direction that is at most the mean.
        mu, inner_mu = c.need("n_agents") * mu, primal or mu / 2
        alpha = mu / lambda_min
        L = c.need("smoothness") + alpha * lambda_max + c.need("n_agents") * primal
    step = 1 / (lambda_max / mu + dual)
    return Listing(primal, dual, alpha, step, min(1.0, step * (dual or lambda_min / L)), inner_mu, max(L, inner_mu))


def iterations(number: int, constants: Constants) -> Iterations:
    """The iterations after which Algorithm ``number`` has an ``(ε, ε/R)``-solution, by its theorem.

    ``N`` is as printed. ``T`` has the two corrections that ``docs/paper.md`` explains, and is never below the printed.

    Examples:
        >>> ring = {"lambda_min": 0.152, "lambda_max": 4.0}
        >>> iterations(3, Constants(eps=1e-6, R=1.0, strong_convexity=0.1, smoothness=1.0, **ring))
        Iterations(outer=602, inner=0)
    """
    c, line = constants, listing(number, constants)
    eps, R, chi = c.eps, c.need("R"), c.lambda_max / c.lambda_min
    if number in DUAL_REGULARIZER:
        # The theorems' χM² is λmax R² at R = M/√λmin. Algorithm 6's 16 is a 4 with μ = ε/(4 R_x²).
        mu = line.strong_convexity / (4 if number == 6 else 1)
        condition = 4 * c.lambda_max * R**2 / (mu * eps) + 1
        return Iterations(_count(2 * math.sqrt(condition), condition), 0)

    # Each regularized theorem is the strongly convex one with μ = ε/(2 R_x²), at half the accuracy.
    L, agents = c.need("smoothness"), c.need("n_agents") if number in AUGMENTED else 1
    mu = agents * (line.primal_regularizer / 2 or c.need("strong_convexity"))
    accuracy = eps / 2 if line.primal_regularizer else eps
    condition = L / mu + (chi if number in AUGMENTED else 0) + (1 if line.primal_regularizer else 0)
    root = math.sqrt(condition * chi)
    outer = _count((8 if number in INNER_LOOP else 2) * root, 2 * math.sqrt(2) * c.lambda_max * R**2 / (mu * accuracy))
    if number not in INNER_LOOP:
        return Iterations(outer, 0)

    R_w = c.need("R_x") + math.sqrt(c.lambda_max) * R / line.strong_convexity  # at least ‖x*‖ + ‖x* − x*(0)‖
    printed = 6 * line.smoothness * (R * R_w / accuracy) ** 2 * root
    inner_condition = max(condition, line.smoothness / line.strong_convexity)
    return Iterations(
        outer, _count(math.sqrt(inner_condition), printed * max(1.0, c.lambda_max / line.strong_convexity))
    )


def _count(root: float, ratio: float) -> int:
    """``⌈root · log ratio⌉``. A loose ``ε`` would make the logarithm negative."""
    if not math.isfinite(root * ratio):
        raise InputError("the theorem's count of iterations overflows: raise eps, or give tighter R and R_x")
    return math.ceil(root * math.log(max(ratio, math.e)))

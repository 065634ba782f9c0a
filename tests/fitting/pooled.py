"""Pooled solvers for small problems, in NumPy and SciPy. They share no code with torchdual.

Every objective is a weighted mean loss plus ``l2/2 ‖w‖² + l1 ‖w‖₁``. Intercepts are not penalised, and a weight counts
as that many rows. The solvers work on standardized columns, and take and return everything in the user's units.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import expit, xlogy

Array = np.ndarray
Expansion = tuple[float, Array, Array]
"""A function's value, gradient and Hessian."""


@dataclass(frozen=True)
class Pooled:
    """A pooled optimum.

    Attributes:
        coef, intercept: the shared model. With fixed effects the intercept is the mean over rows of the finite ones.
        sites: the sorted labels of the sites.
        site_coef, site_intercept: each site's whole model, in that order. A site without weight has the shared one.
        site_sd: the standard deviation of random intercepts.
    """

    coef: Array
    intercept: float
    sites: Array
    site_coef: Array
    site_intercept: Array
    objective: float
    site_sd: float | None = None


# Each loss gives its values at the scores u, and its first two derivatives there.


def squared(u: Array, y: Array) -> tuple[Array, Array, Array]:
    return (u - y) ** 2 / 2, u - y, np.ones_like(u)


def logistic(u: Array, y: Array) -> tuple[Array, Array, Array]:
    """The log-loss, for targets of 0 and 1 or for proportions."""
    chance = expit(u)
    return np.logaddexp(0, u) - y * u, chance - y, chance * expit(-u)


def poisson(u: Array, y: Array) -> tuple[Array, Array, Array]:
    mean = np.exp(u)
    return mean - y - y * u + xlogy(y, y), mean - y, mean


def gamma(u: Array, y: Array) -> tuple[Array, Array, Array]:
    ratio = y * np.exp(-u)
    return ratio - 1 + u - np.log(y), 1 - ratio, ratio


def tweedie(u: Array, y: Array) -> tuple[Array, Array, Array]:
    """With the power 1.5."""
    root = np.exp(u / 2)
    return 2 * (root - np.sqrt(y)) ** 2 / root, root - y / root, (root + y / root) / 2


def squared_hinge(u: Array, y: Array) -> tuple[Array, Array, Array]:
    signs = np.where(y > 0, 1.0, -1.0)
    shortfall = np.maximum(0, 1 - signs * u)
    return shortfall**2, -2 * signs * shortfall, 2.0 * (shortfall > 0)


LOSSES = {loss.__name__: loss for loss in (squared, logistic, poisson, gamma, tweedie, squared_hinge)}


@dataclass(frozen=True)
class Rows:
    """The rows whose weight is above zero.

    Attributes:
        places: each row's place among the sorted ``sites``.
    """

    X: Array
    y: Array
    weights: Array
    offsets: Array
    places: Array
    sites: Array

    @classmethod
    def of(cls, X: Array, y: Array, weights: Array | None, offsets: Array | None, site: Array | None) -> "Rows":
        if weights is None:
            weights = np.ones(len(y))
        if offsets is None:
            offsets = np.zeros(len(y))
        if site is None:
            site = np.zeros(len(y), int)
        sites, places = np.unique(site, return_inverse=True)
        rows = cls(*(np.asarray(part, float) for part in (X, y, weights, offsets)), places, sites)
        return rows.where(rows.weights > 0)

    def where(self, kept: Array) -> "Rows":
        return Rows(self.X[kept], self.y[kept], self.weights[kept], self.offsets[kept], self.places[kept], self.sites)

    def by_site(self, values: Array | float) -> Array:
        """Each site's weighted sum."""
        return np.bincount(self.places, self.weights * values, len(self.sites))

    def standardized(self) -> tuple[Array, Array]:
        """The standardized columns and one of ones, and the matrix that maps their model to the user's units."""
        mean = self.X.mean(0)
        spread = self.X.std(0)
        spread[spread == 0] = 1
        to_raw = np.diag(np.r_[1 / spread, 1])
        to_raw[-1, :-1] = -mean / spread
        return np.c_[(self.X - mean) / spread, np.ones(len(self.X))], to_raw


def newton(smooth: Callable[[Array], Expansion], l1_weights: Array) -> Array:
    """Minimise ``smooth(x) + l1_weights · |x|`` by the proximal Newton method with a line search, from zero."""
    x = np.zeros(len(l1_weights))
    for _ in range(200):
        value, gradient, hessian = smooth(x)
        value += l1_weights @ abs(x)
        step = _newton_step(x, gradient, hessian, l1_weights)
        descent = gradient @ step + l1_weights @ (abs(x + step) - abs(x))
        if -descent <= 1e-13 * abs(value):
            return x + step
        with np.errstate(all="ignore"):
            while not smooth(x + step)[0] + l1_weights @ abs(x + step) <= value + descent / 10:
                step = step / 2
                descent = descent / 2
        x = x + step
    raise RuntimeError("Newton's method has not converged: the problem may have no optimum")


def _newton_step(x: Array, gradient: Array, hessian: Array, l1_weights: Array) -> Array:
    """The step to the optimum of a quadratic model plus the L1 term: the best of those for each pattern of signs."""
    scale = np.sqrt(hessian.diagonal())
    scale[scale == 0] = 1
    # The small ridge holds a parameter still if nothing depends on it.
    unit = hessian / np.outer(scale, scale) + 1e-14 * np.eye(len(x))
    penalised = l1_weights > 0
    steps = []
    for pattern in itertools.product((-1, 0, 1), repeat=penalised.sum()):
        signs = np.zeros(len(x))
        signs[penalised] = pattern
        free = ~penalised | (signs != 0)
        step = np.where(free, 0.0, -x)
        slope = (gradient + hessian @ step + l1_weights * signs) / scale
        step[free] = -np.linalg.solve(unit[free][:, free], slope[free]) / scale[free]
        steps.append(step)
    return min(steps, key=lambda step: step @ (gradient + hessian @ step / 2) + l1_weights @ (abs(x + step) - abs(x)))


def penalised_fit(
    loss: str,
    X: Array,
    y: Array,
    weights: Array | None = None,
    offsets: Array | None = None,
    l2: float = 0.0,
    l1: float = 0.0,
    site: Array | None = None,
    per_site: str | None = None,
    personal: float | None = None,
) -> Pooled:
    """Minimise the weighted mean of one of the ``LOSSES``, plus the penalty.

    Args:
        site: each row's site.
        per_site: ``"fixed"`` gives each site a free intercept. It is infinite if the site has one class, or no count.
        personal: gives each site a deviation ``v`` of all weights and the intercept, and adds ``personal/2 ‖v‖²``.
    """
    if per_site not in (None, "fixed") or (per_site and personal is not None):
        raise ValueError("give per_site='fixed' or personal, or neither")
    rows = Rows.of(X, y, weights, offsets, site)
    if per_site == "fixed":
        return _fixed_fit(loss, rows, l2, l1)
    if personal is not None:
        return _personal_fit(loss, rows, l2, l1, personal)
    design, to_raw = rows.standardized()
    x, objective = _minimise(loss, rows, rows.weights.sum(), design, to_raw[:-1], l2, l1)
    return _pooled(rows, to_raw @ x, np.zeros(len(rows.sites)), objective)


def _minimise(
    loss: str,
    rows: Rows,
    total_weight: float,
    design: Array,
    to_coef: Array,
    l2: float,
    l1: float,
    further: Array | None = None,
) -> tuple[Array, float]:
    """The optimum and the objective, for the scores ``design @ x`` and the coefficients ``to_coef @ x``.

    Each coefficient must be a multiple of one parameter. The objective has the further term ``½ ‖further @ x‖²``.
    """
    shares = rows.weights / total_weight
    l1_weights = l1 * abs(to_coef).sum(0)
    ridge = np.sqrt(l2) * to_coef
    if further is not None:
        ridge = np.r_[ridge, further]

    def smooth(x: Array) -> Expansion:
        values, slopes, curvatures = LOSSES[loss](design @ x + rows.offsets, rows.y)
        shrunk = ridge @ x
        value = shares @ values + shrunk @ shrunk / 2
        gradient = (shares * slopes) @ design + shrunk @ ridge
        hessian = (design.T * shares * curvatures) @ design + ridge.T @ ridge
        return value, gradient, hessian

    x = newton(smooth, l1_weights)
    return x, smooth(x)[0] + l1_weights @ abs(x)


def _pooled(rows: Rows, model: Array, effects: Array, objective: float) -> Pooled:
    """For sites that differ from ``model`` only by ``effects`` on the intercept."""
    site_coef = np.tile(model[:-1], (len(rows.sites), 1))
    return Pooled(model[:-1], model[-1], rows.sites, site_coef, model[-1] + effects, objective)


def _fixed_fit(loss: str, rows: Rows, l2: float, l1: float) -> Pooled:
    sizes = rows.by_site(1.0)
    effects = np.zeros(len(sizes))
    if loss in ("logistic", "poisson", "tweedie"):
        effects[(sizes > 0) & (rows.by_site(rows.y) == 0)] = -np.inf
    if loss == "logistic":
        effects[(sizes > 0) & (rows.by_site(1 - rows.y) == 0)] = np.inf
    # At an infinite effect a site's rows lose nothing, but they still count in the mean.
    finite = (sizes > 0) & (effects == 0)
    kept = rows.where(finite[rows.places])
    design, to_raw = kept.standardized()
    width = rows.X.shape[1]
    design = np.c_[design[:, :-1], np.eye(len(sizes))[kept.places][:, finite]]
    to_coef = to_raw[:-1, :-1] @ np.eye(width, design.shape[1])
    x, objective = _minimise(loss, kept, sizes.sum(), design, to_coef, l2, l1)
    typical = np.average(x[width:], weights=sizes[finite])
    effects[finite] = x[width:] - typical
    return _pooled(rows, to_raw @ np.r_[x[:width], typical], effects, objective)


def _personal_fit(loss: str, rows: Rows, l2: float, l1: float, personal: float) -> Pooled:
    """The parameters are the shared model in standardized units, and then each site's deviation in raw ones."""
    design, to_raw = rows.standardized()
    raw = np.c_[rows.X, np.ones(len(rows.X))]
    is_used = np.eye(len(rows.sites))[rows.places]
    design = np.c_[design, (is_used[:, :, None] * raw[:, None]).reshape(len(raw), -1)]
    to_shared, to_deviations = np.split(np.eye(design.shape[1]), [len(to_raw)])
    to_shared = to_raw @ to_shared
    further = np.sqrt(personal) * to_deviations
    x, objective = _minimise(loss, rows, rows.weights.sum(), design, to_shared[:-1], l2, l1, further)
    shared = to_shared @ x
    models = shared + (to_deviations @ x).reshape(len(rows.sites), -1)
    return Pooled(shared[:-1], shared[-1], rows.sites, models[:, :-1], models[:, -1], objective)


def cox_fit(
    X: Array,
    y: Array,
    weights: Array | None = None,
    offsets: Array | None = None,
    l2: float = 0.0,
    l1: float = 0.0,
    site: Array | None = None,
) -> Pooled:
    """Minimise minus the log partial likelihood over the total weight, plus the penalty. Each site is a stratum.

    ``y`` has the columns (time, event). By Efron's rule, ``d`` tied events are ``d`` draws from those at risk. The
    ``k``-th lacks ``k/d`` of the risk of each of them, and every draw has their mean weight.
    """
    rows = Rows.of(X, y, weights, offsets, site)
    design, to_raw = rows.standardized()
    design = design[:, :-1]
    scale = to_raw.diagonal()[:-1]
    total_weight = rows.weights.sum()

    # These matrices have a row for each event, and a column for each row.
    times, happened = rows.y.T
    events = np.flatnonzero(happened)
    same_site = rows.places[events, None] == rows.places
    tied = same_site & (times[events, None] == times) & (happened > 0)
    n_tied = tied.sum(1)
    n_drawn = (tied & (np.arange(len(times)) < events[:, None])).sum(1)
    at_risk = (same_site & (times[events, None] <= times)) - (n_drawn / n_tied)[:, None] * tied
    draw_shares = tied @ rows.weights / n_tied / total_weight
    event_shares = happened * rows.weights / total_weight

    def smooth(x: Array) -> Expansion:
        scores = design @ x + rows.offsets
        risks = at_risk * rows.weights * np.exp(scores)
        chances = risks / risks.sum(1, keepdims=True)
        expected = draw_shares @ chances
        means = chances @ design
        value = draw_shares @ np.log(risks.sum(1)) - event_shares @ scores + l2 * np.sum((scale * x) ** 2) / 2
        gradient = (expected - event_shares) @ design + l2 * scale**2 * x
        hessian = (design.T * expected) @ design - (means.T * draw_shares) @ means + l2 * np.diag(scale**2)
        return value, gradient, hessian

    x = newton(smooth, l1 * scale)
    return _pooled(rows, np.r_[scale * x, 0], np.zeros(len(rows.sites)), smooth(x)[0] + l1 * scale @ abs(x))


def random_intercept_fit(
    loss: str,
    X: Array,
    y: Array,
    weights: Array | None = None,
    offsets: Array | None = None,
    l2: float = 0.0,
    l1: float = 0.0,
    site: Array | None = None,
) -> Pooled:
    """Fit a normal random intercept for each site.

    For the squared loss REML estimates the variance without a penalty, which then applies to the coefficients. For the
    logistic and Poisson losses the L2 penalty is added to Laplace's criterion. The ``objective`` is the criterion over
    the total weight: minus the restricted log-likelihood, or Laplace's with the ``LOSSES`` as they are.
    """
    rows = Rows.of(X, y, weights, offsets, site)
    if loss == "squared":
        return _restricted_fit(rows, l2, l1)
    if l1 or loss not in ("logistic", "poisson"):
        raise ValueError("Laplace's criterion is for the logistic and Poisson losses, without an L1 penalty")
    return _laplace_fit(loss, rows, l2)


def _restricted_fit(rows: Rows, l2: float, l1: float) -> Pooled:
    """The search is over ``ratio``, the standard deviation of the intercepts over that of the noise."""
    design, to_raw = rows.standardized()
    sizes = rows.by_site(1.0)
    total_weight = sizes.sum()
    degrees = total_weight - len(to_raw)
    table = np.c_[design, rows.y - rows.offsets]
    means = np.transpose([rows.by_site(column) for column in table.T]) / np.where(sizes > 0, sizes, 1)[:, None]
    within = np.sqrt(rows.weights)[:, None] * (table - means[rows.places])

    def pivots(ratio: float) -> Array:
        """Those of generalized least squares. The last is the root of the sum of squares."""
        between = np.sqrt(sizes / (1 + ratio**2 * sizes))[:, None] * means
        return abs(np.linalg.qr(np.r_[within, between], mode="r").diagonal())

    def criterion(ratio: float) -> float:
        *columns, residual = pivots(ratio)
        determinants = np.log1p(ratio**2 * sizes).sum() + 2 * np.log(columns / to_raw.diagonal()).sum()
        return (determinants + degrees * (1 + np.log(2 * np.pi * residual**2 / degrees))) / (2 * total_weight)

    grid = np.r_[0, np.geomspace(1e-3, 1e4, 30)]
    best = np.argmin([criterion(ratio) for ratio in grid[:-1]])
    bounds = grid[max(0, best - 1)], grid[best + 1]
    ratio = minimize_scalar(criterion, bounds=bounds, method="bounded", options={"xatol": 1e-10}).x

    # The further parameters are the intercepts over `ratio`, so that a variance of zero needs no case of its own.
    design = np.c_[design, ratio * np.eye(len(sizes))[rows.places]]
    to_shared, to_effects = np.split(np.eye(design.shape[1]), [len(to_raw)])
    to_shared = to_raw @ to_shared
    x, _ = _minimise("squared", rows, total_weight, design, to_shared[:-1], l2, l1, to_effects / np.sqrt(total_weight))
    fit = _pooled(rows, to_shared @ x, ratio * to_effects @ x, criterion(ratio))
    return replace(fit, site_sd=ratio * pivots(ratio)[-1] / np.sqrt(degrees))


def _laplace_fit(loss: str, rows: Rows, l2: float) -> Pooled:
    """The parameters are the shared model and then the standard deviation, which starts at 1."""
    design, to_raw = rows.standardized()
    total_weight = rows.weights.sum()
    derivatives = partial(LOSSES[loss], y=rows.y)

    def modes(x: Array) -> Array:
        """Each site's most likely effect."""
        scores = design @ x[:-1] + rows.offsets
        variance = x[-1] ** 2
        effects = np.zeros(len(rows.sites))
        for _ in range(200):
            _, slopes, curvatures = derivatives(scores + effects[rows.places])
            step = (effects + variance * rows.by_site(slopes)) / (1 + variance * rows.by_site(curvatures))
            # For these losses, this shortening makes every step a descent.
            effects -= np.sign(step) * np.log1p(abs(step))
            if abs(step).max() < 1e-8:
                break
        return effects

    def criterion(x: Array) -> float:
        variance = x[-1] ** 2
        values, slopes, curvatures = derivatives(design @ x[:-1] + rows.offsets + modes(x)[rows.places])
        # At its mode an effect is minus the variance times the summed slope.
        priors = variance * rows.by_site(slopes) ** 2
        determinants = np.log1p(variance * rows.by_site(curvatures))
        coef = to_raw[:-1] @ x[:-1]
        return (rows.weights @ values + (priors + determinants).sum() / 2) / total_weight + l2 * coef @ coef / 2

    start, _ = _minimise(loss, rows, total_weight, design, to_raw[:-1], l2, 0.0)
    with np.errstate(all="ignore"):
        found = minimize(criterion, np.r_[start, 1], method="BFGS", jac="3-point", options={"gtol": 1e-8})
    if not abs(found.jac).max() < 1e-6:
        raise RuntimeError(f"Laplace's criterion has not been minimised: {found.message}")
    return replace(_pooled(rows, to_raw @ found.x[:-1], modes(found.x), found.fun), site_sd=abs(found.x[-1]))

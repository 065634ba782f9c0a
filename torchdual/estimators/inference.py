"""Standard errors of an unpenalised fit, from one more sum."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from torchdual.checks import fraction, one_of
from torchdual.errors import InputError
from torchdual.estimators.likelihoods import Likelihood
from torchdual.estimators.weights import WEIGHT_KINDS, Weighing
from torchdual.optim import DecentralizedOptimizer
from torchdual.optim.curvature.forms import pack_triangles, unpack_triangles
from torchdual.text import listing

COVARIANCES = ("model", "robust", "site")
DISPERSIONS = ("fixed", "estimate")
MOST_PARAMETERS = 2000
COLLINEAR = 1e-11
"""The eigenvalue of the scaled information below which rounding would show in a standard error's first digits."""
LEAST_MASKED_SITES = 4
"""With fewer, the total that site-clustered errors need would show one site the others' gradients."""


@dataclass
class Inference:
    """What ``summary`` needs, as plain data. Lists have one entry for each coefficient, class by class."""

    coef: list[float]
    errors: dict[str, list[float]]
    degrees: dict[str, float]
    """Of Student's distribution, for the covariances whose tests do not use the normal one."""
    n_rows: float
    deviance: float
    aic: float
    dispersion: float
    ratio: str | None
    """What the exponential of a coefficient is called."""
    collinear: list[int]
    """The columns that nearly repeat each other, if any do."""
    rows_used: int | None = None
    """Each counted once, where ``n_rows`` may count it by its weight."""
    events: float | None = None
    estimated_dispersion: float | None = None
    """Pearson's, with ``residual_degrees`` of freedom."""
    residual_degrees: float = 0
    may_overdisperse: bool = False
    doubtful_weights: str | None = None
    """Why the weights do not look like counts of rows."""
    is_dealt: bool = False
    """Whether rows without owners were dealt to several agents."""
    by_row: dict[str, Any] | str = "this model was fitted before they could be told apart: fit it again"
    """The fields that differ if a row is one observation whatever its weight, or why they are not known."""

    def of_kind(self, weight_kind: str) -> "Inference":
        """The same fit with its weights read in one of the ``WEIGHT_KINDS``."""
        if one_of("`weight_kind=`", weight_kind, WEIGHT_KINDS) == "frequency":
            return self
        if isinstance(self.by_row, str):
            raise InputError(f"weights can only count as rows, because {self.by_row}")
        return replace(self, **self.by_row)


def infer(
    optimizer: DecentralizedOptimizer,
    model: Tensor,
    likelihood: Likelihood,
    left_out: Sequence[int] = (),
    absorbed: int = 0,
    weighing: Weighing = Weighing(),  # noqa: B008
) -> Inference:
    """At the optimum ``model``, without the columns that were ``left_out``. Collective.

    ``absorbed`` counts the parameters that were fitted beside ``model``, such as fixed site effects.
    Under masks the pooled matrices stay at the root, which sends down the standard errors.
    """
    objective: Any = optimizer.working
    network, point, n = optimizer.network, optimizer.coordinates.to_working(model), objective.total_weight
    x, clusters = point.expand(objective.n_agents, -1), objective.total_agents - objective.empty_agents
    # The weights are read as counts of rows, and as each one row's own. Their power in the sandwich is then 1, and 2.
    has_both = weighing.is_weighted and not weighing.singles_out
    powers = [2] if likelihood.weights_are_trials else [1, 2] if has_both else [1]
    matrices = likelihood.matrices(objective, x) | {f"middle {k}": likelihood.middle(objective, x, k) for k in powers}
    # Empty agents may make up whole sites, which hide nothing: the fewest sites that can host all the others count.
    sites_with_rows = 1 + np.searchsorted(np.cumsum(sorted(network.agents_per_site, reverse=True)), clusters)
    if clusters > 1 and (sites_with_rows >= LEAST_MASKED_SITES or not network.sites.masked):
        matrices["site"] = (gradients := n * objective.gradient(x)).T @ gradients
    weights, events = likelihood.weights_and_events(objective)
    own = [likelihood.totals(objective, x), *(_counts(weights, events, power, len(powers)) for power in powers)]
    ends = np.cumsum([len(part) for part in own]).tolist()
    own += pack_triangles(torch.stack(list(matrices.values())).flatten(1))

    # A softmax is determined only up to a shift, so its first class serves as the reference.
    width = len(point) // objective.outputs
    first = width if objective.couples_scores else 0
    coef = model[first:] - (model[:width].repeat(objective.outputs - 1) if first else 0)
    kept = np.array([place for place in range(first, len(point)) if place % width not in left_out], int)
    p, names = len(kept) + absorbed, COVARIANCES[: 2 + ("site" in matrices)]

    def decide(total: Tensor) -> Tensor:
        """Which columns are collinear, and for each power the fit's six figures and the errors of each covariance."""
        totals, *counts, packed = total.tensor_split(ends)
        squares = unpack_triangles(packed.view(len(matrices), -1)).view(-1, len(point), len(point)).cpu().numpy()
        pooled = {name: square[kept][:, kept] for name, square in zip(matrices, squares, strict=True)}
        collinear = np.isin(np.arange(width), kept[_collinear(pooled["hessian"])] % width)
        to_own = torch.autograd.functional.jacobian(optimizer.coordinates.to_own, point).cpu().numpy()[kept][:, kept]
        parts = [collinear]
        for power, (rows, n_events, log_weights) in zip(powers, (part.tolist() for part in counts), strict=True):
            rows = n if power == 1 else round(rows)
            figures = likelihood.fit(totals.tolist(), rows, p, log_weights)
            errors = np.full((len(names), len(point)), np.nan)
            covariances = _covariances(pooled, pooled[f"middle {power}"], figures.dispersion, rows, p, clusters)
            for row, covariance in zip(errors, () if collinear.any() else covariances, strict=False):
                row[kept] = np.sqrt(((to_own @ covariance) * to_own).sum(1).clip(0))
            parts.append(np.r_[figures, rows, n_events, errors[:, first:].ravel()])
        return torch.from_numpy(np.concatenate(parts)).to(total)

    def fields(part: Tensor) -> dict[str, Any]:
        deviance, aic, dispersion, pearson, rows, n_events = part[:6].tolist()
        errors = zip(names, part[6:].view(len(names), -1), strict=True)
        degrees = rows * (len(coef) // width) - p
        return {
            "errors": {name: row.tolist() for name, row in errors if row.isfinite().any()},
            "degrees": {"site": clusters - 1} | ({"model": degrees} if likelihood.exact_t else {}),
            "n_rows": rows,
            "deviance": deviance,
            "aic": aic,
            "dispersion": dispersion,
            "events": None if events is None else round(n_events, 6),
            "estimated_dispersion": pearson / degrees if degrees > 0 and math.isfinite(pearson) else None,
            "residual_degrees": degrees,
        }

    found = network.pool_at_root(
        torch.cat(own), decide, width + len(powers) * (6 + len(names) * len(coef)), name="inference:totals"
    )
    usual, *other = map(fields, found[width:].view(len(powers), -1))
    inference = Inference(
        coef.tolist(), **usual, ratio=likelihood.ratio, collinear=found[:width].nonzero()[:, 0].tolist()
    )
    inference.may_overdisperse, inference.by_row = likelihood.may_overdisperse, other[0] if other else {}
    inference.rows_used = objective.total_rows
    if powers == [1] and weighing.is_weighted:
        inference.by_row = "all but a few of some site's weights are equal, and other totals would single those out"
    if not likelihood.weights_are_trials:
        inference.doubtful_weights = weighing.doubt(n, objective.total_rows)
    return inference


def _counts(weights: Tensor, events: Tensor | None, power: int, n_powers: int) -> Tensor:
    """A site's observations, their events, and the logarithms of their precisions, in one reading of the weights."""
    rows = weights if power == 1 else (weights > 0).to(weights)
    logs = torch.xlogy(rows, weights).sum() if power == n_powers == 2 else weights.new_zeros(())
    return torch.stack([rows.sum(), weights.new_zeros(()) if events is None else rows @ events.to(rows), logs])


def _covariances(
    pooled: dict[str, np.ndarray], middle: np.ndarray, dispersion: float, n: float, p: int, clusters: int
) -> Iterator[np.ndarray]:
    """Those of ``COVARIANCES`` that the ``pooled`` matrices give, in that order. A sandwich needs residuals."""
    bread = _inverse(pooled["hessian"])
    yield dispersion * (_inverse(pooled["information"]) if "information" in pooled else bread)
    if n > p:
        yield bread @ middle @ bread
        if "site" in pooled:
            yield clusters / (clusters - 1) * (n - 1) / (n - len(bread)) * bread @ pooled["site"] @ bread


def _scaled(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    roots = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    return matrix / (scale := np.outer(roots, roots)), scale


def _inverse(matrix: np.ndarray) -> np.ndarray:
    unit, scale = _scaled(matrix)
    return np.linalg.inv(unit) / scale


def _collinear(hessian: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(_scaled(hessian)[0])
    return np.square(vectors[:, values < COLLINEAR]).sum(1) > 1e-4


def with_estimated_dispersion(inference: Inference) -> Inference:
    """The quasi-likelihood's model-based errors, which follow Student's distribution."""
    if (estimate := inference.estimated_dispersion) is None:
        raise InputError(
            "no dispersion can be estimated for a Cox model, random site effects, a saturated model, or one "
            "that an earlier release has fitted: leave out `dispersion=`"
        )
    factor = math.sqrt(estimate / inference.dispersion) if inference.dispersion else 1.0
    errors = {
        name: [error * factor for error in own] if name == "model" else own for name, own in inference.errors.items()
    }
    degrees = {**inference.degrees, "model": inference.residual_degrees}
    aic = inference.aic if factor == 1 else math.nan
    return replace(inference, errors=errors, degrees=degrees, dispersion=estimate, aic=aic)


def table(inference: Inference, terms: list[str], classes: list[Any], covariance: str, level: float) -> pd.DataFrame:
    """One row for each of ``terms``, and for each of ``classes`` if there are several."""
    if inference.collinear:
        raise InputError(
            f"the columns {listing(terms[place] for place in inference.collinear)} are collinear or constant, so their "
            "coefficients are not determined: drop one of them, such as one category of each one-hot column"
        )
    if one_of("covariance", covariance, COVARIANCES) not in inference.errors and "robust" not in inference.errors:
        raise InputError(f"{inference.n_rows:g} rows are too few for the errors of {len(inference.coef)} coefficients")
    if covariance not in inference.errors:
        raise InputError(
            f"site-clustered errors need rows at two agents or more, and {LEAST_MASKED_SITES} sites with masked "
            "sums: use covariance='robust'"
        )
    coef, errors, degrees = np.array(inference.coef), np.array(inference.errors[covariance]), inference.degrees
    law = stats.t(degrees[covariance]) if covariance in degrees else stats.norm()
    with np.errstate(divide="ignore", invalid="ignore"):
        z, margin = coef / errors, law.ppf((1 + fraction("level", level)) / 2) * errors
    columns = {"coef": coef, "std_err": errors, "z": z, "p_value": 2 * law.sf(abs(z))}
    index = pd.MultiIndex.from_product([classes, terms], names=["class", None]) if len(classes) > 1 else terms
    frame = pd.DataFrame({**columns, "ci_low": coef - margin, "ci_high": coef + margin}, index)
    figures = {
        name: getattr(inference, name)
        for name in ("n_rows", "rows_used", "events", "deviance", "aic", "dispersion", "ratio")
    }
    frame.attrs.update(
        figures, covariance=covariance, level=level, degrees_of_freedom=degrees.get(covariance, math.inf)
    )
    return frame

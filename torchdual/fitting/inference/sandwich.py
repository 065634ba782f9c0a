"""Model-based, robust and site-clustered standard errors of an unpenalised fit, from one more sum."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdual.fitting.inference.record import COVARIANCES, Inference
from torchdual.fitting.weights import Weighing
from torchdual.model.at_optimum import AtOptimum
from torchdual.model.family import Family, Figures
from torchdual.network import Network
from torchdual.objectives.centring import Coordinates
from torchdual.optim.curvature.forms import pack_triangles, unpack_triangles

COLLINEAR = 1e-11
"""The eigenvalue of the scaled information below which rounding would show in a standard error's first digits."""
LEAST_MASKED_SITES = 4
"""With fewer, the total that site-clustered errors need would show one site the others' gradients."""
AS_COUNTS, AS_ROWS = 1, 2
"""The power of the weights in a sandwich if each counts that many rows, and if each row is one observation."""
N_FIGURES = len(Figures._fields) + 2
"""A reading of the weights has the family's figures, and its numbers of observations and of events."""


class Parameters(NamedTuple):
    """Which entries of a model are estimated.

    Attributes:
        first: where the reported ones begin. A softmax is determined only up to a shift, so it reports no first class.
        kept: the places of those that get a standard error.
        n_fitted: their number, with those that were fitted beside the model, such as fixed site effects.
    """

    width: int
    first: int
    kept: np.ndarray
    n_fitted: int

    @classmethod
    def of(cls, fit: AtOptimum, left_out: Sequence[int], absorbed: int = 0) -> "Parameters":
        dim = fit.objective.dim
        width = dim // fit.objective.outputs
        first = width if fit.objective.couples_scores else 0
        kept = np.array([place for place in range(first, dim) if place % width not in left_out], int)
        return cls(width, first, kept, len(kept) + absorbed)

    def reported(self, model: Tensor) -> Tensor:
        """Return the coefficients as the table shows them."""
        if not self.first:
            return model
        table = model.view(-1, self.width)
        return (table[1:] - table[0]).flatten()


class Sandwich:
    """One site's part in the sum behind ``summary``. Under masks the pooled matrices stay at the root.

    Args:
        coordinates: the map from the working coordinates, in which ``fit`` is, to the user's.
    """

    def __init__(
        self,
        fit: AtOptimum,
        family: Family,
        parameters: Parameters,
        weighing: Weighing,
        network: Network,
        coordinates: Coordinates,
    ) -> None:
        self.fit = fit
        self.family = family
        self.parameters = parameters
        self.weighing = weighing
        self.network = network
        self.coordinates = coordinates

        self.powers = [AS_COUNTS]
        if family.weights_are_trials:
            self.powers = [AS_ROWS]
        elif weighing.is_weighted and not weighing.singles_out:
            self.powers = [AS_COUNTS, AS_ROWS]
        self.matrices = self._local_matrices()
        self.covariances = COVARIANCES if "site" in self.matrices else COVARIANCES[:2]
        self.weights, self.events = family.weights_and_events(fit)
        self.vectors = [family.likelihood_totals(fit), *(self._local_counts(power) for power in self.powers)]

    def infer(self, model: Tensor) -> Inference:
        """Take the sum, and return what ``summary`` needs of the fitted ``model``. Collective."""
        coef = self.parameters.reported(model)
        width = self.parameters.width
        triangles = pack_triangles(torch.stack(list(self.matrices.values())).flatten(1))
        size = width + len(self.powers) * (N_FIGURES + len(self.covariances) * len(coef))
        part = torch.cat([*self.vectors, *triangles])
        answer = self.network.pool_at_root(part, self._decide, size, name="inference:totals")

        collinear, readings = answer.tensor_split([width])
        usual, *others = (self._fields(reading) for reading in readings.view(len(self.powers), -1))
        inference = Inference(
            coef.tolist(),
            **usual,
            ratio=self.family.ratio,
            collinear=collinear.nonzero()[:, 0].tolist(),
            rows_used=self.fit.objective.total_rows,
            may_overdisperse=self.family.may_overdisperse,
            by_row=others[0] if others else {},
        )
        if self.powers == [AS_COUNTS] and self.weighing.is_weighted:
            inference.by_row = "all but a few of some site's weights are equal, and other totals would single those out"
        if not self.family.weights_are_trials:
            inference.doubtful_weights = self.weighing.doubt(self.fit.total_weight, self.fit.objective.total_rows)
        return inference

    # What this site sends

    def _local_matrices(self) -> dict[str, Tensor]:
        matrices = {"hessian": self.fit.hessian()}
        information = self.family.information(self.fit)
        if information is not None:
            matrices["information"] = information
        for power in self.powers:
            matrices[f"middle {power}"] = self.family.squared_gradients(self.fit, power)
        # Empty agents may make up whole sites, which hide nothing: the fewest sites that can host all the others count.
        largest_first = sorted(self.network.agents_per_site, reverse=True)
        sites_with_rows = 1 + np.searchsorted(np.cumsum(largest_first), self.fit.clusters)
        if self.fit.clusters > 1 and (sites_with_rows >= LEAST_MASKED_SITES or not self.network.sites.masked):
            gradients = self.fit.agent_gradients()
            matrices["site"] = gradients.T @ gradients
        return matrices

    def _local_counts(self, power: int) -> Tensor:
        """Return the observations, their events, and the logarithms of their precisions, in one reading of weights."""
        weights = self.weights
        zero = weights.new_zeros(())
        observations = weights if power == AS_COUNTS else (weights > 0).to(weights)
        events = zero if self.events is None else observations @ self.events.to(weights)
        are_precisions = power == AS_ROWS and not self.family.weights_are_trials
        log_weights = torch.xlogy(observations, weights).sum() if are_precisions else zero
        return torch.stack([observations.sum(), events, log_weights])

    # What the root makes of the totals

    def _decide(self, total: Tensor) -> Tensor:
        """Return which columns are collinear, and for each reading of the weights its figures and errors."""
        width, first, kept, n_parameters = self.parameters
        point = self.fit.x[0]
        ends = np.cumsum([len(vector) for vector in self.vectors]).tolist()
        likelihood_totals, *counts, triangles = total.tensor_split(ends)
        squares = unpack_triangles(triangles.view(len(self.matrices), -1)).view(-1, len(point), len(point))
        pooled = dict(zip(self.matrices, squares.cpu().numpy()[:, kept][:, :, kept], strict=True))
        collinear = np.isin(np.arange(width), kept[_collinear(pooled["hessian"])] % width)
        to_user = torch.autograd.functional.jacobian(self.coordinates.to_own, point).cpu().numpy()[kept][:, kept]

        parts = [collinear]
        for power, counted in zip(self.powers, counts, strict=True):
            n, n_events, log_weights = counted.tolist()
            n = self.fit.total_weight if power == AS_COUNTS else round(n)
            figures = self.family.figures(likelihood_totals.tolist(), n, n_parameters, log_weights)
            errors = np.full((len(self.covariances), len(point)), np.nan)
            if not collinear.any():
                for row, covariance in enumerate(self._covariances(pooled, power, figures.dispersion, n)):
                    errors[row, kept] = np.sqrt(((to_user @ covariance) * to_user).sum(1).clip(0))
            parts.append(np.r_[figures, n, n_events, errors[:, first:].ravel()])
        return torch.from_numpy(np.concatenate(parts)).to(total)

    def _covariances(
        self, pooled: dict[str, np.ndarray], power: int, dispersion: float, n: float
    ) -> Iterator[np.ndarray]:
        """Yield those of ``COVARIANCES`` that the ``pooled`` matrices give, in that order."""
        bread = _inverse(pooled["hessian"])
        yield dispersion * (_inverse(pooled["information"]) if "information" in pooled else bread)
        if n <= self.parameters.n_fitted:  # a sandwich needs residuals
            return
        yield bread @ pooled[f"middle {power}"] @ bread
        if "site" in pooled:
            clusters = self.fit.clusters
            correction = clusters / (clusters - 1) * (n - 1) / (n - len(bread))
            yield correction * bread @ pooled["site"] @ bread

    # What every site keeps

    def _fields(self, reading: Tensor) -> dict[str, Any]:
        """Return the fields of ``Inference`` that depend on how the weights are read."""
        deviance, aic, dispersion, pearson, n, n_events = reading[:N_FIGURES].tolist()
        errors = reading[N_FIGURES:].view(len(self.covariances), -1)
        scores_a_row = errors.shape[1] // self.parameters.width
        residual_degrees = n * scores_a_row - self.parameters.n_fitted
        degrees = {"site": self.fit.clusters - 1}
        if self.family.exact_t:
            degrees["model"] = residual_degrees
        has_dispersion = residual_degrees > 0 and math.isfinite(pearson)
        by_covariance = zip(self.covariances, errors, strict=True)
        return {
            "errors": {name: row.tolist() for name, row in by_covariance if row.isfinite().any()},
            "degrees": degrees,
            "n_rows": n,
            "deviance": deviance,
            "aic": aic,
            "dispersion": dispersion,
            "events": None if self.events is None else round(n_events, 6),
            "estimated_dispersion": pearson / residual_degrees if has_dispersion else None,
            "residual_degrees": residual_degrees,
        }


def _scale(matrix: np.ndarray) -> np.ndarray:
    """Return the matrix by which ``matrix`` must be divided to get a diagonal of ones."""
    roots = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    return np.outer(roots, roots)


def _inverse(matrix: np.ndarray) -> np.ndarray:
    scale = _scale(matrix)
    return np.linalg.inv(matrix / scale) / scale


def _collinear(hessian: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(hessian / _scale(hessian))
    return np.square(vectors[:, values < COLLINEAR]).sum(1) > 1e-4

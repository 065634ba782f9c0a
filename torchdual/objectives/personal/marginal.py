"""The likelihood of a model with a normal random intercept for each agent, as a sum over sites.

Both criteria are minus a log-likelihood, and functions of the shared model and of ``s``, the intercepts' variance over
the dispersion. An agent's intercept is at its mode, and ``D = 1 + s W`` for the summed curvature ``W`` of its rows.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdual.network.wire import Message
from torchdual.objectives.linear.families import HalfDeviance
from torchdual.objectives.linear.losses import Sigmoid
from torchdual.objectives.personal.intercepts import SiteIntercepts

FLAT = 1e-11
"""The eigenvalue of a matrix with a unit diagonal below which columns count as collinear."""


class Expansion(NamedTuple):
    """A criterion near one point. The last coordinate of ``gradient`` and ``hessian`` is ``s``.

    Attributes:
        dispersion: the factor between the inverse of ``hessian`` and the covariance of the shared model.
    """

    value: float
    gradient: Tensor
    hessian: Tensor
    dispersion: float = 1.0


def whitening(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """``B`` whose ``B Bᵀ`` inverts ``matrix``, with its eigenvalues made positive; and the collinear columns."""
    diagonal = matrix.diagonal().abs()
    scale = torch.where(diagonal > 0, diagonal.rsqrt(), 0.0)
    values, vectors = torch.linalg.eigh(matrix * scale * scale[:, None])
    kept = values.abs() >= FLAT
    return scale[:, None] * vectors[:, kept] / values[kept].abs().sqrt(), vectors[:, ~kept].square().sum(1) > 1e-4


class Criterion:
    """``part`` is what a site adds to a sum, and ``expand`` what the root makes of the totals."""

    def __init__(self, objective: SiteIntercepts) -> None:
        self.objective, self.losses, self.n = objective, objective.losses, objective.total_weight

    def strength(self, s: float) -> float:
        """Return the weight of the intercepts' penalty, beside the mean loss, that stands for the variance ``s``."""
        return 1 / (self.n * max(s, 1e-30))

    def part(self, point: Tensor, s: float) -> Message:
        raise NotImplementedError

    def expand(self, totals: Message, point: Tensor) -> Expansion:
        raise NotImplementedError

    def slopes(self, point: Tensor, s: float) -> Tensor:
        """``(n_agents, dim)``: the slopes of what the criterion adds to the objective, which is a mean loss."""
        return torch.zeros_like(self.objective.models)


class Restricted(Criterion):
    """REML for least squares, without any penalty: ``½ (Σ log D + log det S + (n − p) log r²)`` and a constant.

    ``S`` is the Schur complement and ``r²`` the least penalised sum of squares. With the residuals as a further column,
    ``S`` becomes a matrix whose determinant is ``r² det S``.
    """

    def part(self, point: Tensor, s: float) -> Message:
        x, n = point.expand_as(self.objective.models), self.n
        values, gradients, hessian = self.losses.derivatives(x, pooled=True)
        sums = n * torch.cat([self.losses.pull_back(torch.ones_like(self.losses.targets)), gradients[:, -1:]], 1)
        whole = n * torch.block_diag(hessian, 2 * values.sum())
        whole[-1, :-1] = whole[:-1, -1] = n * gradients.sum(0)
        W = sums[:, -2]
        D = 1 + s * W
        matrices = torch.stack([(sums.T * factor) @ sums for factor in (-s / D, -1 / D**2, 2 * W / D**3)])
        matrices[0] += whole
        # The intercept's row would be a small difference of large numbers.
        matrices[0, -2] = matrices[0, :, -2] = (1 / D) @ sums
        logarithms = torch.stack([D.log().sum(), (W / D).sum(), -(W / D).square().sum()])
        return {"curvature": W.sum(), "log D": logarithms, "matrices": matrices}

    def expand(self, totals: Message, point: Tensor) -> Expansion:
        matrices = totals["matrices"].view(3, len(point) + 1, -1)
        S, slopes = matrices[0, :-1, :-1], matrices[0, :-1, -1]
        basis, _ = whitening(S)
        residual = torch.cat([-basis @ (slopes @ basis), slopes.new_ones(1)])
        squares, degrees = residual @ matrices[0] @ residual, self.n - basis.shape[1]
        if not (degrees > 0 and squares > 0):
            return Expansion(math.nan, residual, matrices[0])
        # In this basis the matrix is the identity, so that the derivatives of a log-determinant are traces.
        basis = torch.cat([torch.nn.functional.pad(basis, (0, 0, 0, 1)), residual[:, None] / squares.sqrt()], 1)
        first, second = basis.T @ matrices[1:] @ basis
        slope = first[:-1, :-1].trace() + degrees * first[-1, -1]
        curve = second[:-1, :-1].trace() - first[:-1, :-1].square().sum()
        curve += degrees * (second[-1, -1] - first[-1, -1] ** 2 - 2 * first[:-1, -1].square().sum())
        value = _log_determinant(S) + degrees * (1 + (2 * math.pi * squares / degrees).log())
        value, slope, curve = (totals["log D"] + torch.stack([value, slope, curve])) / 2
        gradient = torch.cat([slopes, slope[None]])
        return Expansion(float(value), gradient, torch.block_diag(S, curve), float(squares / degrees))


def _log_determinant(matrix: Tensor) -> Tensor:
    """That of the columns which do not repeat earlier ones."""
    total, rest = matrix.new_zeros(()), matrix
    for size in matrix.diagonal():
        if (pivot := rest[0, 0]) > FLAT * size:
            total, rest = total + pivot.log(), rest - rest[:, :1] * rest[:1] / pivot
        rest = rest[1:, 1:]
    return total


class Laplace(Criterion):
    """Laplace's approximation for a logistic or Poisson loss: the penalised loss at the modes, plus ``½ Σ log D``."""

    def _rows(self, point: Tensor, s: float) -> tuple[Tensor, ...]:
        """The agents' models at their modes, and the loss's second to fourth derivatives in each row's score."""
        losses = self.losses
        models = self.objective.with_strength(self.strength(s)).agent_models(point)
        scores = losses.scores(models)
        second = losses.loss.curvature(scores, losses.targets)
        if isinstance(losses.loss, HalfDeviance):
            return models, second, second, second
        return models, second, -second * (scores / 2).tanh(), second * (1 - 6 * second)

    def _constant(self) -> Tensor | float:
        """What the log-likelihood of this site's counts or proportions has beside minus their loss."""
        y, weights = self.losses.targets, self.n * self.losses.row_weights
        if type(self.losses.loss) is Sigmoid:
            return 0.0
        if isinstance(self.losses.loss, HalfDeviance):
            return (weights * (torch.xlogy(y, y) - y - torch.lgamma(y + 1))).sum()
        return ((weights + 1).lgamma() - (weights * y + 1).lgamma() - (weights * (1 - y) + 1).lgamma()).sum()

    def _sums(self, per_row: Tensor) -> tuple[Tensor, Tensor]:
        """Each agent's sum of ``per_row`` times its rows, with a zero for ``s``; and of ``per_row`` alone."""
        sums = self.n * self.losses.pull_back(per_row)
        return torch.nn.functional.pad(sums, (0, 1)), sums[:, -1:]

    def part(self, point: Tensor, s: float) -> Message:
        (models, second, third, fourth), losses = self._rows(point, s), self.losses
        (m1, g), (m2, W), (m3, T) = map(
            self._sums, (losses.loss.slope(losses.scores(models), losses.targets), second, third)
        )
        e, D = torch.zeros_like(m1), 1 + s * W
        e[:, -1] = 1
        # The mode v solves v + s g = 0, for the summed slope g. Each dX is the gradient of X as the mode follows.
        dv = -(s * m2 + g * e) / D
        dg, dW = m2 + W * dv, m3 + T * dv
        dD = s * dW + W * e
        by_slot = self.objective.by_slot
        bend = by_slot(s / (2 * D)) * (fourth - by_slot(s * T / D) * third)
        mb, B = self._sums(bend)
        mixed = (mb + B * dv / 2).T @ dv + e.T @ ((dW - s * T / D * dg) / (2 * D))
        hessian = m2.T @ dv - (g * e).T @ dg + mixed + mixed.T - (dD / D).T @ (dD / D) / 2
        weights = (second + bend) * losses.row_weights * self.n
        for sign in (1, -1):
            hessian[:-1, :-1] += sign * losses.rows.grams((sign * weights).clamp_min(0).sqrt(), True)[0]
        value = self.n * losses.value(models).sum() + (s * g.square() + D.log()).sum() / 2 - self._constant()
        gradient = (m1 - g.square() * e / 2 + dD / (2 * D)).sum(0)
        return {"curvature": W.sum(), "value": value, "gradient": gradient, "hessian": hessian}

    def expand(self, totals: Message, point: Tensor) -> Expansion:
        ridge = torch.nn.functional.pad(self.n * self.objective.l2 * self.objective.penalized, (0, 1))
        point, hessian = torch.nn.functional.pad(point, (0, 1)), totals["hessian"].view(len(ridge), -1)
        value = float(totals["value"] + ridge @ point.square() / 2)
        return Expansion(value, totals["gradient"] + ridge * point, (hessian + hessian.T) / 2 + ridge.diag())

    def slopes(self, point: Tensor, s: float) -> Tensor:
        (m2, W), (m3, T) = map(self._sums, self._rows(point, s)[1:3])
        D = 1 + s * W
        return (s * (m3 - s * T / D * m2) / (2 * D * self.n))[:, :-1]

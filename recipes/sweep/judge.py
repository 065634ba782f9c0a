"""The true gap of a model, and whether there is an optimum, in NumPy and SciPy alone."""

import numpy as np
from scipy.optimize import linprog, minimize
from scipy.special import logsumexp, softmax

from recipes.sweep.problems import Problem


class Judge:
    """Works on the rows that have weight, with centred and scaled columns. A model is ``(columns + 1, outputs)``."""

    def __init__(self, problem: Problem) -> None:
        kept = problem.weights > 0
        self.kind, self.y, self.weights = problem.kind, problem.y[kept], problem.weights[kept] / problem.weights.sum()
        self.centre = np.median(problem.X[kept], 0)
        centred = problem.X[kept] - self.centre
        self.scales = np.where(centred.any(0), np.sqrt(self.weights @ centred**2), 1.0)
        self.rows = np.c_[centred / self.scales, np.ones(len(centred))]
        self.l1, self.l2 = np.r_[problem.l1 / self.scales, 0][:, None], np.r_[problem.l2 / self.scales**2, 0][:, None]
        self.outputs = 3 if self.kind == "softmax" else 1

    def translate(self, coef: np.ndarray, intercept: np.ndarray) -> tuple[np.ndarray, float]:
        """The model here, and by how much rounding its intercept to a float can move a score."""
        coef = np.atleast_2d(coef).T
        intercepts = self.centre.astype(np.longdouble) @ coef + intercept
        slack = 4 * np.finfo(float).eps * float((abs(self.centre) @ abs(coef)).max())
        return np.r_[coef * self.scales[:, None], intercepts[None].astype(float)], slack

    def _loss(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's value, slopes and ``(outputs, outputs)`` curvature."""
        y = self.y[:, None]
        if self.kind == "squares":
            return (scores - y)[:, 0] ** 2 / 2, scores - y, np.ones_like(scores)[:, None]
        if self.kind == "poisson":
            means = np.exp(scores.clip(None, 300))
            return (means - y * scores - y + y * np.log(np.maximum(y, 1)))[:, 0], means - y, means[:, None]
        full = scores if self.outputs > 1 else np.c_[np.zeros(len(scores)), scores]
        full = full - np.take_along_axis(full, y, 1)
        chances = softmax(full, 1)[:, -self.outputs :]
        curvature = chances[:, None] * (np.eye(self.outputs) - chances[:, :, None])
        return logsumexp(full, 1), chances - np.eye(full.shape[1])[self.y, -self.outputs :], curvature

    def _smooth(self, model: np.ndarray) -> tuple[float, np.ndarray]:
        values, slopes, _ = self._loss(self.rows @ model)
        gradient = self.rows.T @ (self.weights[:, None] * slopes) + self.l2 * model
        return float(self.weights @ values + (self.l2 * model**2).sum() / 2), gradient

    def value(self, model: np.ndarray) -> float:
        return self._smooth(model)[0] + float((self.l1 * abs(model)).sum())

    def least_value(self, start: np.ndarray) -> float:
        """The lowest that is found from ``start`` and from zero."""
        starts = [start, np.zeros_like(start)]
        starts = [*starts, *map(self._with_signs, starts)] if self.l1.any() else starts
        return min(self.value(self._newton(own)) for own in starts)

    def _with_signs(self, start: np.ndarray) -> np.ndarray:
        """L-BFGS-B on the positive and negative parts."""

        def objective(parts: np.ndarray) -> tuple[float, np.ndarray]:
            plus, minus = parts.reshape(2, *start.shape)
            value, gradient = self._smooth(plus - minus)
            return value + (self.l1 * (plus + minus)).sum(), np.ravel([self.l1 + gradient, self.l1 - gradient])

        first, options = np.ravel([start, -start]).clip(0), {"ftol": 1e-15, "gtol": 0, "maxiter": 150}
        found = minimize(objective, first, jac=True, bounds=[(0, None)] * len(first), options=options).x
        return np.subtract(*found.reshape(2, *start.shape))

    def _newton(self, model: np.ndarray) -> np.ndarray:
        """With halved steps, and within the model's signs under an L1 term."""
        for _ in range(50):
            curvature = self.weights[:, None, None] * self._loss(self.rows @ model)[2]
            spread = self.rows[:, None, :, None] * curvature[:, :, None, :]
            hessian = (self.rows.T @ spread.reshape(len(spread), -1)).reshape(model.size, -1)
            hessian += np.diag(np.repeat(self.l2, self.outputs))
            free = np.flatnonzero(((model != 0) | (self.l1 == 0)).ravel() & (hessian.diagonal() > 1e-200))
            units, step = hessian.diagonal()[free] ** -0.5, np.zeros(model.size)
            slopes = (self._smooth(model)[1] + self.l1 * np.sign(model)).ravel()[free]
            scaled = units * hessian[np.ix_(free, free)] * units[:, None]
            step[free] = units * np.linalg.lstsq(scaled, units * slopes, rcond=1e-14)[0]
            value = self.value(model)
            trials = (model - step.reshape(model.shape) / 2**halvings for halvings in range(12))
            if (better := next((trial for trial in trials if self.value(trial) < value), None)) is None:
                break
            model = better
        return model

    def has_optimum(self) -> bool:
        """False if some unpenalised direction lowers a row's loss for ever, and raises none. A linear program."""
        if self.kind == "squares":
            return True
        rows = self.rows[:, (self.l1 + self.l2)[:, 0] == 0]
        rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        if self.kind == "poisson":
            margins, level = -rows[self.y == 0], rows[self.y > 0]
        else:
            classes = np.eye(max(2, self.outputs))
            margins = np.concatenate([(classes[self.y] - other)[:, :, None] * rows[:, None] for other in classes])
            margins = margins.reshape(len(margins), -1)
            level = margins[:0]
        found = linprog(-margins.sum(0), -margins, np.zeros(len(margins)), level, np.zeros(len(level)), (-1, 1))
        return bool(-found.fun < 1e-5)

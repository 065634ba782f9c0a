"""Seeded problems with offsets, scales, duplicates, outliers, zero weights and uneven agents."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import torchdual as td

KINDS = ("logistic", "logistic", "softmax", "squares", "squares", "poisson")
GRAPHS = ("ring", "path", "star", "complete", "erdos_renyi")


@dataclass
class Problem:
    """``Σ wᵣ ℓ(xᵣ·β + b, yᵣ) / Σ wᵣ + l1 ‖β‖₁ + l2 ‖β‖²/2``."""

    kind: str
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    l1: float
    l2: float
    owners: np.ndarray
    n_agents: int
    graph: str
    traits: list[str]

    def __str__(self) -> str:
        shape = f"{self.kind}, {len(self.X)} × {self.X.shape[1]}, {self.graph} of {self.n_agents}"
        return ", ".join([shape, f"l1={self.l1:.1g}", f"l2={self.l2:.1g}", *self.traits])

    def estimator(self, **options: Any) -> Any:
        options = {"graph": self.graph, "n_agents": self.n_agents, **options}
        alpha = self.l1 + self.l2
        ratio = self.l1 / alpha if alpha else 0.0
        if self.kind == "poisson":
            return td.DualPoissonRegressor(alpha=self.l2, **options)
        if self.kind == "squares":
            return td.DualElasticNet(alpha=alpha, l1_ratio=ratio, **options)
        return td.DualLogisticRegression(
            C=1 / (alpha * self.weights.sum()) if alpha else np.inf, l1_ratio=ratio, **options
        )


def draw(seed: int) -> Problem:
    rng = np.random.default_rng(seed)
    kind, width, n_agents = str(rng.choice(KINDS)), int(rng.integers(1, 16)), int(rng.integers(2, 13))
    rows = int(rng.integers(width + 6, 2 * width + 12) if rng.random() < 0.35 else rng.integers(40, 300))
    X = rng.normal(size=(rows, width))
    y = _targets(kind, X @ rng.normal(size=(width, 3)) * rng.uniform(0.2, 2) / width**0.5, rng)
    weights = np.ones(rows)
    traits = [trait.__name__.lstrip("_") for trait in TRAITS if rng.random() < 0.3 and trait(X, weights, rng) is None]

    alpha = 10 ** rng.uniform(-5, 1) / rows if rng.random() < 0.85 else 0.0
    ratio = 0.0 if kind == "poisson" else float(rng.choice([0, 0, 0, 0.5, 1]))
    shares = rng.dirichlet(np.full(n_agents, rng.choice([0.3, 1, 100])))
    owners = np.sort(rng.choice(n_agents, rows, p=shares))
    owners = owners[np.argsort(np.argsort(y, kind="stable"))] if rng.random() < 0.5 else owners
    graph = str(rng.choice(GRAPHS))
    return Problem(kind, X, y, weights, alpha * ratio, alpha * (1 - ratio), owners, n_agents, graph, traits)


def _targets(kind: str, scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if kind == "squares":
        return scores[:, 0] + rng.normal(size=len(scores)) + rng.choice([0, 0, 1e4])
    if kind == "poisson":
        return rng.poisson(np.exp(scores[:, 0].clip(-3, 3))).astype(float)
    classes = 2 if kind == "logistic" else 3
    y = (scores + rng.gumbel(size=scores.shape))[:, :classes].argmax(1)
    y[:classes] = range(classes)
    return y


def _outlier(X: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> None:
    X[rng.integers(len(X))] *= 10 ** rng.uniform(1, 3)


def _scales(X: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> None:
    X *= 10 ** rng.uniform(-3, 3, X.shape[1])


def _offsets(X: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> None:
    X += X.std(0) * 10 ** rng.uniform(1, 7, X.shape[1]) * (rng.random(X.shape[1]) < 0.4)


def _constant(X: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> None:
    X[:, rng.integers(X.shape[1])] = rng.choice([0, 1, 2024])


def _duplicates(X: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> None:
    X[:, rng.integers(X.shape[1], size=2)] = X[:, :1]


def _zero_weights(X: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> None:
    weights *= rng.exponential(size=len(X))
    weights[3:] *= rng.random(len(X) - 3) < 0.7


TRAITS = (_outlier, _scales, _offsets, _constant, _duplicates, _zero_weights)

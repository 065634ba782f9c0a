"""Logistic problems, with their optimum and true gap computed outside torchdual."""

import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import log_softmax
from sklearn.datasets import load_breast_cancer, load_digits, load_svmlight_file
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import PolynomialFeatures

import torchdual as td
from torchdual.data.splits import deal, group
from torchdual.graph import as_graph

TOL = 1e-8


@dataclass
class Problem:
    name: str
    X: Any
    y: np.ndarray
    graph: td.Graph
    owners: np.ndarray
    C: float = 1.0
    intercept: bool = True
    best: float = np.nan

    def solve(self) -> "Problem":
        solver = "newton-cholesky" if self.X.shape[1] < 2500 else "newton-cg"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pooled = self.pooled(solver=solver, tol=1e-13, max_iter=200).fit(self.X, self.y)
        self.best = float(self.values(flatten(pooled.coef_, pooled.intercept_))[0])
        return self

    def pooled(self, **options: Any) -> Any:
        return LogisticRegression(C=self.C, fit_intercept=self.intercept, random_state=0, **options)

    def objective(self) -> td.Logistic:
        shards = group(self.owners, self.graph.n_agents, self.X, self.y)
        return td.Logistic(shards, l2=1 / (self.C * len(self.y)), intercept=self.intercept)

    def values(self, models: np.ndarray) -> np.ndarray:
        """The pooled objective at each row of ``models``, which holds the weights and then any intercept."""
        width, values = self.X.shape[1], []
        if self.y.min() == 0:  # the classes of a softmax, each of which has a row of ``models``
            tables = models.reshape(-1, self.y.max() + 1, width + 1)
            return np.array([self._softmax_value(table[:, :width], table[:, width]) for table in tables])
        for batch in np.array_split(models, -(-len(models) * len(self.y) // 2**23)):
            weights = batch[:, :width]
            margins = self.y[:, None] * (self.X @ weights.T + batch[:, width:].sum(1))
            values.append(np.logaddexp(0, -margins).mean(0) + (weights**2).sum(1) / (2 * self.C * len(self.y)))
        return np.concatenate(values)

    def _softmax_value(self, weights: np.ndarray, intercepts: np.ndarray) -> float:
        losses = -log_softmax(self.X @ weights.T + intercepts, axis=1)[np.arange(len(self.y)), self.y]
        return losses.mean() + np.square(weights).sum() / (2 * self.C * len(self.y))

    def gap(self, models: np.ndarray) -> float:
        """The true relative gap at the worst of ``models``."""
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(self.values(models).max() / self.best - 1, nan=np.inf, posinf=np.inf))


def flatten(weights: np.ndarray, intercepts: Any) -> np.ndarray:
    weights = weights.reshape(-1, weights.shape[-1])
    return np.c_[weights, np.ravel(intercepts)]


@cache
def _rows(folder: Path, name: str) -> tuple[Any, np.ndarray]:
    if bundled := {"breast cancer": load_breast_cancer, "digits": load_digits}.get(name):
        return bundled(return_X_y=True)
    if name.endswith(" pairs"):  # the products of pairs of features, on the first 8,000 rows
        X, y = _rows(folder, name.removesuffix(" pairs"))
        return PolynomialFeatures(interaction_only=True, include_bias=False).fit_transform(X[:8000]), y[:8000]
    path = folder / ("sector.scale.bz2" if name == "sector" else name)
    if not path.is_file():
        raise td.InputError(f"{path} is missing: put the LIBSVM collection's file there")
    X, y = load_svmlight_file(path)
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)  # sag and saga take no others
    return X, y <= 52 if name == "sector" else y


def load(
    folder: Path,
    data: str,
    graph: Any = "ring",
    n_agents: int = 16,
    split: str = "label",
    width: int | None = None,
    solve: bool = True,
    **model: Any,
) -> Problem:
    """A problem on public data. With ``width``, only that many of the most frequent features are kept."""
    X, y = _rows(folder, data)
    if width:
        X = sp.csr_array(X[:, np.sort(np.argsort(-X.getnnz(0), kind="stable")[:width])])
    classes, y = np.unique(y, return_inverse=True)
    y, graph = 2 * y - 1 if len(classes) == 2 else y, as_graph(graph, n_agents)
    words = [data, f"{width:,} features" if width else "", f"{graph.name} {n_agents}", split]
    words += [f"C={model['C']:g}" if "C" in model else "", "" if model.get("intercept", True) else "no intercept"]
    problem = Problem(", ".join(filter(None, words)), X, y, graph, deal(y, n_agents, split), **model)
    return problem.solve() if solve else problem


def synthetic(rows: int, n_agents: int, features: int = 20) -> Problem:
    """Gaussian rows with noisy labels, dealt at random over a random regular graph. Not yet solved."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, features))
    y = np.where(X @ rng.standard_normal(features) / 2 + 0.5 + rng.logistic(size=rows) > 0, 1, -1)
    graph = td.Graph.random_regular(n_agents)
    return Problem(f"{rows:,} × {features}, {n_agents:,} agents", X, y, graph, deal(y, n_agents))

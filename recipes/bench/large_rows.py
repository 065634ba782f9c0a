"""Two million rows of 100 features in float32: time, added memory, the gain of a second thread, and growth with rows.

The rivals are stopped at the first iteration that reaches the gap. Times are taken in turns.
"""

import importlib.util
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

import torchdual as td
from recipes.bench.measure import Row, in_turns, isolated, peak_megabytes
from recipes.bench.problems import TOL
from torchdual.data.splits import deal

ROWS, FEATURES, AGENTS, PIECES, TURNS, MOST_ITERATIONS = 2 * 10**6, 100, 8, 200, 3, 16
OURS, NEWTON = ("torchdual, dealt at random", "torchdual, dealt by label"), "pooled newton-cholesky"
LBFGS = "pooled lbfgs"


def _rows(n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian rows with noisy labels, drawn in pieces so that no temporary hides a fit's memory."""
    rng, X, y = np.random.default_rng(0), np.empty((n_rows, FEATURES), np.float32), np.empty(n_rows, int)
    truth = rng.standard_normal(FEATURES) / 4
    for rows, labels in zip(np.array_split(X, PIECES), np.array_split(y, PIECES), strict=True):
        rng.standard_normal(dtype=np.float32, out=rows)
        labels[:] = rows @ truth + 0.5 + rng.logistic(size=len(rows)) > 0
    return X, y


def _gap(X: np.ndarray, y: np.ndarray, model: Any) -> float:
    """Half the squared Newton decrement over the value, in float64. Near the optimum that is the relative gap."""
    point, ridge = np.r_[model.coef_.ravel(), model.intercept_].astype(float), np.r_[np.ones(FEATURES), 0]
    value, gradient, hessian = ridge @ point**2 / 2, ridge * point, np.diag(ridge)
    for rows, labels in zip(np.array_split(X, PIECES), np.array_split(y, PIECES), strict=True):
        chances = expit(scores := (A := np.c_[rows, np.ones(len(rows))]) @ point)
        value += np.logaddexp(0, (1 - 2 * labels) * scores).sum()
        gradient += (chances - labels) @ A
        hessian += (A.T * (chances * (1 - chances))) @ A
    return float(gradient @ np.linalg.solve(hessian, gradient) / 2 / value)


def _fit(method: str, iterations: int, X: np.ndarray, y: np.ndarray, threads: int = 1) -> Any:
    torch.set_num_threads(threads)
    with threadpool_limits(threads), warnings.catch_warnings(action="ignore"):
        if method in OURS:
            agents = deal(y, AGENTS, "label") if method == OURS[1] else None
            return td.DualLogisticRegression(n_agents=AGENTS, tol=TOL).fit(X, y, agents=agents)
        if method in (NEWTON, LBFGS):
            return LogisticRegression(solver=method.removeprefix("pooled "), tol=1e-16, max_iter=iterations).fit(X, y)
        from glum import GeneralizedLinearRegressor

        options = {"alpha": 1 / len(y), "l1_ratio": 0, "max_iter": iterations, "gradient_tol": 1e-12}
        return GeneralizedLinearRegressor(family="binomial", **options).fit(X, y)


def _memory(method: str, iterations: int, n_rows: int) -> Row:
    X, y = _rows(n_rows)
    _fit(method, iterations, X[:1000], y[:1000])
    before = peak_megabytes()
    _fit(method, iterations, X, y)
    return {"MB": peak_megabytes() - before}


def _product(matrix: np.ndarray, threads: int) -> None:
    with threadpool_limits(threads):
        matrix @ matrix.T.copy()


def _compare(n_rows: int) -> Row:
    (X, y), found = _rows(n_rows), {}
    for method in (*OURS, NEWTON, LBFGS, *["pooled glum"] * bool(importlib.util.find_spec("glum"))):
        for iterations in range(3, MOST_ITERATIONS):
            if (gap := _gap(X, y, _fit(method, iterations, X, y))) <= TOL or method in OURS:
                break
        found[method] = iterations, gap
    jobs: dict[str, Callable[[], Any]] = {name: partial(_fit, name, found[name][0], X, y) for name in found}
    square = np.random.default_rng(0).random((int(2 * n_rows**0.5),) * 2)
    jobs["a tenth"] = partial(_fit, OURS[0], 0, X[: n_rows // 10], y[: n_rows // 10])
    jobs["two threads"] = partial(_fit, OURS[0], 0, X, y, 2)
    jobs.update({f"product on {threads}": partial(_product, square, threads) for threads in (1, 2)})
    return {"found": found, "seconds": dict(zip(jobs, in_turns(*jobs.values(), turns=TURNS), strict=True))}


def large_rows(options: Namespace, n_rows: int = ROWS) -> Iterator[Row]:
    """The estimator against scikit-learn's ``newton-cholesky`` and ``lbfgs``, and against glum if that is installed."""
    result = isolated(_compare, n_rows)
    seconds = result["seconds"]
    for method, (iterations, gap) in result["found"].items():
        row = {"problem": f"{n_rows:,} × {FEATURES}, float32", "method": method, "true gap": gap}
        row.update({"seconds": seconds[method], "over newton-cholesky": seconds[method] / seconds[NEWTON]})
        row["added MB"] = isolated(_memory, method, iterations, n_rows)["MB"]
        if method == OURS[0]:
            row["over a tenth of the rows"] = seconds[method] / seconds["a tenth"]
            row["gain of two threads"] = seconds[method] / seconds["two threads"]
            row["a matrix product's gain"] = seconds["product on 1"] / seconds["product on 2"]
        yield row

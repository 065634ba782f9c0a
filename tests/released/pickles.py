"""Fitted estimators that are kept as pickles.

With a release on the path, ``python -m tests.released.pickles RELEASE`` writes those that it has.
"""

import gzip
import pickle
import sys
from pathlib import Path

import numpy as np

import torchdual as td
from tests.released.problems import AMOUNTS, COUNTS, OWNERS, TABLE, TARGETS, TIMES, X, Y

FORMATS = Path(__file__).parents[1] / "formats"
FRAME = TABLE[list("abc")]

FITS = {
    "logistic": (lambda: td.DualLogisticRegression(C=0.5, class_weight="balanced"), FRAME, TABLE.y),
    "unpenalised": (lambda: td.DualLogisticRegression(C=np.inf), FRAME, Y),
    "multinomial": (lambda: td.DualLogisticRegression(graph=td.Graph.star(3), warm_start=True), X, COUNTS % 3),
    "svm": (lambda: td.DualLinearSVC(solver="admm"), X, Y),
    "ridge": (lambda: td.DualRidge(2.0, graph="path"), X, TARGETS),
    "lasso": (lambda: td.DualLasso(0.1), X, TARGETS),
    "elastic-net": (lambda: td.DualElasticNet(0.1, l1_ratio=0.3), X, TARGETS),
}
if hasattr(td, "Newton"):
    FITS |= {
        "least-squares": (lambda: td.DualRidge(0.0), X, TARGETS),
        "faulty": (lambda: td.DualRidge(faults=td.Faults(loss=0.1), mixing="gossip", compression=8), X, TARGETS),
        "poisson": (lambda: td.DualPoissonRegressor(alpha=0), X, COUNTS),
        "gamma": (lambda: td.DualGammaRegressor(alpha=0), X, AMOUNTS),
        "tweedie": (lambda: td.DualTweedieRegressor(alpha=0, power=1.5), X, COUNTS),
        "cox": (lambda: td.DualCoxRegressor(), X, TIMES),
        "logistic-cv": (lambda: td.DualLogisticRegressionCV(Cs=[0.01, 1], cv="site"), X, Y),
        "ridge-cv": (lambda: td.DualRidgeCV(cv="site"), X, TARGETS),
        "lasso-cv": (lambda: td.DualLassoCV(alphas=3, cv="site"), X, TARGETS),
        "elastic-net-cv": (lambda: td.DualElasticNetCV(alphas=3, cv="site"), X, TARGETS),
    }
if hasattr(td, "DualBinomialRegressor"):
    PRIVACY = td.Privacy(1.0, bounds=(-3, 3), classes=[0, 1])
    FITS |= {
        "binomial": (lambda: td.DualBinomialRegressor(C=np.inf), X, COUNTS % 4 / 3),
        "poisson-cv": (lambda: td.DualPoissonRegressorCV(alphas=3, cv=3), X, COUNTS),
        "gamma-cv": (lambda: td.DualGammaRegressorCV(alphas=3, cv=3), X, AMOUNTS),
        "tweedie-cv": (lambda: td.DualTweedieRegressorCV(alphas=3, cv=3, power=1.5), X, COUNTS),
        "cox-cv": (lambda: td.DualCoxRegressorCV(alphas=3, cv=3), X, TIMES),
        "fixed-effects": (lambda: td.DualPoissonRegressor(alpha=0, site_effects="fixed"), X, COUNTS),
        "random-effects": (lambda: td.DualRidge(0.0, site_effects="random"), X, TARGETS + OWNERS),
        "personal": (lambda: td.DualLogisticRegression(personal_penalty="auto"), X, Y),
        "private": (lambda: td.DualLogisticRegression(privacy=PRIVACY, n_agents=3), X, Y),
    }
SUMMARIZED = ("unpenalised", "least-squares", "poisson", "gamma", "tweedie", "cox", "binomial", "fixed-effects")
UNDOCUMENTED = ("inference_", "has_offset_")
COVARIANCES = ("model", "robust", "site")


def plain(value):
    """``value`` without any class of the package, so that it says the same to every version."""
    if isinstance(value, td.Graph):
        return {"name": value.name, "edges": value.edge_index.tolist()}
    if isinstance(value, td.Status):
        return value.value
    if hasattr(value, "__dataclass_fields__"):
        return plain({name: getattr(value, name) for name in value.__dataclass_fields__})
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return np.asarray(value).tolist()


def facts(name, model):
    """What the release said of a fitted model."""
    names = [key for key in vars(model) if key.endswith("_") and key not in UNDOCUMENTED]
    found = {"attributes": {key: plain(getattr(model, key)) for key in names}, "params": plain(model.get_params())}
    found["predictions"] = model.predict(FITS[name][1]).tolist()
    if name in SUMMARIZED and hasattr(model, "summary"):
        found["summaries"] = {kind: model.summary(kind).to_numpy().tolist() for kind in COVARIANCES}
    return found


if __name__ == "__main__":
    kept = {}
    for name, (build, rows, y) in FITS.items():
        model = build().fit(rows, y, agents=OWNERS)
        kept[name] = {"pickle": pickle.dumps(model), **facts(name, model)}
    (FORMATS / f"estimators-{sys.argv[1]}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(kept), mtime=0))

"""Save and load fitted estimators, without pickle."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.utils.validation import check_is_fitted

from torchdual import storage
from torchdual.errors import InputError
from torchdual.estimators.base import DualEstimator
from torchdual.estimators.drop_in import Amount
from torchdual.fitting.inference.record import Inference
from torchdual.graph import Graph
from torchdual.network import Faults
from torchdual.network.sent import Sent
from torchdual.privacy.settings import Privacy, Spent
from torchdual.training import Record, Result, Status

FORMAT = 4
"""Since format 4 any estimator may have the arguments ``site_effects`` and ``personal_penalty``."""
FILE_NAME = "model.safetensors"
ARRAYS = ("coef_", "intercept_", "agent_coef_", "agent_intercept_", "cv_scores_", "Cs_", "l1_ratios_", "alphas_")
NUMBERS = (
    "floats_gathered_",
    "has_offset_",
    "left_out_",
    "best_score_",
    "alpha_",
    "C_",
    "l1_ratio_",
    "n_events_",
    "site_sd_",
    "infinite_effects_",
    "personal_penalty_",
)
LABELS = ("classes_", "agents_", "feature_names_in_")
SPLITTERS = {kind.__name__: kind for kind in (KFold, StratifiedKFold)}
BEFORE_FORMAT_2 = {
    "numbers": {"floats_gathered_": 0, "has_offset_": False},
    "inference": "it was saved before they were kept: fit it again",
}


def _estimators() -> dict[str, type[DualEstimator]]:
    """This package's own, by name."""
    found, rest = {}, [DualEstimator]
    while rest:
        rest += (kind := rest.pop()).__subclasses__()
        if kind.__module__.startswith(f"{__package__}."):
            found[kind.__name__] = kind
    return found


def _file(path: str | os.PathLike[str]) -> Path:
    return Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)


def _plain(value: Any) -> Any:
    """An argument as JSON holds it, or None if it cannot. Mappings become pairs, so that keys keep their types."""
    if isinstance(value, dict):
        return [[_plain(key), _plain(item)] for key, item in value.items()]
    if isinstance(value, list | tuple | np.ndarray):
        return {type(value).__name__: [_plain(item) for item in value]}
    if isinstance(value, Faults | Privacy):
        return {type(value).__name__: _plain(asdict(value))}
    if type(value) in SPLITTERS.values():
        return {type(value).__name__: _plain(vars(value))}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | int | float) else None


def _restored(plain: Any) -> Any:
    if isinstance(plain, list):
        return {_restored(key): _restored(item) for key, item in plain}
    if not isinstance(plain, dict):
        return plain
    ((kind, parts),) = plain.items()
    if record := {"Faults": Faults, "Privacy": Privacy, **SPLITTERS}.get(kind):
        return record(**_restored(parts))
    builders: dict[str, Any] = {"tuple": tuple, "ndarray": np.array}
    return builders.get(kind, list)([_restored(item) for item in parts])


def save(model: DualEstimator, path: str | os.PathLike[str], *, metadata: Any = None) -> None:
    """Write a fitted estimator to a file, or to ``model.safetensors`` in a folder that exists.

    ``metadata`` is any JSON-serializable value, and comes back as ``metadata_``.
    """
    if type(model).__name__ not in _estimators():
        raise InputError(f"save takes an estimator of torchdual, such as DualRidge, not a {type(model).__name__}")
    if getattr(model, "family", None) is not None:
        raise InputError("save stores no code, and so no family of your own: pickle the model instead")
    check_is_fitted(model)
    result, graph = model.result_, model.graph_
    arrays = {name: getattr(model, name) for name in ARRAYS if hasattr(model, name)}
    arrays.update(edges=graph.edge_index.numpy(), model=result.model.cpu().numpy())
    params = model.get_params(deep=False)
    params["graph"] = model.graph if isinstance(model.graph, str) else None  # its edges are kept anyway
    if isinstance(params.get("cv"), list | tuple):
        params["cv"] = len(model.cv_scores_)  # the splits are row numbers of this site's data
    params["oracle"] = model.oracle if isinstance(model.oracle, str) else "auto"
    details = {
        "estimator": type(model).__name__,
        "params": {name: _plain(value) for name, value in params.items()},
        "numbers": {name: getattr(model, name) for name in NUMBERS if hasattr(model, name)},
        "inference": model.inference_ if isinstance(model.inference_, str) else asdict(model.inference_),
        "labels": {name: list(map(_label, getattr(model, name))) for name in LABELS if hasattr(model, name)},
        "graph": {"name": graph.name, "n_agents": graph.n_agents},
        "nodes": _plain(graph.labels),
        "result": {key: value for key, value in asdict(result).items() if key != "model"},
        "privacy": model.privacy_._asdict() if hasattr(model, "privacy_") else None,
        "metadata": getattr(model, "metadata_", None) if metadata is None else metadata,
    }
    storage.write(_file(path), "model", FORMAT, arrays, details)


def _label(value: Any) -> Any:
    return plain if isinstance(plain := _plain(value), str | int | float) else str(value)


def load(path: str | os.PathLike[str]) -> DualEstimator:
    """Read an estimator from a file of ``save``, or from a folder of ``torchdual train``."""
    arrays, details = storage.read(_file(path), "model", FORMAT)
    if details["estimator"] not in _estimators():
        raise InputError(f"{path} holds a {details['estimator']!r}, which this torchdual does not have: upgrade it")
    source, target = arrays["edges"]
    graph = Graph._simple(source[source < target], target[source < target], **details["graph"])
    details, graph.labels = {**BEFORE_FORMAT_2, **details}, _restored(details.get("nodes"))
    params = {name: _restored(value) for name, value in details["params"].items()}
    params["graph"] = params["graph"] or graph
    model = _estimators()[details["estimator"]](**params)
    for name in arrays.keys() & ARRAYS:
        setattr(model, name, arrays[name][()])
    for name, number in {"left_out_": [], **details["numbers"]}.items():
        setattr(model, name, Amount(number) if name in ("C_", "l1_ratio_") and "Cs_" in arrays else number)
    model.inference_ = Inference(**found) if isinstance(found := details["inference"], dict) else found
    for name, labels in details["labels"].items():
        setattr(model, name, np.array(labels, dtype=object if name == "feature_names_in_" else None))
    result = details["result"]
    result.update(run=Sent(result.get("run", {})))  # format 3 added it
    result.update(status=Status(result["status"]), history=[Record(**record) for record in result["history"]])
    model.result_ = Result(model=torch.from_numpy(arrays["model"]), **result)
    model.graph_, model.n_features_in_ = graph, model.coef_.shape[-1]
    model.n_iter_ = model._iterations()
    if spent := details.get("privacy"):
        model.privacy_ = Spent(**spent)
    model.metadata_ = details["metadata"]
    return model

"""How a checkpoint describes its problem, and how a run recognizes the checkpoints that are its own."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchdual.errors import InputError
from torchdual.network.settings import differences, to_json
from torchdual.objectives import Objective
from torchdual.optim import DecentralizedOptimizer
from torchdual.training.search import Search


def describe(optimizer: DecentralizedOptimizer, search: Search | None) -> dict[str, Any]:
    """Return the entries of a checkpoint that say which problem it belongs to."""
    entries = {"identity": _settings(optimizer), "signature": _signature(optimizer.objective), "search": None}
    if search:
        entries["search"] = {"request": _request(search), "signature": _signature(search.mean_loss)}
    return entries


def can_continue(optimizer: DecentralizedOptimizer, search: Search | None, saved: dict[str, Any], path: Path) -> bool:
    """Return whether the optimizer can go on from the checkpoint ``saved``, and refuse that of another run.

    The answer is no if the same search on the same rows has now ended elsewhere, as it may with a larger budget.
    """
    changes = list(differences(optimizer.comparable(saved["identity"]), _settings(optimizer)))
    if not changes:
        _require_same_rows(optimizer.objective, saved["signature"], path)
        return True
    if search and all(name in search.chosen for name, _, _ in changes):
        if "search" not in saved:  # formats before 5 do not describe the search
            return False
        if saved["search"] and not any(differences(saved["search"]["request"], _request(search))):
            _require_same_rows(search.mean_loss, saved["search"]["signature"], path)
            return False
    raise _another_run(path, "; ".join(f"{name} is {there} there and {here} here" for name, there, here in changes))


def _another_run(path: Path, difference: str) -> InputError:
    return InputError(
        f"{path} belongs to another run: {difference}. Repeat that run's data and settings, or choose another folder"
    )


def _request(search: Search) -> Mapping[str, Any]:
    return json.loads(to_json(search.request))


def _settings(optimizer: DecentralizedOptimizer) -> dict[str, Any]:
    objective = optimizer.objective
    layout = {"processes": optimizer.network.n_sites, "agents per process": objective.agents_per_site}
    return json.loads(json.dumps({**objective.identity(), **layout, **optimizer.settings()}, default=str))


def _require_same_rows(objective: Objective, then: Tensor, path: Path) -> None:
    now = _signature(objective)
    # Another machine may add the same rows in another order.
    eps = max(torch.finfo(now.dtype).eps, objective.data_rounding)
    slack = eps**0.7 * now.nan_to_num(0, 0, 0).abs().amax(2, keepdim=True)
    is_close = ((then - now).abs() <= slack) | (then == now) | (then.isnan() & now.isnan())
    is_same = is_close.flatten(1).all(1)
    if not is_same.all():
        agent = objective.first_agent + int(is_same.int().argmin())
        raise _another_run(path, f"the data of agent {agent} differ")


def _signature(objective: Objective) -> Tensor:
    """Return ``(n_agents, 2, ·)``: each local function's value and gradient at two fixed points.

    Unlike a hash of the rows it exists for every objective, and does not depend on how the rows are stored or ordered.
    """
    wave = torch.arange(1, objective.dim + 1).to(objective.models).sin() / objective.dim
    probes = []
    for point in (torch.zeros_like(wave), wave):
        slopes = [objective.gradient(point.expand_as(objective.models))] if objective.smooth else []
        probes.append(torch.cat([objective(point)[:, None], *slopes], 1))
    return torch.stack(probes, 1).cpu()

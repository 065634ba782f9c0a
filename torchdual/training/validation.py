"""Turn ``fit``'s ``validation`` into a function from a model to named scores. No score leaves its site."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torchdual.errors import InputError
from torchdual.objectives import Objective
from torchdual.objectives.linear.objective import RESOLVED, LinearObjective
from torchdual.objectives.personal.objective import PersonalParameters
from torchdual.rows.columns import validation_features
from torchdual.rows.loaders import is_loader, read_validation
from torchdual.text import counted

Scorer = Callable[[Tensor], Mapping[str, float]]
ValidationSet = tuple[Any, Any] | Dataset[Any] | DataLoader[Any]
Validation = ValidationSet | Sequence[ValidationSet | None] | Scorer

WORST = {"accuracy": min, "auc": min, "r2": min, "loss": max, "deviance": max, "mean_absolute_error": max}
FAR = 3.0
"""In standard deviations. The mean of n rows drawn like the training rows lies about 1/√n from theirs."""


def scorer(objective: Objective, validation: Validation | None) -> Scorer:
    """Read the rows, and score them once, so that bad ones are refused before the run."""
    if validation is None or callable(validation):
        return validation or (lambda model: {})
    if not (by_agent := is_by_agent(validation)):
        parts: dict[int, Any] = {0: validation}
    elif len(given := list(validation)) == objective.n_agents:  # type: ignore[arg-type]
        parts = {objective.first_agent + k: rows for k, rows in enumerate(given) if has_rows(rows)}
    else:
        raise InputError(
            f"validation has rows for {counted(len(given), 'agent')}, and this site has {objective.n_agents}: "
            "give one entry for each, with None for an agent without such rows"
        )
    if isinstance(objective, LinearObjective) and parts:
        parts = {agent: read_validation(rows) for agent, rows in parts.items()}
        _compare_scales(objective, [X for X, _ in parts.values()])
    scorers = {agent: objective.scorer(rows) for agent, rows in parts.items()}

    def each(model: Tensor) -> dict[str, float]:
        models = (
            objective.agent_models(model)
            if isinstance(objective, PersonalParameters)
            else model.expand(objective.n_agents, -1)
        )
        return _over_agents({agent: own(models[agent - objective.first_agent]) for agent, own in scorers.items()})

    score = each if by_agent else scorers[0]
    score(objective.models.detach()[0])
    return score


def is_by_agent(validation: Any) -> bool:
    """Whether this lists agents' rows. Two agents' pairs are told from one ``(X, y)`` by starting with matrices."""
    return isinstance(validation, tuple | list) and all(
        rows is None or is_loader(rows) or (isinstance(rows, tuple | list) and len(rows) > 1 and np.ndim(rows[0]) > 1)
        for rows in validation
    )


def has_rows(rows: Any) -> bool:
    return is_loader(rows) or (rows is not None and len(rows[1]) > 0)


def _over_agents(scores: Mapping[int, Mapping[str, float]]) -> dict[str, float]:
    """Each score's mean, worst value and standard deviation over the agents that have it, and then their own."""
    summary: dict[str, float] = {}
    for name in dict.fromkeys(name for own in scores.values() for name in own):
        values = {f"{name}/agent {agent}": own[name] for agent, own in scores.items() if name in own}
        worst = {f"{name}/worst": WORST[name](values.values())} if name in WORST else {}
        with np.errstate(all="ignore"):
            mean, spread = (float(measure(list(values.values()))) for measure in (np.mean, np.std))
        summary |= {name: mean, **worst, f"{name}/spread": spread, **values}
    return summary


def _compare_scales(objective: LinearObjective, matrices: list[Any]) -> None:
    width = len(objective.column_means) - objective.intercept
    means, squares = (part[:width].cpu().numpy() for part in (objective.column_means, objective.column_squares))
    matrices = [validation_features(X, objective.columns, width) for X in matrices]
    seen = sum(X.sum(0, dtype=np.float64) for X in matrices) / sum(X.shape[0] for X in matrices)
    if (varies := (variances := squares - means**2) > RESOLVED * squares).any():
        distance = np.sqrt(np.mean((seen - means)[varies] ** 2 / variances[varies]))
        if distance > FAR:
            warnings.warn(
                f"the validation rows' means lie {distance:,.0f} standard deviations from the training rows', so they "
                "seem to be on another scale. A Pipeline does not transform validation=: give it scaled rows",
                stacklevel=2,
            )

"""Which of a site's rows each fold trains on and is scored on."""

import warnings
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import LeaveOneOut, LeavePOut, StratifiedKFold, check_cv

from torchdual.checks import whole_number
from torchdual.data.splits import group
from torchdual.errors import InputError
from torchdual.estimators.inputs import Training
from torchdual.network import Sites
from torchdual.rows import disclosure_guard

Fold = tuple[np.ndarray, np.ndarray]
"""How often each row is in the training part, and in the scored part."""
FOR_LEAVE_ONE_OUT = 10
"""The folds that stand in for a splitter whose number of splits would tell the site's number of rows."""


def draw_folds(cv: Any, rows: Training, kinds: np.ndarray | None) -> list[Fold]:
    """Folds that each get their share of the ``kinds`` of rows: numbers of classes, or 1 for an event. Collective."""
    graph, _, n_own, owners, sites = rows.assignment
    with sites.together(wait=False):
        if sites.least_rows > 1 and isinstance(cv, LeaveOneOut | LeavePOut):
            disclosure_guard.warn(f"{FOR_LEAVE_ONE_OUT} folds take the place of {type(cv).__name__}", sites)
            cv = FOR_LEAVE_ONE_OUT
        if isinstance(cv, str):
            if cv != "site" or graph.n_agents < 2:
                raise InputError(
                    f"cv must be a number of folds, a splitter, or 'site' with two agents or more, not {cv!r}"
                )
            sites.require_unmasked("leaving one site out, whose totals differ by that site's part,")
        elif cv is not None and not isinstance(cv, Integral):
            splits = check_cv(cv).split(rows.X, rows.y if rows.y.ndim == 1 or kinds is None else kinds)
            folds = [
                tuple(np.bincount(np.arange(len(owners))[part], minlength=len(owners)) for part in split)
                for split in splits
            ]
        else:
            count = whole_number("cv", 5 if cv is None else cv, 2)
            # Agents that were dealt at random mean nothing, and then the folds are scikit-learn's.
            groups, labels = owners * rows.owners_given, np.zeros(len(owners), int) if kinds is None else kinds
            numbers = np.zeros(len(owners), int)
            for (own,) in group(groups, n_own, np.arange(len(owners))):
                numbers[own] = _deal(labels[own], count, kinds is not None)
    if cv is None or isinstance(cv, Integral):
        if sites.size > 1 or groups.any():
            _deal_rare_rows(numbers, labels, groups, count, sites)
        return [(numbers != fold, numbers == fold) for fold in range(count)]
    if isinstance(cv, str):
        agents = owners + sum(sites.share(n_own, {"cv": cv}, name="folds:agents")[: sites.rank])
        return [(agents != agent, agents == agent) for agent in range(graph.n_agents)]
    sites.agree({"cv": len(folds)})
    return folds  # type: ignore[return-value]


def _deal_rare_rows(numbers: np.ndarray, labels: np.ndarray, groups: np.ndarray, count: int, sites: Sites) -> None:
    """Give new fold ``numbers`` to the rows of a label that their group has too few of for all folds. One trip.

    Each group takes up the round where the last one stopped, or single events would all land in the same fold. A
    federation's sites tell no counts, and start at even distances.
    """
    _, cells, sizes = np.unique(groups * (labels.max(initial=0) + 1) + labels, return_inverse=True, return_counts=True)
    order = np.argsort(groups, kind="stable")
    rare = order[sizes[cells[order]] < count]
    heard = sites.share(
        None if sites.names else np.bincount(labels[rare]).tolist(), {"cv": count}, name="folds:rare rows"
    )
    for label in np.unique(labels[rare]).tolist():
        if sites.names:
            start = sites.rank * max(count, sites.size) // sites.size
        else:
            start = sum(theirs[label] for theirs in heard[: sites.rank] if label < len(theirs))
        own = rare[labels[rare] == label]
        numbers[own] = (label + start + np.arange(len(own))) % count


def _deal(y: np.ndarray, count: int, stratified: bool) -> np.ndarray:
    """Each row's fold, as ``StratifiedKFold`` or ``KFold`` would have it where they can."""
    if not stratified or not len(y) or np.unique(y, return_counts=True)[1].max() < count:
        return np.repeat(np.arange(count), len(y) // count + (np.arange(count) < len(y) % count))
    numbers = np.empty(len(y), int)
    with warnings.catch_warnings(action="ignore"):  # a class may be rare at one agent
        for fold, (_, scored) in enumerate(StratifiedKFold(count).split(y, y)):
            numbers[scored] = fold
    return numbers

"""Which of a site's rows each fold trains on and is scored on."""

import warnings
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.model_selection import LeaveOneOut, LeavePOut, StratifiedKFold, check_cv

from torchdual.checks import whole_number
from torchdual.data.splits import group
from torchdual.errors import InputError
from torchdual.fitting.agreement import Agreement
from torchdual.network import Sites
from torchdual.rows import disclosure_guard

DEFAULT_FOLDS = 5
FOR_LEAVE_ONE_OUT = 10
"""The folds that stand in for a splitter whose number of splits would tell the site's number of rows."""


class Fold(NamedTuple):
    """How often each of a site's rows is in the training part, and in the scored part."""

    training: np.ndarray
    scored: np.ndarray

    @classmethod
    def holding_out(cls, scored: np.ndarray) -> "Fold":
        """Return the fold that trains on all rows but those of the mask ``scored``."""
        return cls(~scored, scored)


def draw_folds(cv: Any, agreement: Agreement, strata: np.ndarray | None, groups: ArrayLike | None = None) -> list[Fold]:
    """Return the folds that an estimator's ``cv`` asks for. Collective.

    Args:
        strata: each row's kind, such as the number of its class, if every fold is to get its share of each kind.
        groups: what a splitter is given under that name.
    """
    sites = agreement.sites
    if sites.least_rows > 1 and isinstance(cv, LeaveOneOut | LeavePOut):
        with sites.together(wait=False):
            disclosure_guard.warn(f"{FOR_LEAVE_ONE_OUT} folds take the place of {type(cv).__name__}", sites)
        cv = FOR_LEAVE_ONE_OUT
    if isinstance(cv, str):
        return _by_agent(cv, agreement)
    if cv is None or isinstance(cv, Integral):
        return _within_agents(DEFAULT_FOLDS if cv is None else cv, agreement, strata)
    return _by_splitter(cv, agreement, strata, groups)


def _by_agent(cv: str, agreement: Agreement) -> list[Fold]:
    sites = agreement.sites
    with sites.together(wait=False):
        if cv != "site" or agreement.graph.n_agents < 2:
            raise InputError(f"cv must be a number of folds, a splitter, or 'site' with two agents or more, not {cv!r}")
        sites.require_unmasked("leaving one site out, whose totals differ by that site's part,")
    counts = sites.share(agreement.rows.n_agents, {"cv": cv}, name="folds:agents")
    nodes = agreement.rows.agents + sum(counts[: sites.rank])
    return [Fold.holding_out(nodes == node) for node in range(agreement.graph.n_agents)]


def _by_splitter(cv: Any, agreement: Agreement, strata: np.ndarray | None, groups: ArrayLike | None) -> list[Fold]:
    rows = agreement.rows

    def counts(part: np.ndarray) -> np.ndarray:
        return np.bincount(np.arange(len(rows))[part], minlength=len(rows))

    with agreement.sites.together(wait=False):
        labels = rows.y if rows.y.ndim == 1 or strata is None else strata
        if groups is None:  # a user's splitter need not have that argument
            splits = check_cv(cv).split(rows.X, labels)
        elif np.shape(groups) == (len(rows),):
            splits = cv.split(rows.X, labels, groups)
        else:
            raise InputError(f"groups must have the shape {(len(rows),)}, not {np.shape(groups)}")
        folds = [Fold(counts(training), counts(scored)) for training, scored in splits]
    agreement.sites.agree({"cv": len(folds)})
    return folds


def _within_agents(cv: Any, agreement: Agreement, strata: np.ndarray | None) -> list[Fold]:
    rows = agreement.rows
    sites = agreement.sites
    # Agents that were dealt at random mean nothing, and then the folds are scikit-learn's.
    owners = rows.agents * agreement.owners_given
    labels = np.zeros(len(rows), int) if strata is None else strata
    numbers = np.zeros(len(rows), int)
    with sites.together(wait=False):
        count = whole_number("cv", cv, 2)
        for (members,) in group(owners, rows.n_agents, np.arange(len(rows))):
            numbers[members] = _deal(labels[members], count, strata is not None)
    if sites.size > 1 or owners.any():
        _deal_rare_rows(numbers, labels, owners, count, sites)
    return [Fold.holding_out(numbers == fold) for fold in range(count)]


def _deal_rare_rows(numbers: np.ndarray, labels: np.ndarray, owners: np.ndarray, count: int, sites: Sites) -> None:
    """Give new fold ``numbers`` to the rows of a label that their agent has too few of for all folds. One trip.

    Each agent takes up the round where the last one stopped, or single events would all land in the same fold. A
    federation's sites tell no counts, and start at even distances.
    """
    _, cells, sizes = np.unique(owners * (labels.max(initial=0) + 1) + labels, return_inverse=True, return_counts=True)
    order = np.argsort(owners, kind="stable")
    rare = order[sizes[cells[order]] < count]
    heard = sites.share(
        None if sites.names else np.bincount(labels[rare]).tolist(), {"cv": count}, name="folds:rare rows"
    )
    for label in np.unique(labels[rare]).tolist():
        if sites.names:
            start = sites.rank * max(count, sites.size) // sites.size
        else:
            start = sum(theirs[label] for theirs in heard[: sites.rank] if label < len(theirs))
        members = rare[labels[rare] == label]
        numbers[members] = (label + start + np.arange(len(members))) % count


def _deal(y: np.ndarray, count: int, stratified: bool) -> np.ndarray:
    """Each row's fold, as ``StratifiedKFold`` or ``KFold`` would have it where they can."""
    if not stratified or not len(y) or np.unique(y, return_counts=True)[1].max() < count:
        return np.repeat(np.arange(count), len(y) // count + (np.arange(count) < len(y) % count))
    numbers = np.empty(len(y), int)
    with warnings.catch_warnings(action="ignore"):  # a class may be rare at one agent
        for fold, (_, scored) in enumerate(StratifiedKFold(count).split(y, y)):
            numbers[scored] = fold
    return numbers

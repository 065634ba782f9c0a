"""The rule on few rows, for cross-validation. The totals of all rows less those of a fold's fit are the fold's own."""

from collections.abc import Iterator

import numpy as np

from torchdual.errors import InputError
from torchdual.fitting.agreement import Agreement
from torchdual.fitting.selection.folds import Fold
from torchdual.network import cells
from torchdual.network.dialogue import Dialogue, Question, total
from torchdual.rows import disclosure_guard
from torchdual.rows.agreement import AgreedRows
from torchdual.rows.few_columns import leave_out_columns, take_census
from torchdual.rows.few_targets import numbers_profile

MOST_MERGED = 10
"""The most folds that are tried when those that were asked for are too small."""


def guard_folds(folds: list[Fold], agreement: Agreement) -> Dialogue[tuple[list[Fold], list[int]]]:
    """The most folds in which no class or set of rows is too small, and the columns that the search must do without."""
    facts = agreement.facts
    sites = facts.sites
    order = agreement.order
    live = facts.data.weights > 0

    def parts(choice: list[Fold]) -> list[np.ndarray]:
        """The sets of rows whose totals can be found. A splitter may leave rows out of both parts of a fold."""
        return [(part[order] > 0) & live for training, scored in choice for part in (scored, training, training == 0)]

    def votes(choice: list[Fold]) -> np.ndarray:
        return np.concatenate([_votes(part, facts) for part in parts(choice)])

    if cells.is_unsafe((yield from total("rule:folds", votes(folds))), sites).any():
        choices = list(_fewer_folds(folds, facts, order))
        own = [votes(choice) for choice in choices]
        heard = (yield Question(sums={"rule:merged folds": np.concatenate([[], *own])})).sums["rule:merged folds"]
        unsafe = np.split(cells.is_unsafe(heard, sites), np.cumsum([len(some) for some in own]))
        if not (safe := [choice for choice, faults in zip(choices, unsafe, strict=False) if not faults.any()]):
            raise InputError(
                f"even two folds would let a site read a sum of fewer than {sites.least_rows} rows of the others: "
                "give the penalty and leave cross-validation out, or see `min_category_rows=`"
            )
        disclosure_guard.warn(f"the rows of the {len(folds)} folds are merged into {len(safe[0])} other folds", sites)
        folds = safe[0]

    census = yield from take_census(facts.data, parts(folds), sites)
    _, left_out, _ = yield from leave_out_columns(facts.data, census, sites)
    if hidden := sorted(set(left_out) - set(facts.changes.left_out)):
        subject = disclosure_guard.describe_columns(facts.data, hidden)
        disclosure_guard.warn(f"{subject} left out while the penalty is chosen", sites)
    return folds, hidden


def _votes(part: np.ndarray, facts: AgreedRows) -> np.ndarray:
    """On the rows of one ``part``, and on each class or column of targets among them."""
    sites, count = facts.sites, int(part.sum())
    # Even a column without repeats differs from its commonest value in all rows but one.
    size = cells.vote([max(count - 1, 0)], sites, cells.is_short(count, sites))
    if facts.classes is None:
        return np.r_[size, cells.vote(numbers_profile(facts.data.numeric_targets()[part], sites).differing, sites)]
    return np.r_[size, cells.vote(np.bincount(facts.labels[part], minlength=len(facts.classes)), sites)]


def _fewer_folds(folds: list[Fold], facts: AgreedRows, order: np.ndarray) -> Iterator[list[Fold]]:
    """Other folds, the best first: merged ones, and then ones that keep the rows of a rare class together."""
    for count in range(min(len(folds) - 1, MOST_MERGED), 1, -1):
        trained, scored = zip(*folds, strict=True)
        yield [Fold(np.min(trained[fold::count], 0), np.max(scored[fold::count], 0)) for fold in range(count)]
    for first in (facts.sites.rank, 0):
        for count in range(min(len(folds), MOST_MERGED), 1, -1):
            numbers = np.empty(len(order), int)
            numbers[order] = _deal_in_bundles(facts, count, first)
            yield [Fold.holding_out(numbers == fold) for fold in range(count)]


def _deal_in_bundles(facts: AgreedRows, count: int, first: int) -> np.ndarray:
    """Each row's fold, such that a fold has none of a class's rows here, or enough. The fold ``first`` begins."""
    live, groups = facts.data.weights > 0, facts.labels
    if facts.classes is None:
        y = facts.data.numeric_targets()
        groups = (y != numbers_profile(y[live], facts.sites).common).any(1)
        groups |= cells.is_short((~groups & live).sum(), facts.sites)  # no value is common
    numbers = np.zeros(len(live), int)
    for group in np.unique(groups):
        own = np.flatnonzero((groups == group) & live)
        numbers[own] = (first + np.arange(len(own)) % np.clip(len(own) // facts.sites.least_rows, 1, count)) % count
    return numbers

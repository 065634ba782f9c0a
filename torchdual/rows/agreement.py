"""All that sites settle about their rows before they train, in two trips: names first, and then totals.

In a federation the counts of ``disclosure_guard.py`` ride on both. An objective that is built from the result sends
nothing, and its problem is fixed.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchdual.errors import InputError
from torchdual.network import Sites, current_sites
from torchdual.network.dialogue import Dialogue, Question, alongside, asking
from torchdual.network.settings import require_equal
from torchdual.rows import disclosure_guard
from torchdual.rows.allowed import admit_shard
from torchdual.rows.arrays import distinct
from torchdual.rows.columns import column_order
from torchdual.rows.few_targets import Kind
from torchdual.rows.loaders import as_list, read_loaders
from torchdual.rows.reading import group_by_agent, read_shards
from torchdual.rows.rows import Rows


class Needs(NamedTuple):
    """What a kind of objective asks of its rows.

    Attributes:
        sums: checks a site's rows, and gives its parts of any further totals by name.
        classes: whether the targets are labels.
        several_targets: whether a row may have more than one target.
        flat: whether each row is a vector.
        kind: what the targets are to the rule on few rows, if they are not ``classes``.
    """

    sums: Callable[[Rows], Mapping[str, Any]] | None = None
    classes: bool = False
    several_targets: bool = False
    flat: bool = True
    kind: Kind = "numbers"


class Names(NamedTuple):
    """What the first trip settles, beside the order of the columns."""

    agents_per_site: list[int]
    classes: np.ndarray | None
    """The sorted labels of all sites."""
    counts: disclosure_guard.Counts | None = None
    """None where the rule on few rows is off."""


@dataclass(frozen=True)
class AgreedRows:
    """This site's rows, and the facts about all sites' rows that an objective is built from.

    Attributes:
        labels: each row's place among the ``classes``.
        class_weights: the total weight of each class.
        means: the further totals of ``Needs.sums``, each divided by the total weight.
        may_lack_classes: whether the user has named the ``classes``, so that rows of a single one are no mistake.
        changes: what the rule on few rows has done to ``data``.
    """

    data: Rows
    sites: Sites
    agents_per_site: list[int]
    total_weight: float
    total_rows: int
    empty_agents: int
    classes: np.ndarray | None
    labels: np.ndarray
    class_weights: np.ndarray
    means: Mapping[str, np.ndarray]
    changes: disclosure_guard.Changes = disclosure_guard.Changes()  # noqa: RUF009
    may_lack_classes: bool = False

    @property
    def shares(self) -> np.ndarray:
        """Each row's share of the pooled mean."""
        return self.data.weights / self.total_weight

    def without(self, columns: Sequence[int]) -> "AgreedRows":
        """The same rows, with zeros in ``columns``."""
        kept = ~np.isin(np.arange(self.data.width), columns)
        means = {name: mean * kept if name.startswith("column ") else mean for name, mean in self.means.items()}
        return replace(self, data=self.data.without(columns), means=means)

    def among(self, classes: Any) -> "AgreedRows":
        """The same rows with all of these ``classes``, whether or not any row has them."""
        assert self.classes is not None
        if np.ndim(classes) != 1 or len(told := np.unique(classes)) < 2:
            raise InputError(f"classes must be a list of at least two labels, not {classes!r}")
        if unknown := [label for label in self.classes.tolist() if label not in told.tolist()]:
            raise InputError(f"some rows have the label {unknown[0]!r}, which is not among classes={told.tolist()}")
        places = _places(*distinct(self.classes), told)
        weights = np.bincount(places, self.class_weights, len(told))
        return replace(self, classes=told, labels=places[self.labels], class_weights=weights, may_lack_classes=True)

    def with_class_factors(self, factors: np.ndarray) -> "AgreedRows":
        """The same rows with each class's weights times a factor above zero. The ``means`` stay as they are."""
        data, totals = (
            replace(self.data, weights=self.data.weights * factors[self.labels]),
            self.class_weights * factors,
        )
        return replace(self, data=data, class_weights=totals, total_weight=float(totals.sum()))


def agree(shards: Any, sites: Sites | None, needs: Needs) -> AgreedRows:
    """Take both trips for a user's ``shards``, unless the caller has taken them beside questions of its own."""
    if isinstance(shards, AgreedRows):
        return shards
    sites = sites or current_sites()
    with sites.together(wait=False):
        for shard in (shards := as_list(shards)):
            admit_shard(shard, sites.guards)
        data = read_rows(shards, sites, needs)
    (names,) = sites.settle(agree_names(data, sites, needs))
    return sites.settle(agree_totals(data, names, sites, needs))[0]


def read_rows(rows: Any, sites: Sites, needs: Needs, *, n_agents: int = 0) -> Rows:
    """Check this site's rows, apply its guards, and group the rows by agent. Nothing is sent.

    Args:
        rows: a ``Rows`` in any order, or a list with a shard for each agent.
        n_agents: how many agents a ``Rows`` belongs to, including any without a row.
    """
    if isinstance(rows, Rows):
        data = group_by_agent(
            rows, n_agents or len(rows.counts), flat=needs.flat, several_targets=needs.several_targets
        )
    elif shards := read_loaders(rows):
        data = read_shards(shards, flat=needs.flat, several_targets=needs.several_targets)
    else:
        raise InputError("an objective needs at least one agent, and was given none")
    sites.guards.admit_rows(count := int(np.count_nonzero(data.weights)))
    sites.guards.admit_width(data.width, count)
    sites.guards.doubt_width(data.width, count)
    return data


def agree_names(data: Rows, sites: Sites, needs: Needs) -> Dialogue[Names]:
    """The first trip. It numbers the agents of ``data``, and puts its columns in the order that all sites use."""
    shape = {"width": data.width}
    shape.update({"targets a row": math.prod(data.y.shape[1:])} if needs.flat else {})
    words = {"rows:agents": len(data.counts), "rows:shape": shape}
    words["rows:columns"] = data.columns and [str(name) for name in data.columns]
    words["rows:classes"] = _nameable_classes(data, sites) if needs.classes else None
    # Class numbers come one to a row. Probabilities of classes are numbers like any others.
    kind: Kind = (
        "classes" if needs.classes else "numbers" if needs.kind == "classes" and data.y.ndim > 1 else needs.kind
    )
    counting = [disclosure_guard.count(data, kind, sites)] if sites.least_rows > 1 else []
    answer, *counted = yield from alongside(asking(Question(words)), *counting)
    heard, counts = answer.words, counted[0] if counted else None
    if counts and len({tuple(names) for names in heard["rows:columns"] if names}) > 1:
        counts = counts._replace(columns=None)
    _match_columns(data, heard["rows:columns"], sites)
    require_equal(heard["rows:shape"], sites.name)
    data.first_agent = sum(heard["rows:agents"][: sites.rank])
    return Names(heard["rows:agents"], _join_classes(heard["rows:classes"], sites) if needs.classes else None, counts)


def agree_totals(data: Rows, names: Names, sites: Sites, needs: Needs) -> Dialogue[AgreedRows]:
    """The second trip. Under masks no site learns another's part of any of these totals."""
    data.check_values()
    if names.counts is None:
        return (yield from _totals(names, sites, needs, data))
    if names.classes is not None:
        _places(*data.labels(), names.classes)  # a class that no site names is refused, and not merged
    changes, rows = yield from disclosure_guard.apply(
        data, names.counts, names.classes, sites, partial(_totals, names, sites, needs)
    )
    return replace(rows, changes=changes)


def _totals(names: Names, sites: Sites, needs: Needs, data: Rows) -> Dialogue[AgreedRows]:
    classes = names.classes
    labels = np.zeros(0, int) if classes is None else _places(*data.labels(), classes)
    further = {f"rows:{name}": part for name, part in (needs.sums(data) if needs.sums else {}).items()}
    sums = {
        "rows:weight": data.weights.sum(),
        "rows:count": len(data.weights),
        "rows:empty agents": np.count_nonzero(data.agent_weights() == 0),
        "rows:class weights": [] if classes is None else np.bincount(labels, data.weights, len(classes)),
    }
    totals = (yield Question(sums={**sums, **further})).sums
    weight, count, empty, class_weights = (totals[name] for name in sums)
    means = {name.removeprefix("rows:"): totals[name] / (weight or 1.0) for name in further}
    counts = float(weight), round(float(count)), round(float(empty))
    return AgreedRows(data, sites, names.agents_per_site, *counts, classes, labels, class_weights, means)


def _match_columns(data: Rows, lists: Sequence[list[str] | None], sites: Sites) -> None:
    """Put this site's columns in the order of the first site that names them."""
    if len(named := [(site, names) for site, names in enumerate(lists) if names]) < 2:
        return
    first, columns = named[0]
    for site, names in named:
        positions = column_order(names, columns, sites.name(site), sites.name(first))
        if site == sites.rank and data.columns and names != columns:
            data.X, data.columns = data.source.with_columns(positions), [data.columns[k] for k in positions]


def _nameable_classes(data: Rows, sites: Sites) -> list[Any]:
    """The labels that this site's guard allows it to name."""
    try:
        own, places = data.labels()
    except TypeError as error:
        raise InputError(f"the labels must all be numbers or all be text, with none missing: {error}") from None
    return own[np.bincount(places.ravel()) >= sites.guards.min_category_rows].tolist()


def _join_classes(lists: Sequence[list[Any]], sites: Sites) -> np.ndarray:
    kinds = {isinstance(own[0], str): sites.name(site) for site, own in reversed(list(enumerate(lists))) if own}
    if len(kinds) > 1:
        raise InputError(f"{kinds[True]} has text labels, but {kinds[False]} has numbers")
    return np.array(sorted(set().union(*lists)))


def _places(own: np.ndarray, codes: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """The place of each label of ``own[codes]`` among the sorted ``classes``."""
    places = {label: place for place, label in enumerate(classes.tolist())}
    for label in set(own.tolist()) - places.keys():
        raise InputError(
            f"the class {label!r} has fewer rows here than this site's guard `min_category_rows=` asks for, and no "
            "other site names it: join it with another class, or drop its rows"
        )
    return np.array([places[label] for label in own.tolist()], int)[codes]

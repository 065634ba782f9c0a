"""What sites settle about their rows before they train. An objective that is built from the result sends nothing.

1. ``read_rows`` checks this site's rows and groups them by agent. Nothing is sent.
2. ``agree_names`` takes one trip for the numbers of agents, the names of the columns and the classes.
3. ``agree_totals`` takes one trip for the totals over all rows, whose shapes depend on those names.

``agree`` takes all three steps. In a federation, the counts of ``disclosure_guard.py`` travel on the same trips.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from torchdual.errors import InputError
from torchdual.network import Sites, current_sites
from torchdual.network.dialogue import Dialogue, Question, alongside, asking
from torchdual.network.settings import require_equal
from torchdual.rows import disclosure_guard
from torchdual.rows.allowed import admit_shard
from torchdual.rows.classes import class_numbers, join_classes, nameable_classes, places_among, require_named
from torchdual.rows.columns import column_order
from torchdual.rows.few_targets import Kind
from torchdual.rows.loaders import as_list, read_loaders
from torchdual.rows.reading import group_by_agent, read_shards
from torchdual.rows.rows import Rows


class Needs(NamedTuple):
    """What a kind of objective asks of its rows.

    Attributes:
        sums: checks a site's rows, and returns its parts of any further totals, by name.
        classes: whether the targets are labels, on which the sites must agree.
        several_targets: whether a row may have more than one target.
        flat: whether each row must be a vector. A module may take rows of any shape.
        kind: what the disclosure guard takes the targets for, if ``classes`` is false.
    """

    sums: Callable[[Rows], Mapping[str, Any]] | None = None
    classes: bool = False
    several_targets: bool = False
    flat: bool = True
    kind: Kind = "numbers"


class Names(NamedTuple):
    """What the first trip settles, beside the order of the columns.

    Attributes:
        agents_per_site: how many agents each site has.
        classes: the sorted labels of all sites, if the targets are labels.
        counts: what the disclosure guard has counted, if it is on.
    """

    agents_per_site: list[int]
    classes: np.ndarray | None
    counts: disclosure_guard.Counts | None = None


@dataclass(frozen=True)
class AgreedRows:
    """This site's rows, grouped by agent, and the pooled facts about the rows of all sites.

    Attributes:
        data: this site's rows, as the disclosure guard has left them.
        sites: the sites that have agreed.
        agents_per_site: how many agents each of them has.
        total_weight: the sum of the weights of all rows.
        total_rows: how many rows at all sites have a weight above zero.
        empty_agents: how many agents at all sites have no row with a weight above zero.
        classes: the sorted labels of all sites, if the targets are labels.
        labels: the place of each of this site's rows among the ``classes``.
        class_weights: the total weight of each class.
        means: the further totals of ``Needs.sums``, each divided by the total weight.
        changes: what the disclosure guard has done to ``data``.
        may_lack_classes: whether the user has named the ``classes``, so that rows of a single one are no mistake.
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
    changes: disclosure_guard.Changes = field(default_factory=disclosure_guard.Changes)
    may_lack_classes: bool = False

    @property
    def shares(self) -> np.ndarray:
        """Each row's share of the pooled mean."""
        return self.data.weights / self.total_weight

    def without(self, columns: Sequence[int]) -> "AgreedRows":
        """Return the same rows with zeros in ``columns``, and in those columns' means."""
        is_kept = ~np.isin(np.arange(self.data.width), columns)
        means = dict(self.means)
        for name in means:
            if name.startswith("column "):
                means[name] = means[name] * is_kept
        return replace(self, data=self.data.without(columns), means=means)

    def among(self, classes: ArrayLike) -> "AgreedRows":
        """Return the same rows with all of these ``classes``, whether or not any row has them."""
        assert self.classes is not None
        if np.ndim(classes) != 1 or len(np.unique(classes)) < 2:
            raise InputError(f"classes must be a list of at least two labels, not {classes!r}")
        named = np.unique(classes)
        for label in self.classes.tolist():
            if label not in named.tolist():
                raise InputError(f"some rows have the label {label!r}, which is not among classes={named.tolist()}")
        places = places_among(self.classes, named)
        weights = np.bincount(places, self.class_weights, len(named))
        return replace(self, classes=named, labels=places[self.labels], class_weights=weights, may_lack_classes=True)

    def with_class_factors(self, factors: np.ndarray) -> "AgreedRows":
        """Return the same rows with each class's weights times a factor above zero. The ``means`` stay as they are."""
        data = replace(self.data, weights=self.data.weights * factors[self.labels])
        class_weights = self.class_weights * factors
        return replace(self, data=data, class_weights=class_weights, total_weight=float(class_weights.sum()))


def agree(shards: Any, sites: Sites | None, needs: Needs) -> AgreedRows:
    """Read a user's ``shards`` and take both trips. Rows on which the sites have agreed already are returned."""
    if isinstance(shards, AgreedRows):
        return shards
    sites = sites or current_sites()
    with sites.together(wait=False):
        shards = as_list(shards)
        for shard in shards:
            admit_shard(shard, sites.guards)
        data = read_rows(shards, sites, needs)
    (names,) = sites.settle(agree_names(data, sites, needs))
    (agreed,) = sites.settle(agree_totals(data, names, sites, needs))
    return agreed


def read_rows(rows: Rows | Sequence[Any], sites: Sites, needs: Needs, *, n_agents: int = 0) -> Rows:
    """Check this site's rows, group them by agent, and refuse them if they are too few for the site's guards.

    Args:
        rows: a ``Rows`` in any order, or a list with a shard for each agent.
        n_agents: how many agents a ``Rows`` belongs to. By default, the last agent is the last that has a row.
    """
    if isinstance(rows, Rows):
        n_agents = n_agents or len(rows.counts)
        data = group_by_agent(rows, n_agents, flat=needs.flat, several_targets=needs.several_targets)
    else:
        shards = read_loaders(rows)
        if not shards:
            raise InputError("an objective needs at least one agent, and was given none")
        data = read_shards(shards, flat=needs.flat, several_targets=needs.several_targets)
    n_rows = int(np.count_nonzero(data.weights))
    sites.guards.admit_rows(n_rows)
    sites.guards.admit_width(data.width, n_rows)
    sites.guards.doubt_width(data.width, n_rows)
    return data


def agree_names(data: Rows, sites: Sites, needs: Needs) -> Dialogue[Names]:
    """Take the first trip. It sets ``data.first_agent``, and puts the columns of ``data`` in the order of all sites."""
    asking_names = asking(_names_question(data, sites, needs))
    if sites.least_rows > 1:
        counting = disclosure_guard.count(data, _kind_of_targets(data, needs), sites)
        answer, counts = yield from alongside(asking_names, counting)
    else:
        answer = yield from asking_names
        counts = None

    columns_by_site = answer.words["rows:columns"]
    orders = {tuple(columns) for columns in columns_by_site if columns}
    if counts is not None and len(orders) > 1:
        counts = counts._replace(columns=None)  # they were added up by place, and the places did not match
    _match_columns(data, columns_by_site, sites)
    require_equal(answer.words["rows:shape"], sites.name)

    agents_per_site = answer.words["rows:agents"]
    data.first_agent = sum(agents_per_site[: sites.rank])
    classes = join_classes(answer.words["rows:classes"], sites) if needs.classes else None
    return Names(agents_per_site, classes, counts)


def agree_totals(data: Rows, names: Names, sites: Sites, needs: Needs) -> Dialogue[AgreedRows]:
    """Take the second trip. Under masks, no site learns another's part of any of these totals."""
    data.check_values()
    if names.classes is not None:
        require_named(data, names.classes)  # now, or the disclosure guard would merge such a class into another
    take_totals = partial(_take_totals, names=names, sites=sites, needs=needs)
    if names.counts is None:
        return (yield from take_totals(data))
    changes, agreed = yield from disclosure_guard.apply(data, names.counts, names.classes, sites, take_totals)
    return replace(agreed, changes=changes)


def _names_question(data: Rows, sites: Sites, needs: Needs) -> Question:
    shape = {"width": data.width}
    if needs.flat:
        shape["targets a row"] = math.prod(data.y.shape[1:])
    words = {
        "rows:agents": data.n_agents,
        "rows:shape": shape,
        "rows:columns": [str(name) for name in data.columns] if data.columns else None,
        "rows:classes": nameable_classes(data, sites) if needs.classes else None,
    }
    return Question(words)


def _kind_of_targets(data: Rows, needs: Needs) -> Kind:
    if needs.classes:
        return "classes"
    if needs.kind == "classes" and data.y.ndim > 1:
        return "numbers"  # class numbers come one to a row, so these are probabilities
    return needs.kind


def _match_columns(data: Rows, columns_by_site: Sequence[list[str] | None], sites: Sites) -> None:
    """Put this site's columns in the order of the first site that names them."""
    named = {site: columns for site, columns in enumerate(columns_by_site) if columns}
    if len(named) < 2:
        return
    first = min(named)
    # Every site checks the columns of all, so that all raise the same error.
    for site, columns in named.items():
        positions = column_order(columns, named[first], sites.name(site), sites.name(first))
        if site == sites.rank and data.columns and columns != named[first]:
            data.X = data.source.with_columns(positions)
            data.columns = [data.columns[position] for position in positions]


def _take_totals(data: Rows, names: Names, sites: Sites, needs: Needs) -> Dialogue[AgreedRows]:
    if names.classes is None:
        labels = np.zeros(0, int)
        class_weights: np.ndarray = np.zeros(0)
    else:
        labels = class_numbers(data, names.classes)
        class_weights = np.bincount(labels, data.weights, len(names.classes))
    further = needs.sums(data) if needs.sums else {}
    sums = {
        "rows:weight": data.weights.sum(),
        "rows:count": np.count_nonzero(data.weights),
        "rows:empty agents": np.count_nonzero(data.agent_weights() == 0),
        "rows:class weights": class_weights,
        **{f"rows:{name}": part for name, part in further.items()},
    }
    answer = yield Question(sums=sums)

    totals = answer.sums
    total_weight = float(totals["rows:weight"])
    divisor = total_weight or 1.0  # rows without any weight are refused by the caller, which can say why
    return AgreedRows(
        data,
        sites,
        names.agents_per_site,
        total_weight=total_weight,
        total_rows=round(float(totals["rows:count"])),
        empty_agents=round(float(totals["rows:empty agents"])),
        classes=names.classes,
        labels=labels,
        class_weights=totals["rows:class weights"],
        means={name: totals[f"rows:{name}"] / divisor for name in further},
    )

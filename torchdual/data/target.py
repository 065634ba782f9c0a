"""The column to predict: classes or numbers, agreed among files."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchdual.data import limits
from torchdual.data.cells import fold, key
from torchdual.data.columns import Column
from torchdual.data.survey import Survey
from torchdual.errors import InputError
from torchdual.text import listing

FEW_CLASSES, MANY_CLASSES = 10, 200


@dataclass
class Target:
    name: str
    classes: list[Any] | None = None
    """Whole numbers or words. None for a regression."""
    positive: list[str] | None = None
    """The folded values that count as class 1, if all others count as 0."""

    def encode(self, column: Column) -> np.ndarray:
        """The targets of rows that have one. A class that training never saw stays as it is."""
        if self.positive is not None:
            return column.look_up(dict.fromkeys(self.positive, 1), 0, 0)
        if self.classes is None:
            return column.finite()
        if isinstance(self.classes[0], str):
            return column.look_up({fold(label): label for label in [*column.counts(), *self.classes]}, "", "")
        column.refuse(column.finite() % 1 > 0, f"is not a class like {listing(self.classes)}")
        return column.numbers.astype(np.int64)

    def describe(self) -> str:
        if self.positive is not None:
            return f"target {self.name!r}: 1 for {listing(self.positive)}, and 0 otherwise"
        what = "numbers" if self.classes is None else f"{len(self.classes)} classes ({listing(self.classes)})"
        return f"target {self.name!r}: {what}"


def agree_target(
    columns: Sequence[Column], survey: Survey, *, classify: bool | None, positive: Sequence[str], declared: bool
) -> tuple[Target, list[str]]:
    """The target that fits this site's ``columns``, without gaps, and those of all others. Also returns notes.

    Args:
        classify: whether the model is a classifier; None to tell from the values.
        positive: the values that make class 1 of a binary target.
        declared: whether the user called the column categorical.
    """
    name = columns[0].name
    with survey.locally():
        for column in columns:
            if classify is False or (column.kind == "number" and not declared):
                column.finite("" if classify is False else ", or read the column as classes with `categorical=`")
    if classify is False:
        return Target(name), []
    if positive:
        return _binary(columns, survey, positive)

    files = survey.target_outlines(columns)
    numeric, whole = all(file["numeric"] for file in files), all(file["whole"] for file in files)
    if not declared and not numeric and (odd := [file["path"] for file in files if file["numeric"]]):
        other = next(file["path"] for file in files if not file["numeric"])
        raise InputError(
            f"the target {name!r} holds numbers in {odd[0]} but words in {other}: "
            "spell the classes alike, or keep them all apart with `categorical=`"
        )
    distinct, free = max(file["distinct"] for file in files), numeric and classify is None and not declared
    if free and distinct > (MANY_CLASSES if whole else 2):
        return Target(name), []
    advice = "give `classify=False`, or `positive=`" if numeric else "check `target=`, or give `positive=`"
    if not whole and distinct > 20 and 2 * sum(f["distinct"] for f in files) > sum(f["rows"] for f in files):
        raise InputError(f"most values of the target {name!r} occur once, so they are not classes: {advice}")
    counts = merge(survey.class_counts(columns)) if distinct <= limits.CLASSES else {}
    if free and not _look_like_classes(list(counts.values()), whole):
        return Target(name), []
    if max(distinct, len(counts)) > limits.CLASSES:
        raise InputError(f"the target {name!r} has more than the limit of {limits.CLASSES:,} classes: {advice}")
    if len(counts) < 2:
        raise InputError(f"the target {name!r} is {listing(counts)} in every row: a classifier needs two classes")
    return Target(name, sorted(map(int, counts)) if whole else sorted(counts)), []


def _look_like_classes(counts: list[int], whole: bool) -> bool:
    """Codes of classes are few, or about equally common. Quantities have rare values in their tails."""
    if len(counts) <= 2:
        return True
    few = len(counts) <= FEW_CLASSES and max(counts) > 1
    return whole and (few or (len(counts) <= MANY_CLASSES and min(counts) >= max(5, max(counts) / 10)))


def _binary(columns: Sequence[Column], survey: Survey, positive: Sequence[str]) -> tuple[Target, list[str]]:
    keys = list(dict.fromkeys(map(key, positive)))
    files = survey.labels_among(columns, keys)
    found, name = {value for file in files for value in file["found"]}, columns[0].name
    if not found:
        raise InputError(f"the target {name!r} is never {listing(keys)}: check `positive=`")
    if not any(file["others"] for file in files):
        raise InputError(f"`positive=` covers every value of the target {name!r}: a classifier needs two classes")
    absent = [value for value in keys if value not in found]
    return Target(name, [0, 1], keys), [f"no row has the `positive=` value {listing(absent)}"] if absent else []


def merge(files: Iterable[Mapping[str, int]]) -> dict[str, int]:
    """Counts of values over files, each under the commonest of its spellings.

    >>> merge([{"Yes": 3, "no": 1}, {"YES": 1}])
    {'Yes': 4, 'no': 1}
    """
    spellings: Counter[str] = Counter()
    for counts in files:
        spellings.update(counts)
    chosen: dict[str, str] = {}
    merged: Counter[str] = Counter()
    for spelling, count in sorted(spellings.items(), key=lambda item: (-item[1], item[0])):
        merged[chosen.setdefault(fold(spelling), spelling)] += count
    return dict(merged)

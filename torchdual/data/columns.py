"""Columns whose cells have been told apart into numbers, words and gaps, and which can name a cell's place."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchdual.data.cells import DATE, EXACT, NO_NUMBER, among, fold, mask, spell, tidy, to_numbers, without_missing
from torchdual.data.table import Dialect, Table
from torchdual.errors import InputError

NO_VALUE = ""
"""The category of a missing value."""
LARGEST = 1e150
"""Sums of the squares of larger numbers overflow."""


@dataclass
class Column:
    table: Table
    name: str
    cells: Any
    """An Arrow array, null where the value is missing."""
    numbers: np.ndarray
    """NaN where the cell is not a number."""
    words: np.ndarray
    """Whether the cell is neither a number nor missing."""
    rows: np.ndarray
    """Each cell's row in ``table``."""

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: np.ndarray) -> "Column":
        arrays = {name: getattr(self, name)[chosen] for name in ("numbers", "words", "rows")}
        return replace(self, cells=self.cells.filter(chosen), **arrays)

    def refuse(self, faulty: np.ndarray, problem: str) -> None:
        """Raise for the first ``faulty`` cell, if there is one."""
        if faulty.any():
            index = int(faulty.argmax())
            cell = self.cells[index].as_py()
            shown = "a missing value" if cell is None else repr(cell[:60] if isinstance(cell, str) else cell)
            place = f"{self.table.path}, {self.table.locate(int(self.rows[index]))}, column {self.name!r}"
            raise InputError(f"{place}: {shown} {problem}")

    def finite(self, advice: str = "") -> np.ndarray:
        """The numbers, with NaN for gaps. Any other cell is refused."""
        self.refuse(self.words, f"is not a number. Correct it, or name it with `missing=`{advice}")
        self.refuse(abs(self.numbers) > LARGEST, "is too large to train on. Correct it, or name it with `missing=`")
        return self.numbers

    @cached_property
    def kind(self) -> str:
        """What most of the column holds: ``"number"``, ``"date"``, ``"text"`` or ``"nothing"``."""
        known, n_words = self.numbers[~np.isnan(self.numbers)], int(self.words.sum())
        if not n_words:
            return "number" if len(known) else "nothing"
        words = self.cells.filter(self.words)
        if len(known) >= n_words or len(np.unique(known)) > 10 * len(words.unique()):
            return "number"
        return "date" if mask(pc.match_substring_regex(words, DATE)).mean() > 0.9 else "text"

    @property
    def present(self) -> np.ndarray:
        """Which cells hold a value."""
        return self.words | ~np.isnan(self.numbers) if self.kind == "number" else mask(self.cells.is_valid())

    @cached_property
    def _spellings(self) -> tuple[list[str], np.ndarray]:
        coded = self.cells.dictionary_encode()
        codes = coded.indices.fill_null(-1).to_numpy()
        values = np.full(len(coded.dictionary) + 1, np.nan)
        values[codes] = self.numbers
        pairs = zip(coded.dictionary.to_pylist(), values.tolist(), strict=False)
        return [spell(value) if abs(value) < EXACT else tidy(str(cell)) for cell, value in pairs], codes

    def counts(self) -> dict[str, int]:
        """How often each spelling occurs."""
        spellings, codes = self._spellings
        counts: Counter[str] = Counter()
        for spelling, count in zip(spellings, np.bincount(codes[codes >= 0]).tolist(), strict=True):
            counts[spelling] += count
        return dict(counts)

    @cached_property
    def keys(self) -> list[str]:
        """The distinct values in their folded form, sorted."""
        return sorted({fold(spelling) for spelling in self._spellings[0]})

    def count_distinct(self, enough: int) -> int:
        """The number of ``keys``. Far above ``enough`` it is that of spellings, which spares folding every id."""
        spellings = pc.count_distinct(self.cells).as_py()
        return spellings if spellings > 2 * enough else len(self.keys)

    def look_up(self, values: Mapping[str, Any], unknown: Any, missing: Any) -> np.ndarray:
        """For each cell, the entry of ``values`` under its folded form."""
        spellings, codes = self._spellings
        return np.array([*(values.get(fold(spelling), unknown) for spelling in spellings), missing])[codes]


def parse(table: Table, places: Mapping[str, int], dialect: Dialect) -> dict[str, Column]:
    """The columns at ``places`` under the names given, read with the decimal mark that their cells point to."""
    cells = {name: _with_gaps(table.cells[place], dialect) for name, place in places.items()}

    def read(name: str, decimal: str) -> Column:
        own = cells[name]
        if pa.types.is_floating(own.type):
            numbers, words = own.to_numpy(zero_copy_only=False), np.zeros(len(own), bool)
        else:
            numbers = to_numbers(own, decimal)
            words = np.isnan(numbers) & mask(own.is_valid())
            words = words & ~among(own, NO_NUMBER) if words.any() else words
        return Column(table, name, own, numbers, words, np.arange(len(own)))

    columns = {name: read(name, dialect.decimal or ".") for name in cells}
    if dialect.decimal is None and table.separator is not None:
        has_comma = any(pc.any(pc.match_substring(own, ",")).as_py() for own in cells.values())
        if has_comma or table.separator == ";":
            others = {name: read(name, ",") for name in cells}
            if _has_decimal_commas(list(zip(columns.values(), others.values(), strict=True)), table.separator):
                table.notes.append("decimal commas")
                return others
    return columns


def _with_gaps(cells: Any, dialect: Dialect) -> Any:
    if not pa.types.is_floating(cells.type):
        return without_missing(cells, dialect.missing)
    codes = to_numbers(pa.array([*dialect.missing, "nan"]), ".")
    return pc.if_else(pc.or_(pc.is_nan(cells), pc.is_in(cells, pa.array(codes))), None, cells)


def _has_decimal_commas(readings: list[tuple[Column, Column]], separator: str) -> bool:
    """Choose between each column read with points and read with commas. 1,234 alone could be either."""
    points = [(a, b) for a, b in readings if a.kind == "number" and a.words.sum() < b.words.sum()]
    commas = [(a, b) for a, b in readings if b.kind == "number" and b.words.sum() < a.words.sum()]
    advice = "Say which the file uses with `decimal='point'` or `decimal='comma'`"
    if points and commas:
        a, b = commas[0]
        a.refuse(a.words & ~b.words, f"has a decimal comma, but column {points[0][0].name!r} has points. {advice}")
    if not points and not commas:
        for a, b in readings:
            doubtful = (a.numbers != b.numbers) & ~np.isnan(a.numbers + b.numbers)
            if a.kind == "number" and doubtful.any():
                doubtful &= separator == ";" or mask(pc.match_substring(a.cells, ","))
                a.refuse(doubtful, f"has either a decimal mark or a thousands mark. {advice}")
    return bool(commas)

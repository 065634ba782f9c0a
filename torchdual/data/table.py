"""A file as it was read, and what a user can say about how to read it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from torchdual.checks import one_of, whole_number
from torchdual.errors import InputError
from torchdual.text import counted

SEPARATOR_NAMES = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|", "space": " "}
DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}


def as_words(values: Any) -> tuple[str, ...]:
    """One value or several, as text."""
    several = isinstance(values, Iterable) and not isinstance(values, str)
    return () if values is None else tuple(map(str, values if several else [values]))


@dataclass(frozen=True)
class Dialect:
    """How files are written. What is None is inferred, file by file."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_lines: tuple[range, ...] = ()
    """Line numbers, from 1."""
    missing: tuple[str, ...] = ()
    """Further spellings of a missing value."""

    @classmethod
    def of(
        cls,
        *,
        encoding: str | None = None,
        separator: str | None = None,
        decimal: str | None = None,
        header: bool | None = None,
        skip_lines: Any = (),
        missing: Any = (),
    ) -> "Dialect":
        """From a user's arguments, which :meth:`Schema.read` explains."""
        mark = None if separator is None else SEPARATOR_NAMES.get(separator, separator)
        if mark is not None and (len(mark) != 1 or not mark.isascii() or mark in '"\r\n'):
            raise InputError(f"`separator=` is comma, semicolon, tab, pipe, space or one character, not {separator!r}")
        if header is not None and not isinstance(header, bool):
            raise InputError(f"give `header=True` or `header=False`, not {header!r}; see also `skip_lines=`")
        spans = []
        for item in skip_lines if isinstance(skip_lines, Iterable) else [skip_lines]:
            first = whole_number("a line in `skip_lines=`", item.start if isinstance(item, range) else item)
            spans.append(item if isinstance(item, range) else range(first, first + 1))
        point = None if decimal is None else DECIMALS[one_of("`decimal=`", decimal, DECIMALS)]
        return cls(encoding, mark, point, header, tuple(spans), as_words(missing))


@dataclass
class Table:
    """The cells of one file. A LIBSVM file is a single column of labels, with its features in ``sparse``."""

    path: str
    names: list[str] | None
    """None without a header."""
    cells: list[Any]
    """An Arrow array for each column, of text or of float64."""
    locate: Callable[[int], str]
    """From the number of a row to its place in the file, such as ``"line 7"``."""
    notes: list[str] = field(default_factory=list)
    """What was inferred."""
    separator: str | None = None
    sparse: Any = None
    padding: int = 0
    """Empty columns at the end of a file without a header: trailing separators, or columns that have no values."""

    def __len__(self) -> int:
        return len(self.cells[0])

    @property
    def widths(self) -> tuple[int, int]:
        """The fewest and the most columns that the table can be taken to have."""
        return len(self.cells) - self.padding, len(self.cells)

    def describe(self) -> str:
        return f"{self.path}: {'; '.join([counted(len(self), 'row'), *self.notes])}"

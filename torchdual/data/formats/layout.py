"""How a delimited file is laid out, judged from its first rows: the separator, a title, and the header."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import islice
from typing import AnyStr, NamedTuple, cast

import numpy as np
import pyarrow as pa

from torchdual.data.tables.cells import NO_NUMBER, fold, mask, to_numbers, without_missing
from torchdual.data.tables.table import Dialect
from torchdual.errors import InputError

SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "pipe", ",": "comma", " ": "space"}
"""In order of preference where several fit, since text and numbers hold the later ones more often."""
TITLE_ROWS, SAMPLE_ROWS, SAMPLE_CHARACTERS = 30, 200, 2**20


class TextRow(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(bool(cell.strip()) for cell in self.cells)


def split_rows(text: str, separator: str, *, strict: bool = False) -> Iterator[TextRow]:
    """The rows that are not empty, each with the line on which it starts."""
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), 2**31 - 1)))
    lines = (match[0] for match in re.finditer(r".+\n?|\n", text))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield TextRow(line, cells)
            line = reader.line_num + 1
    except csv.Error:
        yield TextRow(line, [])


def first_rows(text: str, separator: str) -> list[TextRow]:
    return list(islice(split_rows(first_lines(text), separator), SAMPLE_ROWS))


def first_lines(text: AnyStr) -> AnyStr:
    """Enough whole lines from the start of ``text`` to judge its layout by."""
    end = cast(AnyStr, "\n" if isinstance(text, str) else b"\n")
    longest = max(map(len, text[:SAMPLE_CHARACTERS].split(end)))
    return text[: text.find(end, max(SAMPLE_CHARACTERS, TITLE_ROWS * longest)) + 1 or None]


def squeeze(text: str) -> str:
    """Columns aligned by spaces and tabs, with one space between them."""
    return re.sub(r"  +", " ", text.replace("\t", " ")).replace("\n ", "\n").replace(" \n", "\n").strip(" ")


def usual_width(sample: list[TextRow]) -> tuple[int, float]:
    """The commonest number of cells, and the share of rows that have it. Later rows outvote a title."""
    counts = Counter(len(row.cells) for row in reversed(sample))
    width, count = max(counts.items(), key=lambda item: item[1] * (item[0] > 1) + (item[1] == len(sample)))
    return width, count / len(sample)


def find_separator(text: str, *, second_look: bool = True) -> str:
    """The separator that splits the most of the first rows into the same number of cells.

    Args:
        second_look: whether spaces win over a separator that fits too, but only as padding or in a row's last text.
    """
    samples = {mark: first_rows(text if mark != " " else squeeze(first_lines(text)), mark) for mark in SEPARATORS}
    widths = {mark: usual_width(sample) if sample else (1, 0.0) for mark, sample in samples.items()}
    shares = {mark: share * (width > 1) for mark, (width, share) in widths.items()}
    spaces = shares.pop(" ")
    best = max(shares, key=shares.__getitem__)
    if second_look and spaces >= max(shares[best], 0.5):
        padded = best == "\t" and spaces > shares[best] and widths[best][0] == widths[" "][0]
        if padded or np.mean([any(map(_is_several_numbers, row.cells)) for row in samples[best]]) >= 0.8:
            return " "
    if shares[best] >= 0.5 or shares[best] >= spaces > 0:
        return best
    return " " if spaces >= 0.5 else best if shares[best] else ","


def _is_several_numbers(cell: str) -> bool:
    """Whether a cell starts with numbers that stand apart by more than a mark between thousands or in a date."""
    number = r"([-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|\?|NA)"
    one_value = re.fullmatch(r"[-+]?\d{1,3}( \d{3})+([.,]\d+)?|\+?\d+( \d{2,}){1,4}", cell.strip())
    return not one_value and bool(re.fullmatch(rf'{number}(\s+{number})+(\s+".*)?', cell.strip()))


class _Sample:
    """The first rows, with what each cell holds as ``(rows, width)`` arrays."""

    def __init__(self, rows: list[TextRow], width: int, missing: Collection[str]) -> None:
        self.rows, self.width = rows, width
        self.text = [(row.cells + [""] * width)[:width] for row in rows]
        cells = without_missing(pa.array([cell for row in self.text for cell in row]), [*missing, *NO_NUMBER])
        values = to_numbers(cells, ".")
        self.values = np.where(np.isnan(values), to_numbers(cells, ","), values).reshape(-1, width)
        self.numbers = ~np.isnan(self.values)
        self.words = mask(cells.is_valid()).reshape(-1, width) & ~self.numbers
        lower = slice(min(len(rows) // 2, TITLE_ROWS), None)
        self.numeric = self.numbers[lower].sum(0) > self.words[lower].sum(0)
        self.used = max(row.filled for row in rows if abs(len(row.cells) - width) <= 1)

    def is_title(self, index: int) -> bool:
        """Whether a row is too short or too empty to be a header."""
        row = self.rows[index]
        sparse = row.filled < self.used and row.filled <= max(2, (self.used + 1) // 2)
        return sparse or abs(len(row.cells) - self.width) > 1

    def is_wordy(self, index: int) -> bool:
        """Whether a row has several cells, and words but no number where the other rows have numbers."""
        words, numbers = self.words[index, self.numeric], self.numbers[index, self.numeric]
        return bool(self.rows[index].filled > 1 and words.any() and not numbers.any())

    def naming(self, names: Collection[str]) -> int | None:
        """The first row that holds at least half of ``names``, unless a row of numbers comes before it."""
        known = {fold(name) for name in names if not re.fullmatch(r"\s*-?\d+\s*", name)}
        for index, row in enumerate(self.rows[:TITLE_ROWS]):
            whole = not self.is_title(index) or row.filled == len(row.cells) == self.width - 1
            if whole and len(known & {*map(fold, row.cells)}) >= max(1, len(known) / 2):
                return index
            if whole and self.numeric.any() and self.numbers[index, self.numeric].all():
                break
        return None

    def recurring(self, top: int) -> int:
        """How many of a row's words come back in their columns, as those of a header do not."""
        return sum(
            fold(self.text[top][place]) in {fold(row[place]) for row in self.text[top + 1 :]}
            for place in np.flatnonzero(self.words[top])
        )

    def is_plainly_header(self, top: int) -> bool:
        """Whether a row has words above several columns of numbers, and none that comes back."""
        return (self.words[top] & self.numeric).sum() > 1 and not self.recurring(top)

    def is_header(self, top: int) -> bool | None:
        """Whether a row is unlike those below it. None if it could be either."""
        words, numbers, rest = self.words[top], self.numbers[top], self.values[top + 1 :]
        if not len(rest):
            return bool(words.any() and not numbers.any())
        recurs = self.recurring(top)
        own = self.values[top, numbers]
        if len(own) > 2 and np.array_equal(own, range(len(own))):
            fractions = (np.nan_to_num(rest[:, numbers]) % 1).any()  # pandas names columns 0, 1, 2, …
            return False if recurs else True if fractions or (words & self.numeric).any() else None
        if (words & self.numeric).any():
            return True if not (numbers & self.numeric).any() else False if recurs == words.sum() else None
        if not self.numeric.any() and not numbers.any():
            return True if not recurs else None if 2 * recurs < words.sum() else False
        if recurs or not words.any() or not numbers.any():
            return False
        below = rest[:, numbers]
        like_years = len(rest) > 3 and not (own % 1).any() and not ((below >= own / 2) & (below <= own * 2)).any()
        return None if like_years else False


def find_start(
    rows: list[TextRow], width: int, path: str, dialect: Dialect, expected: Collection[str]
) -> tuple[TextRow | None, TextRow, bool]:
    """The header if there is one, the first row of data, and whether the header is in doubt.

    A row with the ``expected`` names is the header.
    """
    sample = _Sample(rows, width, dialect.missing)
    named = sample.naming(expected)
    top = next(index for index in range(len(rows)) if not sample.is_title(index)) if named is None else named
    if top and not sample.words[top, sample.numeric].any() and named is None:
        top -= len(rows[top - 1].cells) == width and sample.is_wordy(top - 1)  # a header with gaps in it
    has_header = dialect.header if dialect.header is not None else named is not None or sample.is_header(top)
    if has_header is None:
        place = int((sample.words[top] & sample.numeric).argmax())
        raise InputError(
            f"{path}, line {rows[top].line}, column {place}: {sample.text[top][place][:60]!r} could be a name or a "
            "value. Say whether the line is a header with `header=True` or `header=False`"
        )
    if not has_header:
        # Nothing marks where a title ends, so a line that may be data is kept.
        data = [sample.numbers[i].any() or (len(rows[i].cells) == width and rows[i].filled > 1) for i in range(top)]
        return None, rows[[*data, True].index(True)], False
    if top + 1 == len(rows):
        raise InputError(f"{path} has a header but no rows")
    if sample.is_wordy(top + 1) and (named is None or sample.words[top + 1, sample.numeric].sum() > 1):
        raise InputError(
            f"{path}, line {rows[top + 1].line} has no numbers, like a second header or a row of units: "
            "keep the line with the columns' names, and give the other to `skip_lines=`"
        )
    return rows[top], rows[top + 1], dialect.header is None and named is None and not sample.is_plainly_header(top)

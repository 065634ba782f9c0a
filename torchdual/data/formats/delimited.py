"""CSV and its kin. Arrow reads the cells; no row is padded, cut or merged with another."""

import functools
import re
from collections.abc import Callable, Collection, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from torchdual.data import limits
from torchdual.data.formats.layout import (
    SEPARATORS,
    find_separator,
    find_start,
    first_lines,
    first_rows,
    split_rows,
    squeeze,
    usual_width,
)
from torchdual.data.tables.cells import among, contains, fold, repeats, tidy
from torchdual.data.tables.table import Dialect, Table
from torchdual.errors import InputError

BLOCK, BLOCK_PER_COLUMN, LARGEST_BLOCK = 2**20, 2**14, 2**26
"""The bytes that Arrow parses at once. Small blocks stay in the processor's cache, but a row must fit in one."""


class _Body(NamedTuple):
    """The rows of a file below its header, in UTF-8."""

    data: memoryview
    line: int
    """The number of the first line."""

    @classmethod
    def of(cls, data: bytes, line: int) -> "_Body":
        start = 0
        for _ in range(line - 1):
            start = data.index(b"\n", start) + 1
        # Arrow cannot count the columns of a lone row that has no line break.
        return cls(memoryview(data if data.find(b"\n", start) >= 0 else data + b"\n")[start:], line)

    def text(self) -> str:
        """The rows, below as many empty lines as keep their numbers."""
        return "\n" * (self.line - 1) + str(self.data, "utf-8")

    def locator(self, n_rows: int, separator: str) -> Callable[[int], str]:
        """From a row's number to its line. If every line is a row, the file need not be kept in memory for that."""
        first = self.line
        if self.count("\n") + (self.data[-1:] != b"\n") == n_rows:
            return lambda row: f"line {first + row}"
        return lambda row: f"line {next(islice(split_rows(self.text(), separator), row, None)).line}"

    def count(self, marks: str) -> int:
        """How often the ASCII ``marks`` occur one after the other. NumPy is several times as fast as Python."""
        data, total = np.frombuffer(self.data, np.uint8), 0
        for start in range(0, len(data), BLOCK):
            block = data[start : start + BLOCK + len(marks) - 1]
            hits = (block[k : len(block) - len(marks) + 1 + k] == ord(mark) for k, mark in enumerate(marks))
            total += int(np.count_nonzero(functools.reduce(np.logical_and, hits)))
        return total


def read_delimited(data: bytes, path: str, dialect: Dialect, expected: Collection[str] = ()) -> Table:
    """The table in the UTF-8 ``data``. A row that holds one of the ``expected`` names is taken for the header."""
    text, separator = _unwrap(first_lines(data).decode())
    separator = dialect.separator or separator or find_separator(text, second_look=dialect.version > 1)
    if separator == " ":
        text, data = squeeze(text), squeeze(data.decode()).encode()
    sample = first_rows(text, separator)
    if not sample:
        raise InputError(f"{path} has no rows")
    width = usual_width(sample)[0]
    limits.require_columns(width, path)
    header, first, in_doubt = find_start(sample, width, path, dialect, expected)
    body = _Body.of(data, first.line)
    limits.require_room_to_read(limits.CELL * body.count(separator) + limits.TEXT_COPIES * len(body.data), path)
    rows = [row.cells for row in sample if row.line >= first.line and len(row.cells) == width]
    cells = _read_cells(body, separator, [repeats([row[place] for row in rows]) for place in range(width)], path)

    notes = [f"{SEPARATORS.get(separator, repr(separator))}-separated"]
    notes.append(f"header on line {header.line}" if header else "no header")
    if (top := (header or first).line) > sample[0].line:
        notes.append(f"skipped the text above line {top}")
    names = None
    if header:
        names = [tidy(name) for name in header.cells] + [""] * (width - len(header.cells))
        if any(names[width:]) or any(_has_text(column) for column in cells[len(header.cells) :]):
            raise InputError(
                f"{path}, line {header.line}: the header has {len(header.cells)} names, but the rows have {width} "
                "cells. Give each column a name, or check `separator=` and `skip_lines=`"
            )
        names = names[:width]

    table = Table(
        path, names, cells, body.locator(len(cells[0]), separator), notes, separator, header_in_doubt=in_doubt
    )
    if header:
        _refuse_repeats(table, header.cells)
    else:
        table.padding = next((count for count, column in enumerate(reversed(cells)) if _has_text(column)), 0)
        notes += ["every row ends in an empty cell, which -1 does not count"] * bool(table.padding)
    if len(table) and re.fullmatch(r"(grand )?totals?:?|sum", fold(cells[0][-1].as_py())):
        notes.append(f"{table.locate(len(table) - 1)} looks like a row of totals (see `skip_lines=`)")
    return table


def _refuse_repeats(table: Table, header: list[str]) -> None:
    """Joined exports repeat their header. One of bare numbers could as well be a row."""
    same = np.full(len(table), any(re.search(r"[^\d\s]", name) for name in header))
    for name, column in zip(header, table.cells, strict=False):
        if same.any():
            same &= _spells(column, name)
    if same.any():
        raise InputError(f"{table.path}, {table.locate(int(same.argmax()))} repeats the header: see `skip_lines=`")


def _unwrap(text: str) -> tuple[str, str | None]:
    """``text`` with Excel's ``sep=`` line blanked, and the separator that it declares."""
    declared = re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE)
    return (text[declared.end() :], declared[1]) if declared else (text, None)


def _read_cells(body: _Body, separator: str, repeating: Sequence[bool], path: str) -> list[Any]:
    """The columns as text, without empty rows. Those that are ``repeating`` come as dictionaries."""
    if separator != " " and body.count(' "'):
        body = _Body.of(re.sub(rf'(?m)(^|{re.escape(separator)}) +"', r'\1"', body.text()).encode(), body.line)
    try:
        cells = _parse(body, separator, repeating, min(max(BLOCK, BLOCK_PER_COLUMN * len(repeating)), LARGEST_BLOCK))
    except pa.ArrowInvalid as error:
        _check_rows(body.text(), separator, len(repeating), path)
        raise InputError(f"{path} cannot be read as a table: {str(error)[:200]}") from None
    if any(contains(getattr(column, "dictionary", column), "\n") for column in cells):
        _check_rows(body.text(), separator, len(repeating), path)
    empty = np.ones(len(cells[0]), bool)
    for column in cells:
        if empty.any():
            empty &= _spells(column, "")
    return [_without(column, empty) for column in cells] if empty.any() else cells


def _parse(body: _Body, separator: str, repeating: Sequence[bool], block_size: int) -> list[Any]:
    kinds = {True: pa.dictionary(pa.int32(), pa.large_string()), False: pa.large_string()}
    types = {str(place): kinds[own] for place, own in enumerate(repeating)}
    try:
        columns = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(body.data)),
            pyarrow.csv.ReadOptions(column_names=list(types), use_threads=False, block_size=block_size),
            pyarrow.csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=True,
                invalid_row_handler=lambda row: "error" if row.text.replace(separator, "").strip() else "skip",
            ),
            pyarrow.csv.ConvertOptions(check_utf8=False, column_types=types),
        ).columns
    except pa.ArrowInvalid:
        if block_size >= min(len(body.data), LARGEST_BLOCK):
            raise
        return _parse(body, separator, repeating, LARGEST_BLOCK)
    return [columns.pop(0).combine_chunks() for _ in types]  # each column's chunks are freed before the next is joined


def _without(column: Any, rows: np.ndarray) -> Any:
    kept = column.filter(~rows)
    if not pa.types.is_dictionary(kept.type):
        return kept
    used = kept.indices.dictionary_encode()
    return pa.DictionaryArray.from_arrays(used.indices, kept.dictionary.take(used.dictionary))


def _check_rows(body: str, separator: str, width: int, path: str) -> None:
    for line, cells in split_rows(re.sub(rf'(?m)" +(?={re.escape(separator)}|$)', '"', body), separator, strict=True):
        if not cells:
            raise InputError(f'{path}, line {line}: a quote is not closed. Inside quotes, write a quote as ""')
        if len(cells) != width:
            raise InputError(
                f"{path}, line {line} has {len(cells)} cells, but most rows have {width}: "
                f"correct it, leave it out with `skip_lines={line}`, or check `separator=`"
            )


def _spells(column: Any, word: str) -> np.ndarray:
    """Which cells hold ``word``, in any case and with any spaces around it."""
    if pa.types.is_dictionary(column.type):
        return _spells(column.dictionary, word).take(column.indices.to_numpy())
    return among(pc.utf8_trim_whitespace(column), [word])


def _has_text(column: Any) -> bool:
    return not _spells(column, "").all()

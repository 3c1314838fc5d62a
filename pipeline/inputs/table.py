"""The one reader of tables, under landmarks, end points, series and traits. See docs/tables.md."""

import csv
import io
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypedDict, Unpack

import numpy as np
from numpy.typing import NDArray

from pipeline.errors import InputError, suggestion
from pipeline.inputs import cells, numbers
from pipeline.inputs.body import data_rows
from pipeline.inputs.cells import Record
from pipeline.inputs.header import (
    aligned,
    find_header,
    is_comment,
    is_units,
    stated_header,
    usual_width,
)
from pipeline.inputs.text import (
    FormatError,
    blame,
    decode,
    fold,
    place,
    quote,
    read_bytes,
    some,
)
from pipeline.inputs.workbooks import is_workbook, split_workbook

Array = NDArray[np.float64]
Column = str | int  # a name, or a position from 0
Where = Mapping[str, Any]  # column → the value, or the values, of the rows to keep


class NoTable(FormatError):
    """A file without a row of values."""


class Reading(TypedDict, total=False):
    """The keys that settle a table which can be read in two ways."""

    encoding: str  # the code page of a file that is not Unicode
    separator: str | None
    decimal: str | None
    header: bool | int | None  # the header's line; True for the first row, False for none
    sheet: str | None


@dataclass(frozen=True, eq=False)
class Table:
    """Rows of data, each with its line in the file."""

    source: str
    header: Record | None  # with a cell over every column
    rows: list[Record]
    above: list[Record] = field(default_factory=list)  # titles, more rows of the header, and units
    separator: str = ""  # none in a workbook or a data frame
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def width(self) -> int:
        return len(self.header.cells) if self.header else usual_width(self.rows)

    @property
    def names(self) -> list[str]:
        """The columns' names; their positions if there is no header."""
        return self.header.cells if self.header else list(map(str, range(self.width)))

    def place(self, row: Record) -> str:
        return place(self.source, row.line, "line" if self.separator else "row")

    def blame(self) -> AbstractContextManager[None]:
        return blame(self.source, "line" if self.separator else "row")

    def column(self, name: Column) -> int:
        """The position of a column. Letter case and a unit in brackets matter only if need be."""
        return find_column(self.names, name)

    def texts(self, column: int) -> list[str]:
        return [row.cell(column) for row in self.rows]

    def is_text(self, column: int) -> bool:
        """Whether a column holds no more numbers than words."""
        filled = [cell for cell in self.texts(column) if not numbers.is_absent(cell)]
        return 2 * sum(map(numbers.is_number, filled)) <= len(filled)

    def where(self, wanted: Where | None) -> "Table":
        """Only the rows that hold the wanted values."""
        rows = self.rows
        for name, values in (wanted or {}).items():
            column = self.column(name)
            keep = select([row.cell(column) for row in rows], name, values)
            rows = [row for row, kept in zip(rows, keep, strict=True) if kept]
        return replace(self, rows=rows)

    def misfit(self, row: Record, width: int) -> str | None:
        """Why a row's cells cannot be matched with the columns, if they cannot."""
        if len(row.cells) > width or (self.separator == " " and len(row.cells) < width):
            why = {",": "a decimal comma needs semicolons between the cells"}
            why[" "] = "between spaces, a name of two words needs quotes and a gap needs NA"
            hint = why.get(self.separator, "every column needs a name")
            return f"has {len(row.cells)} cells on line {row.line}, not {width} ({hint})"
        return None

    def require_fit(self) -> None:
        width = self.width
        for row in self.rows:
            if misfit := self.misfit(row, width):
                raise FormatError(
                    f"the table {misfit}. Mend it, or set separator=… or header=LINE.", row.line
                )

    def numbers(self, columns: Sequence[int], what: str = "a number") -> Array:
        """The (rows, columns) values, with NaN for a missing one."""
        found = [(row.line, row.cell(column)) for row in self.rows for column in columns]
        others = (cell for row in self.rows for cell in row.cells)
        decimal = self.decimal or numbers.decimal_mark(found, others, self.separator)
        values = [numbers.number(text, line, decimal, what) for line, text in found]
        array = np.reshape(values, (len(self.rows), len(columns)))
        for column, read in zip(columns, array.T, strict=True):
            if self.is_percent(column):
                self._note_percent(column, read)
        return array

    def is_percent(self, column: int) -> bool:
        return any(map(numbers.is_percent, self.texts(column)))

    def _note_percent(self, column: int, values: Array) -> None:
        signed: dict[bool, tuple[Record, float]] = {}
        for row, value in zip(self.rows, values, strict=True):
            if abs(value) > 0:
                signed.setdefault(numbers.is_percent(row.cell(column)), (row, value))
        if len(signed) > 1:
            raise FormatError(
                f"{quote(signed[False][0].cell(column))} has no per cent sign, but "
                f"{quote(signed[True][0].cell(column))} above or below it has. Write all alike.",
                signed[False][0].line,
            )
        for row, value in signed.values():
            note = (
                f"The column {quote(self.names[column])} is in per cent and was read as fractions: "
                f"{quote(row.cell(column))} is {value:g}."
            )
            self.notes.extend({note} - {*self.notes})


def read_table(
    source: object, is_header: Callable[[Record], bool] | None = None, **reading: Unpack[Reading]
) -> Table:
    """A table from a text file, a workbook, a data frame, a mapping of columns or an array.

    `is_header` knows the header by its names, for a caller that expects some.
    """
    if not isinstance(source, str | os.PathLike):
        return Table("the data", *cells.split_frame(source), decimal=reading.get("decimal"))
    notes: list[str] = []
    with blame(source):
        data = read_bytes(Path(source))
        encoding = reading.get("encoding") or "cp1252"
        content = data if is_workbook(data) else decode(data, encoding, notes)
        return parse_table(content, str(source), notes, is_header, **reading)


def parse_table(
    content: str | bytes,
    source: str,
    notes: list[str],
    is_header: Callable[[Record], bool] | None = None,
    **reading: Unpack[Reading],
) -> Table:
    """The table in decoded text, or in the bytes of a workbook."""
    decimal, separator = reading.get("decimal"), reading.get("separator") or ""
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator, separator)
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    if len(separator) > 1 or separator in ('"', "\n", "\r"):
        raise InputError(f"separator must be one character, tab or space, not {separator!r}.")
    if isinstance(content, bytes):
        separator, records = "", split_workbook(content, reading.get("sheet"), notes)
    else:
        separator = separator or cells.find_separator(content, decimal)
        records = list(cells.split_text(content, separator))

    if (line := reading.get("header")) is None:
        header, start = find_header(records[:200], separator, is_header, notes)
    else:
        header, start = stated_header(records, line)
    if header and start < len(records) and is_units(records[start]):
        start += 1
    rows = data_rows(records[start:], header, notes)
    if not rows:
        raise NoTable("no rows of data found.")
    above = [r for r in records[:start] if r is not header and not is_comment(r)]
    header = header and aligned(header, rows, separator)
    return Table(source, header, rows, above, separator, decimal, notes)


def table_text(header: Sequence[str], rows: Iterable[Iterable[object]], missing: str = "NA") -> str:
    """CSV, with NaN as `missing`. Text that a spreadsheet would run as a formula gets a `'`."""

    def cell(value: object) -> object:
        if isinstance(value, str):
            return "'" * (value[:1] in {*"=+-@\t\r"} and not numbers.is_number(value)) + value
        return value if value == value else missing

    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerows(map(cell, row) for row in [header, *rows])
    return text.getvalue()


def naming(*wanted: Column | None) -> Callable[[Record], bool]:
    """An `is_header` for the row that has all these columns."""
    names = {_plain(name) for name in wanted if isinstance(name, str)}
    return lambda row: bool(names) and names <= set(map(_plain, row.cells))


def find_column(names: Sequence[str], name: Column) -> int:
    text = str(name)
    for same in (str, fold, _plain):
        found = [i for i, known in enumerate(names) if same(known) == same(text)]
        if len(found) > 1:
            raise FormatError(f"{len(found)} columns are called {quote(text)}. Rename one.")
        if found:
            return found[0]
    if text.isdecimal() and int(text) < len(names):
        return int(text)
    raise FormatError(
        f"no column is called {quote(text)}. {suggestion(text, filter(None, names[:40]))} "
        "If the header was missed, set header=LINE or separator=…."
    )


def select(texts: Sequence[str], name: str, wanted: object) -> list[bool]:
    """Which cells of the column `name` hold the wanted value, or one of a list of them."""
    values = Record.of(0, wanted if isinstance(wanted, list | tuple) else [wanted]).cells or [""]
    keep = [fold(text) in map(fold, values) for text in texts]
    if not any(keep):
        known = some(list(dict.fromkeys(texts)))
        raise FormatError(f"where: no row has {some(values)} under {quote(name)}, only {known}.")
    return keep


def _plain(name: str) -> str:
    return fold(re.sub(r"\([^()]*\)|\[[^\[\]]*\]|^#", "", name))

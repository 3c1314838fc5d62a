"""The one reader of tables, under landmarks, end points, series and traits. See docs/tables.md."""

import csv
import io
import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypedDict, Unpack

import numpy as np
from numpy.typing import NDArray

from pipeline.errors import InputError
from pipeline.inputs import cells, numbers
from pipeline.inputs.body import data_rows
from pipeline.inputs.cells import Record
from pipeline.inputs.header import aligned, find_header, stated_header
from pipeline.inputs.names import Column, find_column
from pipeline.inputs.preamble import below_header, completed
from pipeline.inputs.rows import is_comment, usual_width
from pipeline.inputs.text import (
    FormatError,
    blame,
    decode,
    place,
    quote,
    read_bytes,
)
from pipeline.inputs.where import Where, select
from pipeline.inputs.workbooks import is_workbook, split_workbook

Array = NDArray[np.float64]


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
    left_out: Counter[str] = field(default_factory=Counter)  # how many rows, by the reason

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

    def title(self, column: int) -> str:
        """A column as a message names it."""
        name = self.names[column]
        return quote(name) if name and name != str(column) else f"column {column}"

    def texts(self, column: int) -> list[str]:
        return [row.cell(column) for row in self.rows]

    def is_text(self, column: int) -> bool:
        """Whether a column holds no more numbers than words."""
        filled = [cell for cell in self.texts(column) if not numbers.is_absent(cell)]
        return 2 * sum(map(numbers.is_number, filled)) <= len(filled)

    def account(self) -> str:
        """How many rows are used, and how many were left out and why."""
        reasons = ", ".join(f"{count:,} {why}" for why, count in self.left_out.items())
        return f"{len(self.rows):,} used" + (
            f"; left out: {reasons}" if reasons else ", none left out"
        )

    def keeping(self, kept: Iterable[bool], why: str) -> "Table":
        """With only some rows. The others are counted under `why`."""
        rows = [row for row, keep in zip(self.rows, kept, strict=True) if keep]
        more = Counter({why: len(self.rows) - len(rows)})
        return replace(self, rows=rows, left_out=self.left_out + more)

    def where(self, wanted: Where | None) -> "Table":
        """Only the rows that hold the wanted values."""
        decimal = self.decimal or ("," if self.separator == ";" else ".")
        kept = [True] * len(self.rows)
        for name, values in (wanted or {}).items():
            own = select(self.texts(self.column(name)), name, values, self.notes, decimal)
            if not any(kept := [a and b for a, b in zip(kept, own, strict=True)]):
                raise FormatError(f"where: no row has all of {wanted}.")
        return self.keeping(kept, "by where")

    def misfit(self, row: Record, width: int) -> str | None:
        """Why a row's cells cannot be matched with the columns, if they cannot."""
        rest = row.cells[width:]
        if rest and not (
            self.header or cells.is_word(row.cell(width - 1)) or Record(0, rest).values()
        ):
            return None  # A remark after the last value.
        if rest or (self.separator == " " and len(row.cells) < width):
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
    start += below_header(records[start : start + 200]) if header else 0
    rows = data_rows(records[start:], header, notes)
    if not rows:
        raise NoTable("no rows of data found.")
    above = [r for r in records[:start] if r is not header and not is_comment(r)]
    header = header and aligned(completed(header, above, rows[0]), rows, separator)
    left_out = Counter(
        {
            "of titles or units": len(above),
            "of comments, summaries or footnotes": len(records) - start - len(rows),
        }
    )
    return Table(source, header, rows, above, separator, decimal, notes, +left_out)


def table_text(header: Sequence[str], rows: Iterable[Iterable[object]], missing: str = "NA") -> str:
    """CSV, with NaN as `missing`. Text that a spreadsheet would run as a formula gets a `'`."""

    def cell(value: object) -> object:
        if isinstance(value, str):
            is_formula = value.startswith(("=", "+", "-", "@", "\t", "\r"))
            return f"'{value}" if is_formula and not numbers.is_number(value) else value
        return value if value == value else missing

    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerows(map(cell, row) for row in [header, *rows])
    return text.getvalue()

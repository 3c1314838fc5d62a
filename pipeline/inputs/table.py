"""The one reader of tables, under landmarks, end points, series and traits. See docs/tables.md."""

import csv
import io
import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from itertools import pairwise, product
from pathlib import Path
from typing import Any, TypedDict, TypeVar, Unpack

import numpy as np
from numpy.typing import NDArray

from pipeline.errors import InputError, suggestion
from pipeline.inputs import cells, numbers
from pipeline.inputs.cells import Record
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

T = TypeVar("T", bound=Hashable)
Array = NDArray[np.float64]
Column = str | int  # a name, or a position from 0
Where = Mapping[str, Any]  # column → the value, or the values, of the rows to keep

_SUMMARY = re.compile(
    r"((grand|overall|group|column) )?((sub ?)?totals?|sum|summe|gesamt|means?|averages?|avg|median"
    r"|mittelwert|moyenne|centroid|std?\.? ?dev\S*|stabw|standard (deviation|error)|variance)"
    r"( shape| values?| of .*)? ?(\(.*\))?:?"
)
_OR_A_NAME = re.compile(
    r"(s\.?[de]\.?m?|std|var|cv|iqr|n|count|range|(min|max)(imum)?|\d\d?%)[.:]?"
)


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
        return len(self.header.cells) if self.header else _width(self.rows)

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
        content = data if cells.is_workbook(data) else decode(data, encoding, notes)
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
        separator, records = "", cells.split_workbook(content, reading.get("sheet"), notes)
    else:
        separator = separator or cells.find_separator(content, decimal)
        records = list(cells.split_text(content, separator))

    if (line := reading.get("header")) is None:
        header, start = _find_header(records[:200], separator, is_header, notes)
    else:
        header, start = _stated_header(records, line)
    if header and start < len(records) and _is_units(records[start]):
        start += 1
    rows = _data(records[start:], header, notes)
    if not rows:
        raise NoTable("no rows of data found.")
    above = [r for r in records[:start] if r is not header and not _is_comment(r)]
    header = header and _aligned(header, rows, separator)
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


def commonest(items: Iterable[T]) -> T:
    """The most frequent item; the first of them if several tie."""
    return Counter(items).most_common(1)[0][0]


def is_counter(texts: Sequence[str], starts: Collection[int] = (0, 1)) -> bool:
    """Whether these are 0, 1, 2, … or 1, 2, 3, …"""
    return any(all(text == str(i) for i, text in enumerate(texts, start)) for start in starts)


def array_indices(names: Sequence[str]) -> tuple[int, bool] | None:
    """For R's `1.1,2.1,1.2…` or `1.1,1.2,2.1…`: how many axes, and whether the axis comes first."""
    for dim, axis_first in product((2, 3), (True, False)):
        pairs = [(i % dim + 1, i // dim + 1)[:: 1 if axis_first else -1] for i in range(len(names))]
        same = all(n.lstrip("X") == f"{a}.{b}" for n, (a, b) in zip(names, pairs, strict=True))
        if same and len(names) > dim and not len(names) % dim:
            return dim, axis_first
    return None


def _plain(name: str) -> str:
    return fold(re.sub(r"\([^()]*\)|\[[^\[\]]*\]|^#", "", name))


def _width(rows: Sequence[Record]) -> int:
    return commonest(sorted((len(row.cells) for row in rows), reverse=True))


def _stated_header(records: list[Record], line: int) -> tuple[Record | None, int]:
    if line is False or line == 0:
        return None, next((i for i, r in enumerate(records) if r.values()), 0)
    for index, record in enumerate(records):
        if not _is_comment(record) if line is True else record.line == line:
            return record, index + 1
    raise FormatError(f"header is {line}, but that line holds nothing.")


def _find_header(
    top: list[Record], separator: str, is_header: Callable[[Record], bool] | None, notes: list[str]
) -> tuple[Record | None, int]:
    """The header, if there is one, and where the data begins."""
    counts = [0 if _is_comment(record) else record.values() for record in top]
    if not any(counts):
        return None, len(top)
    least = min(2, commonest(filter(None, reversed(counts))))
    width = _width([record for record, count in zip(top, counts, strict=True) if count >= least])
    start = next(i for i, record in enumerate(top) if _is_data(record, width, least))
    named = [i for i, record in enumerate(top) if is_header and is_header(record)]
    # A comment or a title may use the names too, so the last before any full row is taken.
    full = (i for i, r in enumerate(top) if len(r.cells) == width and counts[i] >= least)
    first = next(i for i in [*full, len(top)] if i not in named)
    if named := [i for i in named if i < first] or [i for i in named if not counts[i]][:1]:
        index = max(named, key=lambda i: (not _is_comment(top[i]), i))
        if len(top[index].cells) <= width + 1 or not _is_comment(top[index]):
            return top[index], index + 1
    if _numbers_columns(top[start], top[start + 1 :], notes):
        return top[start], start + 1
    above = [r for r in top[:start] if not _is_comment(r) and not _is_units(r)]
    size = len(above[-1].cells) if above else 0
    is_title = size < max(min(2, width), width - 1) or (size > width and separator == " ")
    return (None if is_title else above[-1]), start


def _numbers_columns(first: Record, rest: list[Record], notes: list[str]) -> bool:
    """Whether a first row is the `0,1,2…` of pandas, or the `1.1,2.1,1.2…` of an array in R."""
    names = first.cells[not cells.is_value(first.cells[0]) :]
    if not rest or not names:
        return False
    counted = is_counter(names, [int(names[0])] if re.fullmatch(r"\d{1,4}", names[0]) else [])
    if array_indices(names) or (counted and len(names) < _width(rest) and not first.cells[0]):
        return True
    whole = any(
        cell.lstrip("-").isdecimal() for record in rest for cell in record.cells[-len(names) :]
    )
    zero = first.cells[0] == "0"
    taken = counted and ((zero or not whole) if len(names) > 3 else (zero and not whole))
    if taken or (counted and len(names) > 1 and (zero or (len(rest) > 2 and not whole))):
        notes.append(
            f"Line {first.line}, {quote(','.join(first.cells))}, may be data or a header of column "
            f"numbers. It was taken for {'a header' if taken else 'data'}: if it is not, "
            f"set header={'false' if taken else 'true'}."
        )
    return taken


def _is_comment(record: Record) -> bool:
    """Whether a row opens with a `#` that is not part of `#N/A` or of a name such as `#12`."""
    first = record.cells[0]
    if not first.startswith(("#", "//", "% ")) or numbers.is_absent(first):
        return False
    return not first.split()[0].strip("#/%") or record.values() < 2


def _is_data(record: Record, width: int, least: int) -> bool:
    """Whether a row holds values, even if they are missing, and is not a title."""
    if _is_comment(record):
        return False
    values = [cells.is_value(cell) or numbers.is_absent(cell) for cell in record.cells]
    if len(values) == width:
        filled = [value for value, cell in zip(values, record.cells, strict=True) if cell]
        return any(filled) and not _is_units(record)
    return all(values) or (values == sorted(values) and record.values() >= max(least, 2))


def _is_units(record: Record) -> bool:
    """Whether a row is like `,mm,(kg),-`."""
    unit = r"[(\[].*[)\]]|[-%]|units?|[µμumck]?[mgls]|px|pixels?|°[CF]?|h|min|days?|years?|count"
    filled = list(filter(None, record.cells))
    return len(record.cells) > 1 and all(re.fullmatch(unit, cell, re.I) for cell in filled)


def _data(records: list[Record], header: Record | None, notes: list[str]) -> list[Record]:
    """The rows without comments, repeats of the header, summaries and footnotes."""
    rows = [r for r in records if not _is_comment(r) and not (header and r.cells == header.cells)]
    sizes = [str(len(rows) - 1), str(_width(rows))] if len(rows) > 2 else []
    if sizes and sizes[1] != "1" and rows[0].cells in (sizes[:1], sizes):
        if sizes[1] != "2" or len(rows[0].cells) == 1:
            del rows[0]  # a count of the rows, and perhaps of the columns
        elif not header and not any(cell.isdecimal() for row in rows[1:] for cell in row.cells):
            notes.append(
                f"Line {rows[0].line} was read as data, but may count the rows and columns. "
                "Remove it if it does."
            )
    named = bool(rows) and not cells.is_value(rows[0].cells[0])
    while rows and _is_footnote(rows[-1], named):
        rows.pop()
    return _without_summaries(rows, notes)


def _without_summaries(rows: list[Record], notes: list[str]) -> list[Record]:
    """A summary is known by its first cell or, among the last rows, by its first word."""
    labels = {row.line: next(filter(None, row.cells)) for row in rows}
    words = [next((c for c in row.cells if c and not cells.is_value(c)), "") for row in rows[-99:]]
    for row, word in zip(rows[::-1][:8], words[::-1], strict=False):
        labels[row.line] = word if words.count(word) == 1 else labels[row.line]
    sure = {line: text for line, text in labels.items() if _SUMMARY.fullmatch(text.lower())}
    maybe = {line: text for line, text in labels.items() if _OR_A_NAME.fullmatch(text.lower())}
    found = dict(sorted((sure | maybe).items()))
    if not (sure or {"min", "max"} <= {text[:3].lower() for text in maybe.values()}):
        return rows
    if len(rows) - len(found) < 2:
        return rows
    notes.append(
        f"The summary rows {some(list(dict.fromkeys(found.values())))} (line {some(list(found))}) "
        "were left out. Rename them if they are data."
    )
    return [row for row in rows if row.line not in found]


def _is_footnote(record: Record, named: bool) -> bool:
    """Whether a last row is a sentence. Among `named` rows, two words may be a name."""
    first, *rest = record.cells
    words = first.split()
    if record.values() or (words and numbers.is_number(words[0])):
        return False
    return first.endswith(":") or (not rest and (": " in first or len(words) > 1 + named))


def _aligned(header: Record, rows: list[Record], separator: str) -> Record:
    """The header with a cell over every column: NumPy writes `# x y`, and R omits the first."""
    names, widest = header.cells, max(len(row.cells) for row in rows)
    if names[0] == "#" and widest < len(names):
        names = names[1:]
    names = [names[0].removeprefix("# "), *names[1:]]
    labels = [row.cells[0] for row in rows]
    longer = sum(len(row.cells) == len(names) + 1 for row in rows)
    if widest == len(names) + 1 and 2 * longer > len(rows) == len(set(labels)):
        rising = all(map(str.isdecimal, labels)) and all(
            float(a) < float(b) for a, b in pairwise(labels)
        )
        if separator == ",":  # `1,5` under `x` is more likely one number.
            rising = is_counter(labels) and len(names) > 1
        named = fold(names[0]) in ("id", "name", "species", "specimen", "date", "time")
        if rising or not (named or any(map(numbers.is_number, labels))):
            names = ["", *names]
    return Record(header.line, names)

"""Rows of cells, from delimited text or a data frame."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from pipeline.errors import InputError
from pipeline.inputs.dates import is_date
from pipeline.inputs.names import is_time
from pipeline.inputs.numbers import is_absent, is_number, spell
from pipeline.inputs.text import FormatError

_SEPARATORS = "\t;|, "  # Commas and spaces also occur inside numbers and names, so they come last.


class Record(NamedTuple):
    """One row of a table: trimmed cells, without the empty ones at its end."""

    line: int
    cells: list[str]

    @classmethod
    def of(cls, line: int, values: Iterable[object]) -> "Record":
        cells = [_text(value).replace("\xa0", " ").strip().strip("\u200b") for value in values]
        while cells and not cells[-1]:
            cells.pop()
        return cls(line, cells)

    def cell(self, column: int | None) -> str:
        """A cell, which is empty if the row has no such column."""
        return self.cells[column] if column is not None and column < len(self.cells) else ""

    def values(self) -> int:
        """How many cells hold a number or a date."""
        return sum(map(is_value, self.cells))


def is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def is_word(cell: str) -> bool:
    return not (is_absent(cell) or is_value(cell))


def find_separator(text: str, decimal: str | None = None) -> str:
    """The first of tab, `;`, `|`, comma and space that cuts values out of most rows."""
    lines = (line.strip()[:2000] for line in text[:400_000].split("\n"))
    sample = list(islice((line for line in lines if line and not line.startswith("# ")), 100))

    def cuts(line: str, separator: str) -> bool:
        cells = next(split_text(line, separator), Record(0, [])).cells
        return (
            len(cells) > 1
            and any(map(is_value, cells))
            and not any(_is_uncut(cell, separator) for cell in cells)
        )

    lone = decimal == "," and all(line.count(",") < 2 and "." not in line for line in sample)
    choices = _SEPARATORS.replace(",", "") if lone and '"' not in text else _SEPARATORS
    scores = {each: sum(cuts(line, each) for line in sample) for each in choices}
    default = "," if "," in choices else ";"
    return next((each for each in choices if 2 * scores[each] > max(scores.values())), default)


def _is_uncut(cell: str, separator: str) -> bool:
    """Whether a cell is several values, as `5 2` is when `1,5 2,5` is cut at its commas."""
    if is_date(cell) or (is_number(cell) and not (separator == "," and " " in cell)):
        return False
    parts = re.split(r"[\s,;|]+", cell)
    return len(parts) > 1 and all(is_value(part) or is_absent(part) for part in parts)


def split_text(text: str, separator: str) -> Iterator[Record]:
    """The rows of delimited text that are not blank."""
    text = re.sub(r"(?m)^#+ .*", lambda comment: comment[0].replace('"', ""), text)
    if separator == " ":
        text = re.sub(r"(?<=\d) # .*", "", re.sub(r"[^\S\n]+", " ", text))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for raw in reader:
            if reader.line_num > line and _swallows_rows(raw, separator):
                raise FormatError("a quotation mark is not closed.", line)
            if (record := Record.of(line, raw)).cells:
                yield record
            line = reader.line_num + 1
    except csv.Error:
        raise FormatError("a cell is too long. Is a quotation mark not closed?", line) from None


def _swallows_rows(cells: list[str], separator: str) -> bool:
    """Whether a cell that runs over several lines has taken in rows of values."""
    later = (text for cell in cells for text in cell.split("\n")[1:] if separator in text)
    return any(Record(0, text.split(separator)).values() > (separator == " ") for text in later)


def split_frame(frame: Any) -> tuple[Record, list[Record]]:
    """The header and rows of a data frame, of a mapping of columns, or of a 2-D array."""
    if hasattr(frame, "to_frame"):
        frame = frame.to_frame()
    if hasattr(frame, "keys") or hasattr(frame, "columns"):
        names = list(frame.keys() if hasattr(frame, "keys") else frame.columns)
        columns = [frame[name] for name in names]
    else:
        array = np.asarray(frame)
        names = list(array.dtype.names or range(array.shape[1] if array.ndim > 1 else 1))
        columns = [array[n] if array.dtype.names else np.c_[array][:, n] for n in names]
    if hasattr(frame, "reset_index"):
        index = _index(frame)
        names, columns = [*index, *names], [*index.values(), *columns]
    if any(np.ndim(column) != 1 or len(column) != len(columns[0]) for column in columns):
        raise InputError("The columns of the data must be one-dimensional, and of one length.")
    rows = [Record.of(n, row) for n, row in enumerate(zip(*columns, strict=True), 1)]
    return Record(0, _flat(names)), rows


def _index(frame: Any) -> dict[Any, Any]:
    """The levels of a frame's index as columns, unless they only number the rows."""
    index = frame.index
    if index.nlevels > 1:
        return {
            name or f"level_{i}": index.get_level_values(i) for i, name in enumerate(index.names)
        }
    if index.name or index.dtype.kind not in "iu":
        return {index.name or "": index}
    timed = any(map(is_time, _flat(frame.columns))) or any(
        map(is_date, map(str, frame[:1].values.flat))
    )
    years = len(index) and index.min() >= 1000 and index.max() <= 2500
    return {"": index} if not timed and (years or frame.shape[1] == 1) else {}


def _flat(names: Iterable[Any]) -> list[str]:
    """Names on several levels are joined, without a lower one that is the same throughout."""
    parts = [[*filter(None, map(str, n if isinstance(n, tuple) else [n]))] for n in names]
    deep = [each for each in parts if len(each) > 1]
    kept = [i for i, level in enumerate(zip(*deep, strict=False)) if not i or len({*level}) > 1]
    return [" ".join([each[i] for i in kept] if len(each) > 1 else each) for each in parts]


def _text(value: object) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, np.timedelta64):
        from pandas import Timedelta

        return str(Timedelta(value))
    return spell(float(value)) if isinstance(value, float | np.floating) else str(value)

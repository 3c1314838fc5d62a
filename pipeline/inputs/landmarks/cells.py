"""Cutting delimited text into cells, whichever separator it was saved with."""

import csv
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

from pipeline.inputs.landmarks import fields
from pipeline.inputs.landmarks.fields import FormatError


class Record(NamedTuple):
    """One row of a table: trimmed cells, without the empty ones at its end."""

    line: int
    cells: list[str]

    def cell(self, column: int | None) -> str:
        """A cell, which is empty if the row has no such column."""
        return self.cells[column] if column is not None and column < len(self.cells) else ""

    def numbers(self) -> int:
        """How many cells hold a number."""
        return sum(map(fields.is_number, self.cells))


class Cells(NamedTuple):
    """The rows of a table that are not blank."""

    records: list[Record]
    separator: str


def split_cells(text: str) -> Cells:
    """Cut at the separator that leaves the most text in cells that are numbers."""
    sample = [line.text[:2000] for line in fields.lines(text[:200_000])][:60]

    def score(separator: str) -> int:
        rows = [record.cells for line in sample for record in _records(line, separator)]
        numbers = [list(filter(fields.is_number, cells)) for cells in rows]
        return sum(len("".join(cells)) for cells in numbers if len(cells) > 1)

    # Commas and spaces also occur inside numbers and names, so they are tried last.
    separator = max("\t;|", key=score)
    if not score(separator):
        separator = max(", ", key=score)
    return Cells(list(_records(text, separator)), separator)


def _records(text: str, separator: str) -> Iterator[Record]:
    if separator == " ":
        text = re.sub(r"[^\S\n]+", " ", text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for raw in reader:
            cells = [cell.strip().strip("\ufeff\u200b") for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if reader.line_num > line and _swallows_rows(raw, separator):
                raise FormatError("a quotation mark is not closed.", line)
            if cells:
                yield Record(line, cells)
            line = reader.line_num + 1
    except csv.Error:
        raise FormatError("a cell is too long. Is a quotation mark not closed?", line) from None


def _swallows_rows(cells: list[str], separator: str) -> bool:
    """Whether a cell that runs over several lines has taken in rows of numbers."""
    later = (text for cell in cells for text in cell.split("\n")[1:])
    return any(Record(0, text.split(separator)).numbers() > 1 for text in later)

"""Lines of numbers as programs write them: what the formats that are not tables share."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from pipeline.inputs.numbers import number
from pipeline.inputs.text import FormatError, quote

_CLEAN_ROW = re.compile(r"(?:-?\d{1,20}(?:\.\d*)?(?:\s+|$))+")
_RUN_TOGETHER = re.compile(r"(?<=[\d.])(?=-[\d.,])")


class Line(NamedTuple):
    """A line of a file, numbered from 1 as editors do."""

    number: int
    text: str


class Row(NamedTuple):
    """The values on one line."""

    line: int
    values: list[float]


def lines(text: str) -> Iterator[Line]:
    """The lines that hold anything, trimmed. A spreadsheet's blank row holds only separators."""
    for index, line in enumerate(text.split("\n"), start=1):
        if line.strip().strip(",; \t"):
            yield Line(index, line.strip())


def row(line: Line) -> Row:
    """The numbers on a line that a program wrote, where a comma between digits is decimal."""
    if _CLEAN_ROW.fullmatch(line.text):  # nearly every line, so worth a short cut
        return Row(line.number, list(map(float, line.text.split())))
    words = line.text.replace(";", " ").strip(", \t").split()
    if len(words) == 1 and ("." in words[0] or words[0].count(",") > 1):
        words = words[0].split(",")
    # Fixed-width columns leave no space before a minus sign: `0.404-1.272`.
    parts = [part for word in words for part in _RUN_TOGETHER.split(word.rstrip(",")) if part]
    return Row(line.number, [number(part, line.number) for part in parts])


def count(text: str, what: str, line: int) -> int:
    """The whole number that a header declares."""
    if not re.fullmatch(r"\d{1,9}", text := text.strip(",; \t")):
        raise FormatError(f"{what} needs a whole number, not {quote(text)}.", line)
    return int(text)


def choose_dim(values: int, dim: int | None, line: int, *, ids: bool = False) -> int:
    """The dimension of `values` unlabelled numbers in a row. With `ids`, the first may be a name.

    Only one reading may fit: 36 numbers are 18 points in the plane as well as 12 in space.
    """
    fits = [d for d in (2, 3) if dim in (None, d) and values % d <= ids and values >= d]
    if len(fits) == 1:
        return fits[0]
    if not fits:
        kind = f"{dim}-D" if dim else "2-D or 3-D"
        raise FormatError(f"{values} numbers a row do not make whole {kind} points.", line)
    first, second = (f"{'an id and ' * (values % d)}{values // d} points in {d}-D" for d in fits)
    raise FormatError(
        f"{values} numbers a row may be {first} or {second}. Set dim=2 or dim=3.", line
    )

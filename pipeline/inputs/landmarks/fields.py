"""Lines and numbers as people write them: what every text format shares."""

import math
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple, TypeVar

from pipeline.errors import InputError

T = TypeVar("T", bound=Hashable)

_ABSENT = {"", "na", "nan", "n/a", "null", "none", "?", ".", "-"}
_ABSENT |= {"#n/a", "#div/0!", "#value!", "#ref!", "#num!"}  # a spreadsheet's failed formulas
_CLEAN_ROW = re.compile(r"(?:-?\d{1,20}(?:\.\d*)?(?:\s+|$))+")
_PLAIN = re.compile(r"[-+]?(?:\d+(?:\.\d*|,\d+)?|[.,]\d+)(?:[eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'’\s])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_EITHER = re.compile(r"[-+−]?[1-9]\d{0,2}([.,])\d{3}")
_RUN_TOGETHER = re.compile(r"(?<=[\d.])(?=-[\d.,])")


class FormatError(InputError):
    """A fault in a file's content. `read_landmarks` puts the path and `line` before the message."""

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message)
        self.line = line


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


def quote(text: str) -> str:
    """The user's text, made short and printable for a message."""
    return repr(text if len(text) <= 60 else text[:59] + "…")


def commonest(items: Iterable[T]) -> T:
    """The most frequent item; the first of them if several tie."""
    return Counter(items).most_common(1)[0][0]


def is_absent(text: str) -> bool:
    """Whether this is one of the usual ways to write that there is no value."""
    return text.lower() in _ABSENT


def is_number(text: str) -> bool:
    """Whether `number` reads this as a value."""
    return _standard(text, None) is not None


def number(text: str, line: int, decimal: str | None = None) -> float:
    """A coordinate, or NaN for an absent one.

    A lone point or comma is the decimal mark, unless `decimal` names the other one.
    """
    standard = _standard(text, decimal)
    if standard is None and is_absent(text):
        return math.nan
    if standard is None or not abs(value := float(standard)) < 1e100:
        raise FormatError(
            f"{quote(text)} is not a coordinate. Mend it, or write NA if the point is missing.",
            line,
        )
    return value


def _standard(text: str, decimal: str | None) -> str | None:
    """The number as Python spells it, or None if it is no number."""
    text = text.replace("−", "-")
    if decimal and (either := _EITHER.fullmatch(text)) and either[1] != decimal:
        return text.replace(either[1], "")
    if _PLAIN.fullmatch(text):
        return text.replace(",", ".")
    if grouped := _GROUPED.fullmatch(text):
        return text.replace(grouped[1], "").replace(",", ".")
    return None


def require_clear_marks(cells: list[Line], *, semicolons: bool) -> None:
    """Refuse `1,234` or `1.234` unless the other numbers show that its mark is the decimal one."""
    doubtful: dict[str, Line] = {}
    shown = set()
    for cell in cells:
        if either := _EITHER.fullmatch(cell.text):
            doubtful.setdefault(either[1], cell)
        elif (at := max(cell.text.rfind("."), cell.text.rfind(","))) > 0:
            shown.add(cell.text[at])
    # With no evidence a point is decimal, except in `987;1.024`: a German spreadsheet's pixels.
    if not shown and not (semicolons and any(cell.text.isdecimal() for cell in cells)):
        shown = {"."}
    for mark, cell in doubtful.items():
        if shown != {mark}:
            other = "," if mark == "." else "."
            raise FormatError(
                f"the '{mark}' in {quote(cell.text)} may mark decimals or thousands. "
                f"Set decimal='{mark}' for decimals, or decimal='{other}' for thousands.",
                cell.number,
            )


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

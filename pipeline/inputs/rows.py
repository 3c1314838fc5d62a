"""What a row of a table looks like."""

import re
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Sequence
from itertools import product
from typing import TypeVar

from pipeline.inputs import numbers
from pipeline.inputs.cells import Record, is_word
from pipeline.inputs.dates import is_date

T = TypeVar("T", bound=Hashable)


def commonest(items: Iterable[T]) -> T:
    """The most frequent item; the first of them if several tie."""
    return Counter(items).most_common(1)[0][0]


def usual_width(rows: Sequence[Record]) -> int:
    return commonest(sorted((len(row.cells) for row in rows), reverse=True))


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


def is_comment(record: Record) -> bool:
    """Whether a row opens with a `#` that is not part of `#N/A` or of a name such as `#12`."""
    first = record.cells[0]
    if not first.startswith(("#", "//", "% ")) or numbers.is_absent(first):
        return False
    return not first.split()[0].strip("#/%") or record.values() < 2


def is_units(record: Record) -> bool:
    """Whether a row is like `,mm,(kg),-`."""
    unit = r"[(\[].*[)\]]|[-%]|units?|[µμumck]?[mgls]|px|pixels?|°[CF]?|h|min|days?|years?|count"
    filled = list(filter(None, record.cells))
    return len(record.cells) > 1 and all(re.fullmatch(unit, cell, re.I) for cell in filled)


def kinds(record: Record) -> str:
    """A letter for each cell: a number, a date, a word, or `.` for none."""
    return "".join(
        "n" if numbers.is_number(cell) else "d" if is_date(cell) else "w" if is_word(cell) else "."
        for cell in record.cells
    )


def begins_like(record: Record, data: Record) -> bool:
    pairs = zip(kinds(record), kinds(data), strict=False)
    return all(a == b or "." in (a, b) for a, b in pairs)

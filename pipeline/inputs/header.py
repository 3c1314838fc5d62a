"""Which row of a table is its header, and where its data begins."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from itertools import pairwise, product
from typing import TypeVar

from pipeline.inputs import cells, numbers
from pipeline.inputs.cells import Record
from pipeline.inputs.text import FormatError, fold, quote

T = TypeVar("T", bound=Hashable)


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


def usual_width(rows: Sequence[Record]) -> int:
    return commonest(sorted((len(row.cells) for row in rows), reverse=True))


def stated_header(records: list[Record], line: int) -> tuple[Record | None, int]:
    if line is False or line == 0:
        return None, next((i for i, r in enumerate(records) if r.values()), 0)
    for index, record in enumerate(records):
        if not is_comment(record) if line is True else record.line == line:
            return record, index + 1
    raise FormatError(f"header is {line}, but that line holds nothing.")


def find_header(
    top: list[Record], separator: str, is_header: Callable[[Record], bool] | None, notes: list[str]
) -> tuple[Record | None, int]:
    """The header, if there is one, and where the data begins."""
    counts = [0 if is_comment(record) else record.values() for record in top]
    if not any(counts):
        return None, len(top)
    least = min(2, commonest(filter(None, reversed(counts))))
    width = usual_width(
        [record for record, count in zip(top, counts, strict=True) if count >= least]
    )
    start = next(i for i, record in enumerate(top) if _is_data(record, width, least))
    named = [i for i, record in enumerate(top) if is_header and is_header(record)]
    # A comment or a title may use the names too, so the last before any full row is taken.
    full = (i for i, r in enumerate(top) if len(r.cells) == width and counts[i] >= least)
    first = next(i for i in [*full, len(top)] if i not in named)
    if named := [i for i in named if i < first] or [i for i in named if not counts[i]][:1]:
        index = max(named, key=lambda i: (not is_comment(top[i]), i))
        if len(top[index].cells) <= width + 1 or not is_comment(top[index]):
            return top[index], index + 1
    if _numbers_columns(top[start], top[start + 1 :], notes):
        return top[start], start + 1
    above = [r for r in top[:start] if not is_comment(r) and not is_units(r)]
    size = len(above[-1].cells) if above else 0
    is_title = size < max(min(2, width), width - 1) or (size > width and separator == " ")
    return (None if is_title else above[-1]), start


def _numbers_columns(first: Record, rest: list[Record], notes: list[str]) -> bool:
    """Whether a first row is the `0,1,2…` of pandas, or the `1.1,2.1,1.2…` of an array in R."""
    names = first.cells[not cells.is_value(first.cells[0]) :]
    if not rest or not names:
        return False
    counted = is_counter(names, [int(names[0])] if re.fullmatch(r"\d{1,4}", names[0]) else [])
    if array_indices(names) or (counted and len(names) < usual_width(rest) and not first.cells[0]):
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


def is_comment(record: Record) -> bool:
    """Whether a row opens with a `#` that is not part of `#N/A` or of a name such as `#12`."""
    first = record.cells[0]
    if not first.startswith(("#", "//", "% ")) or numbers.is_absent(first):
        return False
    return not first.split()[0].strip("#/%") or record.values() < 2


def _is_data(record: Record, width: int, least: int) -> bool:
    """Whether a row holds values, even if they are missing, and is not a title."""
    if is_comment(record):
        return False
    values = [cells.is_value(cell) or numbers.is_absent(cell) for cell in record.cells]
    if len(values) == width:
        filled = [value for value, cell in zip(values, record.cells, strict=True) if cell]
        return any(filled) and not is_units(record)
    return all(values) or (values == sorted(values) and record.values() >= max(least, 2))


def is_units(record: Record) -> bool:
    """Whether a row is like `,mm,(kg),-`."""
    unit = r"[(\[].*[)\]]|[-%]|units?|[µμumck]?[mgls]|px|pixels?|°[CF]?|h|min|days?|years?|count"
    filled = list(filter(None, record.cells))
    return len(record.cells) > 1 and all(re.fullmatch(unit, cell, re.I) for cell in filled)


def aligned(header: Record, rows: list[Record], separator: str) -> Record:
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

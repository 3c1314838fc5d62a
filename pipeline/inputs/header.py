"""Which row of a table is its header, and where its data begins."""

import re
from collections.abc import Callable
from itertools import pairwise

from pipeline.inputs import numbers
from pipeline.inputs.cells import Record, is_value, is_word
from pipeline.inputs.dates import is_date
from pipeline.inputs.names import Column, is_label, is_time, may_be_time, plain
from pipeline.inputs.preamble import count_facts, describes
from pipeline.inputs.rows import (
    array_indices,
    begins_like,
    commonest,
    is_comment,
    is_counter,
    is_units,
    kinds,
    usual_width,
)
from pipeline.inputs.text import FormatError, fold, quote


def naming(*wanted: Column | None, labelled: bool = False) -> Callable[[Record], bool]:
    """An `is_header` for the row that has all these columns.

    A number that could be a column's position names none, since data may hold it too. If the rows
    are `labelled`, it does in a row like `strain,1,2`.
    """
    names = {plain(name) for name in wanted if isinstance(name, str)}

    def is_header(row: Record) -> bool:
        if labelled and is_word(row.cells[0]) and all(map(str.isdecimal, row.cells[1:])):
            sought = names
        else:
            sought = {n for n in names if not (n.isdecimal() and float(n) <= len(row.cells))}
        return bool(sought) and sought <= set(map(plain, row.cells))

    return is_header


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
    facts = count_facts(top, is_header, notes)
    header, start = _header(top[facts:], separator, is_header, notes)
    return header, facts + start


def _header(
    top: list[Record], separator: str, is_header: Callable[[Record], bool] | None, notes: list[str]
) -> tuple[Record | None, int]:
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
        size = len(top[index].cells)
        names_index = size == 1 < width and is_time(top[index].cells[0])  # As pandas saves it.
        if not names_index and (size <= width + 1 or not is_comment(top[index])):
            return top[index], index + 1
    while start and _is_uneven_data(top[:start], top[start], separator, notes):
        start -= 1
    row, rest = top[start], [r for r in top[start + 1 :] if r.values() and not is_comment(r)]
    if _names_values(row, rest) or _numbers_columns(row, top[start + 1 :], notes):
        return row, start + 1
    above = [r for r in top[:start] if not is_comment(r) and not is_units(r)]
    if header := _among(above, row, width, separator):
        return header, start
    if rest and is_word(row.cells[0]) and all(is_value(r.cells[0]) for r in rest):
        notes.append(
            f"Line {row.line}, {quote(','.join(row.cells))}, was taken for a header. Set "
            "header=true if it is one, or header=false if it is data."
        )
        return row, start + 1
    return None, start


def _among(above: list[Record], data: Record, width: int, separator: str) -> Record | None:
    """Of the rows above the data the last, unless it is a title or describes a row of names."""
    full = [record for record in above if len(record.cells) == width > 1]
    if timed := [record for record in full if any(map(may_be_time, record.cells))]:
        full = timed[-1:]
    lower = [record for record in above if full and record.line > full[0].line]
    if lower and all(describes(record, data) for record in lower):
        has_gaps = len(lower[-1].cells) < width or not lower[-1].cells[0]
        if timed or (has_gaps and is_date(data.cells[0])):
            return full[0]
    size = len(above[-1].cells) if above else 0
    is_title = size < max(min(2, width), width - 1) or (size > width and separator == " ")
    return None if is_title else above[-1]


def _is_uneven_data(above: list[Record], data: Record, separator: str, notes: list[str]) -> bool:
    """Whether the last row above the data is data too, with a remark or without its last values."""
    *higher, record = above
    if is_comment(record) or len(record.cells) < 2 or not record.values():
        return False
    if "d" in kinds(record) and kinds(record).find("d") == kinds(data).find("d"):
        return separator != " " or begins_like(record, data)
    if not begins_like(record, data):
        return False
    if any(
        len(r.cells) >= len(data.cells) and not (r.values() or is_comment(r)) for r in higher[-1:]
    ):
        return True
    if len(record.cells) <= len(data.cells):
        return False
    if separator == " " and all(map(str.isdecimal, filter(is_value, record.cells))):
        notes.append(
            f"Line {record.line}, {quote(' '.join(record.cells))}, was taken for a title. Set "
            "header=false if it is data."
        )
        return False
    return True


def _names_values(first: Record, rest: list[Record]) -> bool:
    """Whether a row with values is a header, as `time,10` and `species,2020` are."""
    if not rest or any(record.cells[0] == first.cells[0] != "" for record in rest):
        return False
    years = all(re.fullmatch(r"\d{4}", cell) or is_word(cell) for cell in first.cells)
    return (years and is_label(first.cells[0]) and is_word(rest[0].cells[0])) or any(
        may_be_time(name) and is_word(name) and is_value(cell)
        for name, cell in zip(first.cells, rest[0].cells, strict=False)
    )


def _numbers_columns(first: Record, rest: list[Record], notes: list[str]) -> bool:
    """Whether a first row is the `0,1,2…` of pandas, or the `1.1,2.1,1.2…` of an array in R."""
    names = first.cells[not is_value(first.cells[0]) :]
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


def _is_data(record: Record, width: int, least: int) -> bool:
    """Whether a row holds values, even if they are missing, and is not a title."""
    if is_comment(record):
        return False
    values = [is_value(cell) or numbers.is_absent(cell) for cell in record.cells]
    if len(values) == width:
        filled = [value for value, cell in zip(values, record.cells, strict=True) if cell]
        return any(filled) and not is_units(record)
    return all(values) or (values == sorted(values) and record.values() >= max(least, 2))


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

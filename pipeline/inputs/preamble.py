"""The rows about a header: facts above it, and units, types and codes below it."""

from collections.abc import Callable
from itertools import pairwise

from pipeline.inputs.cells import Record, is_value, is_word
from pipeline.inputs.dates import is_date
from pipeline.inputs.names import is_label, is_time, may_be_time
from pipeline.inputs.rows import begins_like, is_comment, is_units, kinds


def count_facts(
    top: list[Record], is_header: Callable[[Record], bool] | None, notes: list[str]
) -> int:
    """How many rows lie above the header and end with values, as `Latitude,52.1` does."""
    valued = [i for i, record in enumerate(top) if record.values() and not is_comment(record)]
    sought = [i for i, record in enumerate(top) if is_header and is_header(record)]
    for count, (last, first) in enumerate(pairwise(valued), 1):
        facts, data = [top[i] for i in valued[:count]], top[first]
        shapes = [kinds(r) for r in facts if r.values() > 1 or is_value(r.cells[0])]
        if len({*shapes}) < len(shapes):
            return 0  # They are a table themselves.
        alike = any(_is_like(fact, data) for fact in facts)
        for index in range(last + 1, first):
            names = top[index].cells
            if is_comment(top[index]) or len(names) < max(2, len(data.cells) - 1):
                continue
            if any(names == r.cells for r in top[:last]) or (
                alike and min(sought, default=last) < last
            ):
                return 0
            named = index in sought or is_label(names[0])
            if alike and named:
                notes.append(
                    f"The rows above the header, on line {top[index].line}, were left out. If they "
                    "are data, move the header above them."
                )
            if named or (not alike and (is_value(data.cells[0]) or any(map(may_be_time, names)))):
                return last + 1
    return 0


def _is_like(record: Record, data: Record) -> bool:
    """Whether a row could be one of the same table."""
    if is_value(data.cells[0]):
        return len(record.cells) > 1 and kinds(record)[0] in (kinds(data)[0], ".")
    return begins_like(record, data) and (
        len(record.cells) == len(data.cells) or record.values() > 1
    )


def below_header(records: list[Record]) -> int:
    """How many of the rows below a header belong to it, such as units, types and codes."""
    data = next((record for record in records if record.values() and not is_comment(record)), None)
    count = 0
    for index, record in enumerate(records):
        if (is_units(record) and not index) or (data and describes(record, data)):
            count = index + 1
        elif not is_comment(record):
            break
    return count


def completed(header: Record, others: list[Record], data: Record) -> Record:
    """The header with what its lower rows add, as pandas saves names on two levels."""
    names = header.cells
    for record in others:
        if record.line > header.line and is_date(data.cells[0]):
            if len(record.cells) == 1 and is_time(record.cells[0]):
                names = [record.cells[0], *names[1:]]
            elif len({*names}) < len(names) == len(record.cells):
                pairs = zip(names, record.cells, strict=True)
                names = [f"{a} {b}".strip() if names.count(a) > 1 else a for a, b in pairs]
    return Record(header.line, names)


def describes(record: Record, data: Record) -> bool:
    """Whether a row of words stands over values, and cannot be a named row without any."""
    over = {
        a: b
        for a, b in zip(record.cells, data.cells, strict=False)
        if is_word(a) and b and not is_word(b)
    }
    if not over or record.values() or is_comment(record):
        return False
    named = record.cells[0] and (len(record.cells) == 1 or is_word(data.cells[0]))
    return not named or len(over) > 1 or any(map(is_date, over.values()))

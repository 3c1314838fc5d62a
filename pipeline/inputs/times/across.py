"""A table with a row for each year and a column for each month or quarter."""

import re
from collections.abc import Sequence
from dataclasses import replace

from pipeline.inputs.cells import Record
from pipeline.inputs.dates import MONTHS
from pipeline.inputs.names import Column, plain
from pipeline.inputs.numbers import is_absent
from pipeline.inputs.table import Table
from pipeline.inputs.text import some


def months_down(table: Table, time: Sequence[Column]) -> Table | None:
    """Such a table with a row for each value, from the first to the last; else None."""
    part, across = _across([plain(name).rstrip(".") for name in table.names])
    others = [i for i in range(table.width) if i not in across]
    years = [table.column(time[0])] if across and time else others
    is_year = re.compile(r"(1[5-9]|2[01])\d\d([.,]0+)?").fullmatch
    year = next((i for i in years if across and all(map(is_year, table.texts(i)))), None)
    if year is None or len(time) > 1:
        return None
    rows = [
        Record(row.line, [row.cell(year), str(number), row.cell(column)])
        for row in table.rows
        for column, number in across.items()
    ]
    if not (filled := [i for i, row in enumerate(rows) if not is_absent(row.cell(2))]):
        return None
    if unused := [table.names[i] for i in others if i != year and not table.is_text(i)]:
        table.notes.append(
            f"The {part}s were read as one series, without {some(unused)}. Set columns=[…] to read "
            "one row a year."
        )
    header = Record(table.header.line if table.header else 0, ["year", part, "value"])
    inside = (filled[0] <= i <= filled[-1] for i in range(len(rows)))
    return replace(table, header=header, rows=rows).keeping(inside, f"empty {part}s at either end")


def _across(names: list[str]) -> tuple[str, dict[int, int]]:
    """The part of a year that the columns stand for, and each one's number."""
    months = {i: MONTHS[name] for i, name in enumerate(names) if name in MONTHS}
    if len({*months.values()}) == len(months) > 2:
        return "month", months
    for part, prefix, count in (("month", "(?:m|month ?)?", 12), ("quarter", "q(?:tr)?", 4)):
        matches = (re.fullmatch(rf"{prefix}(\d\d?)", name) for name in names)
        numbers = {i: int(found[1]) for i, found in enumerate(matches) if found}
        if list(numbers.values()) == list(range(1, count + 1)):
            return part, numbers
    return "", {}

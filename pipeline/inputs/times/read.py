"""A time for each row, from one column or from the parts in several."""

import re
from datetime import datetime, time, timedelta

import numpy as np

from pipeline.inputs.dates import MONTHS, Written, assemble, is_clock, written
from pipeline.inputs.table import Table
from pipeline.inputs.text import FormatError, quote
from pipeline.inputs.times import packed, readings
from pipeline.inputs.times.meaning import Spelling, Times, durations, from_column
from pipeline.inputs.times.parts import Roles, is_hhmm

_LETTERS = {"year": "y", "month": "m", "day": "d", "doy": "j", "week": "w", "quarter": "q"}
_MIDNIGHT = datetime(2000, 1, 1)  # The day of a clock that has no date.
_SECONDS = {"day": 86_400, "doy": 86_400, "hour": 3600, "minute": 60, "second": 1}


def read_times(table: Table, roles: Roles, spelling: Spelling) -> Times:
    if "time" in roles:
        times = from_column(table, roles["time"], spelling)
    else:
        times = _joined(table, roles, spelling)
    if "zone" in roles and times.dates:
        return Times.of(times.labels, readings.in_zones(table, roles["zone"], times.dates))
    return times


def _joined(table: Table, roles: Roles, spelling: Spelling) -> Times:
    """From the parts of a time. Without a year or a date, they add up to a duration."""
    parts = {role: column for role, column in roles.items() if role != "zone"}
    labels = [" ".join(map(row.cell, parts.values())) for row in table.rows]
    if "hour" in parts and "minute" not in parts and is_hhmm(table.texts(parts["hour"])):
        parts["clock"] = parts.pop("hour")
    days = _days(table, parts, labels, spelling)
    seconds, clocks = np.zeros(len(labels)), _clocks(table, parts.get("clock"))
    for role in parts.keys() & _SECONDS.keys() - (_LETTERS.keys() if days else set()):
        seconds += _SECONDS[role] * table.numbers([parts[role]])[:, 0]
    seconds += [(clock.replace(tzinfo=None) - _MIDNIGHT).total_seconds() for clock in clocks]
    if not days:
        return durations(table, labels, seconds, spelling.unit)
    try:
        days = [
            day.replace(tzinfo=clock.tzinfo or day.tzinfo) + timedelta(seconds=more)
            for day, clock, more in zip(days, clocks, seconds, strict=True)
        ]
    except OverflowError:
        raise FormatError("time: the hours, minutes or seconds are too many for a date.") from None
    has_clock = seconds.any()
    return Times.of([str(day if has_clock else day.date()) for day in days], days)


def _days(table: Table, parts: Roles, labels: list[str], spelling: Spelling) -> list[datetime]:
    if "date" in parts:
        days = from_column(table, parts["date"], spelling).dates
        if not days or len({day.time() for day in days}) > 1:
            raise FormatError(
                f"time: {table.title(parts['date'])} must hold dates with no time of day, to be "
                "joined. Set dates=… if they are written as numbers, or set time=COLUMN."
            )
        return [datetime.combine(day, time(), day.tzinfo) for day in days]
    if "year" not in parts:
        return []
    letters = _LETTERS | ({} if "month" in parts else {"day": "j"})
    columns = {letters[role]: column for role, column in parts.items() if role in letters}
    dates = [
        Written(
            row.line, label, {k: _whole_part(row.line, row.cell(i)) for k, i in columns.items()}
        )
        for row, label in zip(table.rows, labels, strict=True)
    ]
    return readings.choose(dates, None, spelling.century, table.notes)


def _clocks(table: Table, column: int | None) -> list[datetime]:
    """Each row's time of day, on the day that begins at `_MIDNIGHT`."""
    if column is None:
        return [_MIDNIGHT] * len(table.rows)
    cells = [(row.line, row.cell(column)) for row in table.rows]
    if all(text.isdecimal() for _, text in cells):
        return assemble(packed.unpack(cells, "hhmm"), "ymd")
    for line, text in (cell for cell in cells if not is_clock(cell[1])):
        raise FormatError(f"{quote(text)} is not a time of day. Write it as 14:30.", line)
    return assemble([written(*cell) for cell in cells], "ymd")


def _whole_part(line: int, text: str) -> str:
    """`3` for `3.0`, `Mar`, `Q3` or `W03`."""
    if month := MONTHS.get(text.lower().rstrip(".")):
        return str(month)
    if not (found := re.fullmatch(r"[QWM]?(\d{1,4})([.,]0*)?", text)):
        raise FormatError(f"{quote(text)} is not a whole number, as a part of a date is.", line)
    return found[1]

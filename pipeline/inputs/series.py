"""A time series, from a table with a column of times and columns of values."""

import re
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Unpack, get_args

import numpy as np
from numpy.typing import NDArray

from pipeline.errors import InputError
from pipeline.inputs.dates import Unit
from pipeline.inputs.gaps import without_marked
from pipeline.inputs.header import naming
from pipeline.inputs.measured import (
    Measuring,
    columns_of_numbers,
    measured,
    ranges,
    reading_of,
    without_codes,
)
from pipeline.inputs.names import Column, plain
from pipeline.inputs.numbers import is_absent, is_number
from pipeline.inputs.rows import commonest
from pipeline.inputs.table import Array, Table, read_table
from pipeline.inputs.text import FormatError, quote
from pipeline.inputs.times.across import months_down
from pipeline.inputs.times.columns import time_columns
from pipeline.inputs.times.meaning import Spelling, Times
from pipeline.inputs.times.parts import Roles
from pipeline.inputs.times.read import read_times
from pipeline.inputs.times.repeats import settle_repeats

Bound = str | float | None


@dataclass(frozen=True, eq=False)
class Series:
    """Rows in the order of time.

    Attributes:
        times: (rows,), rising, and equal only for replicates. Numbers are as written; dates are
            counted as `dates.count` says.
        values: (rows, columns), NaN where missing.
        columns: The names of the columns of `values`.
        labels: Each row's time as it was written.
        places: Each row's place for a message, such as `rates.csv, line 12`.
        clock: How the times were counted, in words.
        notes: What the reader did that the user may not expect.
        summary: How the table was read, in words.
    """

    times: Array
    values: Array
    columns: tuple[str, ...]
    labels: tuple[str, ...]
    places: tuple[str, ...]
    clock: str
    notes: tuple[str, ...]
    summary: dict[str, str]


def read_series(
    source: object,
    time: Column | Sequence[Column] | None = None,
    columns: Sequence[Column] | None = None,
    *,
    unit: Unit | None = None,
    dates: str | None = None,
    century: int | None = None,
    since: Bound = None,
    until: Bound = None,
    every: int = 1,
    replicates: bool | None = None,
    noisy: bool = False,
    **keys: Unpack[Measuring],
) -> Series:
    """Read a file, a data frame or a mapping of columns.

    Args:
        time: The column of times, or those of its parts; by default the first that looks like one.
        columns: The columns of values; by default all the other columns of numbers.
        unit: What dates are counted in; years by default.
        dates, century: How the times are written; see `Spelling`.
        since, until: The first and last time to keep. `1998` and `1998-12` span all their days.
        every: Keep the first of these times, and then every so many.
        replicates: Whether rows may share a time. By default they may if the values are `noisy`.
    """
    if unit not in (None, *get_args(Unit)):
        raise InputError(f"unit must be one of {', '.join(get_args(Unit))}, not {unit!r}.")
    spelling = Spelling(dates, century, unit)
    parts = [time] if isinstance(time, str | int) else list(time or ())
    by_columns, by_time = naming(*columns or ()), naming(*parts)
    worded = any(not str(column).isdecimal() for column in columns or ())
    is_header = by_columns if worded else lambda row: by_columns(row) or by_time(row)
    table = read_table(source, is_header, **reading_of(keys))
    with table.blame():
        table.require_fit()
        table = table.where(keys.get("where"))
        if not table.rows:
            raise FormatError("a series needs at least two rows, but has none.")
        if not columns and (long := months_down(table, parts)):
            table, time, columns = long, long.names[:2], long.names[2:]
        chosen = list(map(table.column, columns or ()))
        roles = time_columns(table, time, chosen)
        table = without_codes(table, keys, roles.values())
        others = (i for i in range(table.width) if i not in roles.values())
        if not (chosen := chosen or columns_of_numbers(table, others)):
            raise FormatError(
                " ".join(["there is no column of values beside the times.", *table.notes])
            )
        table = _timed(table, roles, chosen)
        times = read_times(table, roles, spelling)

        inside = _within(table, roles, times, since, until)
        table, times = table.keeping(inside, "by since and until"), times.at(np.flatnonzero(inside))
        if (count := len(table.rows)) < 2:
            among = " between since and until" * (not inside.all())
            raise FormatError(f"a series needs at least two rows, but has {count}{among}.")
        table, times = _in_order(table, times)
        table = without_marked(table, chosen, keys.get("where") or {})
        table, times = settle_repeats(table, times, [*roles.values()], chosen, replicates, noisy)
        taken = np.unique(times.numbers, return_inverse=True)[1] % every == 0
        table, times = table.keeping(taken, "by every"), times.at(np.flatnonzero(taken))
        values = measured(table, chosen, keys)
    counted, clock = times.counted(unit)
    names, places = tuple(table.names[i] for i in chosen), tuple(map(table.place, table.rows))
    summary = {
        "time from": " + ".join(map(table.title, roles.values())),
        "span": f"{times.labels[0]} to {times.labels[-1]}, {clock}",
        "usual step": _usual_step(counted, times, clock),
        "rows": table.account(),
    }
    notes, summary = tuple(table.notes), summary | ranges(names, values)
    return Series(counted, values, names, tuple(times.labels), places, clock, notes, summary)


def _timed(table: Table, roles: Roles, columns: list[int]) -> Table:
    """Without the rows that have neither a time nor a value."""
    parts = [column for role, column in roles.items() if role != "zone"]
    timed = [not any(is_absent(row.cell(i)) for i in parts) for row in table.rows]
    for row, has_time in zip(table.rows, timed, strict=True):
        if not has_time and not all(is_absent(row.cell(i)) for i in columns):
            raise FormatError("this row has a value but no time. Mend it or remove it.", row.line)
    if not any(timed):
        raise FormatError("a series needs at least two rows, but has 0.")
    return table.keeping(timed, "with no time or value")


def _within(
    table: Table, roles: Roles, times: Times, since: Bound, until: Bound
) -> NDArray[np.bool_]:
    """Which rows lie between the bounds."""
    keep, days = np.ones(len(table.rows), bool), times.dates
    for key, bound, inside in (("since", since, np.greater_equal), ("until", until, np.less_equal)):
        if bound is None:
            continue
        text = str(bound).removesuffix(".0").replace("T", " ")
        if days and re.fullmatch(r"\d{4}(-\d\d(-\d\d( [\d:.]+)?)?)?", text):
            keep &= inside(np.array([day.isoformat(" ")[: len(text)] for day in days]), text)
        elif not days and re.fullmatch(r"-?[\d.]+(e[-+]?\d+)?", text) and is_number(text):
            whole = key == "until" and _spans_year(table, roles, times.numbers, text)
            keep &= inside(np.floor(times.numbers) if whole else times.numbers, float(text))
        else:
            like = (
                "a date such as 1998, 1998-12 or 1998-12-31" if days else "a number, like the times"
            )
            raise InputError(f"{key} must be {like}, not {bound!r}.")
    return keep


def _spans_year(table: Table, roles: Roles, times: Array, until: str) -> bool:
    """Whether `until` is a whole year of a column of decimal years. If it may be, that is noted."""
    if not re.fullmatch(r"1[5-9]\d\d|2[01]\d\d", until):
        return False
    if re.search(r"\b(year|yr|date)\b", plain(table.names[next(iter(roles.values()))])):
        return True
    if times.min() > 1500 and ((times > int(until)) & (times < int(until) + 1)).any():
        table.notes.append(
            f"The series stops at {until}.0, so if its times are years, the rest of {until} is "
            f"left out. Set until={until}.999 to keep it."
        )
    return False


def _in_order(table: Table, times: Times) -> tuple[Table, Times]:
    steps, order = np.diff(times.numbers), np.argsort(times.numbers, kind="stable")
    if (steps < 0).any() and (steps > 0).any():
        at = int(np.argmax(steps < 0)) + 1
        table.notes.append(
            f"{table.place(table.rows[at])}: {quote(times.labels[at])} is earlier than the row "
            "above. The rows were put in the order of time."
        )
    return replace(table, rows=[table.rows[i] for i in order]), times.at(order)


def _usual_step(counted: Array, times: Times, clock: str) -> str:
    """The commonest step between times, or the median if none repeats; and the extremes."""
    steps = [float(f"{step:.5g}") for step in np.diff(np.unique(counted))]
    if not steps:
        return "none"
    usual = commonest(steps) if len({*steps}) < len(steps) else statistics.median_low(steps)
    text = f"{usual:g}"
    if times.dates and "years" in clock:
        size, unit = (12, "months") if "months" in clock else (365.25, "days")
        size, unit = (365.25 * 24, "hours") if usual * 366 < 1 else (size, unit)
        text += f" ({usual * size:.4g} in {unit})"
    return text + f", from {min(steps):g} to {max(steps):g}" * (min(steps) < max(steps))

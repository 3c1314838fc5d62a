"""A time series, from a table with a column of times and columns of values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Literal, Unpack, get_args

import numpy as np

from pipeline.errors import InputError
from pipeline.inputs import dates as calendar
from pipeline.inputs.dates import Order, Unit
from pipeline.inputs.measured import Measuring, measured, reading_of
from pipeline.inputs.numbers import is_absent, is_number
from pipeline.inputs.table import Array, Column, Table, naming, read_table
from pipeline.inputs.text import FormatError, fold, quote

Dates = Order | Literal["serial", "numbers"]
Bound = str | float | None
_TIMES = re.compile(
    r"(?i)t|(time|timestamp|date|year|month|week|day|hour|minute|second)s?([\W_].*)?"
)


@dataclass(frozen=True, eq=False)
class Series:
    """Rows in the order of time.

    Attributes:
        times: (rows,), rising. Numbers are as written; dates are counted as `dates.count` says.
        values: (rows, columns), NaN where missing.
        columns: The names of the columns of `values`.
        labels: Each row's time as it was written.
        places: Each row's place for a message, such as `rates.csv, line 12`.
        clock: How the times were counted, in words.
        notes: What the reader did that the user may not expect.
    """

    times: Array
    values: Array
    columns: tuple[str, ...]
    labels: tuple[str, ...]
    places: tuple[str, ...]
    clock: str
    notes: tuple[str, ...]


def read_series(
    source: object,
    time: Column | None = None,
    columns: Sequence[Column] | None = None,
    *,
    unit: Unit | None = None,
    dates: Dates | None = None,
    since: Bound = None,
    until: Bound = None,
    every: int = 1,
    **keys: Unpack[Measuring],
) -> Series:
    """Read a file, a data frame or a mapping of columns.

    Args:
        time: The column of times; by default the first that looks like one.
        columns: The columns of values; by default all the other columns of numbers.
        unit: What dates are counted in; years by default.
        dates: The order of day, month and year; `serial` for a spreadsheet's day numbers, or
            `numbers` for times that only look like dates.
        since, until: The first and last time to keep. `1998` and `1998-12` span all their days.
        every: Keep the first of these rows, and then every so many.
    """
    if unit not in (None, *get_args(Unit)):
        raise InputError(f"unit must be one of {', '.join(get_args(Unit))}, not {unit!r}.")
    if dates not in (None, *get_args(Order), "serial", "numbers"):
        raise InputError(f"dates must be dmy, mdy, ymd, serial or numbers, not {dates!r}.")
    table = read_table(source, naming(*columns) if columns else naming(time), **reading_of(keys))
    with table.blame():
        table.require_fit()
        table = table.where(keys.get("where"))
        if not table.rows:
            raise FormatError("a series needs at least two rows, but has none.")
        at = _time_column(table, time)
        columns = columns or [
            name for i, name in enumerate(table.names) if i != at and name and not table.is_text(i)
        ]
        if not columns:
            raise FormatError("there is no column of values beside the times.")
        table = _timed(table, at, list(map(table.column, columns)))
        days = _days(table, at, dates)
        times = calendar.count(days, "seconds")[0] if days else table.numbers([at], "a time")[:, 0]

        kept = _within(days, times, since, until)
        if len(kept) < 2:
            among = " between since and until" * (len(kept) < len(times))
            raise FormatError(f"a series needs at least two rows, but has {len(kept)}{among}.")
        kept = _in_order(table, at, times, kept)[::every]
        table = replace(table, rows=[table.rows[i] for i in kept])
        times, clock = times[kept], "times as written"
        if days:
            times, monthly = calendar.count([days[i] for i in kept], unit or "years")
            clock = f"dates counted in {unit or 'years'}" + ", by whole months" * monthly
        values = measured(table, columns, keys)
        names = tuple(table.names[table.column(column)] for column in columns)
    places = tuple(map(table.place, table.rows))
    return Series(times, values, names, tuple(table.texts(at)), places, clock, tuple(table.notes))


def _time_column(table: Table, time: Column | None) -> int:
    """The named column; or a nameless first one of dates, which is how R and pandas save them."""
    try:
        return _likeliest_times(table) if time is None else table.column(time)
    except FormatError:
        if table.names[0] or not calendar.is_date(table.rows[0].cell(0)):
            raise
        return 0


def _likeliest_times(table: Table) -> int:
    """The first column that is named like times or holds dates, or else the very first."""
    for i, name in enumerate(table.names):
        cell = table.rows[0].cell(i)
        if _TIMES.fullmatch(name) or (calendar.is_date(cell) and not is_number(cell)):
            if i:
                table.notes.append(
                    f"{table.place(table.rows[0])}: the times were taken from {quote(name)}. "
                    "Set time=… to choose another column."
                )
            return i
    return 0


def _timed(table: Table, at: int, columns: list[int]) -> Table:
    """Without the rows that have neither a time nor a value."""
    for row in table.rows:
        if is_absent(row.cell(at)) and not all(is_absent(row.cell(i)) for i in columns):
            raise FormatError("this row has a value but no time. Mend it or remove it.", row.line)
    return replace(table, rows=[row for row in table.rows if not is_absent(row.cell(at))])


def _days(table: Table, at: int, dates: Dates | None) -> list[datetime]:
    """The times as dates; none if they are numbers."""
    texts, name = table.texts(at), fold(table.names[at])
    lines = [row.line for row in table.rows]
    if dates == "numbers" or not texts:
        return []
    dated = dates == "ymd" or any(word in name for word in ("date", "datum", "month"))
    compact = r"(1[6-9]\d\d|20\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])" + "?" * dated
    if all(re.fullmatch(compact, text) for text in texts):
        if not dates:
            table.notes.append(
                f"Times such as {texts[0]} were read as dates. Set dates=numbers if they are not."
            )
        texts = [f"{text[:4]}-{text[4:6]}-{text[6:] or 1}" for text in texts]
    elif 2 * sum(map(is_number, texts)) >= len(texts):
        numbers = table.numbers([at], "a time")[:, 0]
        if dates == "serial" and np.all((numbers >= 0) & (numbers < 1e6)):
            return list(map(calendar.from_serial, numbers))
        if dates == "serial":
            raise FormatError("dates is serial, but these are not a spreadsheet's day numbers.")
        if dated and np.all((numbers > 5000) & (numbers < 80_000)):
            raise FormatError(
                f"{quote(texts[0])} may be a spreadsheet's number for "
                f"{calendar.from_serial(numbers[0]).date()}. Set dates=serial if it is, or "
                "dates=numbers if not.",
                lines[0],
            )
        return []
    order = None if dates == "serial" else dates
    return calendar.read_dates(list(zip(lines, texts, strict=True)), order)


def _within(days: list[datetime], times: Array, since: Bound, until: Bound) -> list[int]:
    """The rows between the bounds."""
    keep = np.ones(len(times), bool)
    for key, bound, inside in (("since", since, np.greater_equal), ("until", until, np.less_equal)):
        if bound is None:
            continue
        text = str(bound).removesuffix(".0").replace("T", " ")
        if days and re.fullmatch(r"\d{4}(-\d\d(-\d\d( [\d:.]+)?)?)?", text):
            keep &= inside(np.array([day.isoformat(" ")[: len(text)] for day in days]), text)
        elif not days and re.fullmatch(r"-?[\d.]+(e[-+]?\d+)?", text) and is_number(text):
            keep &= inside(times, float(text))
        else:
            like = (
                "a date such as 1998, 1998-12 or 1998-12-31" if days else "a number, like the times"
            )
            raise InputError(f"{key} must be {like}, not {bound!r}.")
    return np.flatnonzero(keep).tolist()


def _in_order(table: Table, at: int, times: Array, rows: list[int]) -> list[int]:
    """The rows by time, of which none may repeat."""
    order = np.asarray(rows)[np.argsort(times[rows], kind="stable")]
    for index in np.flatnonzero(np.diff(times[order]) == 0):
        first, again = (table.rows[i] for i in order[index : index + 2])
        raise FormatError(
            f"the time {quote(again.cell(at))} repeats that of {table.place(first)}. Remove one "
            "row, or set where={COLUMN: VALUE} if the table holds several series.",
            again.line,
        )
    if (back := np.diff(times[rows]) < 0).any() and not back.all():
        row = table.rows[rows[int(back.argmax()) + 1]]
        table.notes.append(
            f"{table.place(row)}: {quote(row.cell(at))} is earlier than the row above. The rows "
            "were put in the order of time."
        )
    return order.tolist()

"""What a column of times holds: numbers, dates or durations."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import NamedTuple, cast, get_args

import numpy as np

from pipeline.errors import InputError
from pipeline.inputs import dates as calendar
from pipeline.inputs.dates import SECONDS, Order, Unit, Written
from pipeline.inputs.names import may_be_time
from pipeline.inputs.numbers import is_number
from pipeline.inputs.table import Array, Table
from pipeline.inputs.text import FormatError, fold, quote
from pipeline.inputs.times import packed, readings

_DURATION = re.compile(r"(-?\d+ days?,? ?)?(\+?\d+:\d\d:\d\d(\.\d+)?)?")


@dataclass(frozen=True)
class Spelling:
    """The keys that say how times are written.

    Attributes:
        dates: The order of day, month and year; `serial` for a spreadsheet's day numbers; `unix`
            for seconds since 1970; `numbers` for times that only look like dates; or a pattern.
        century: That of the earliest two-digit year.
        unit: What dates are counted in. To give it is to say that there are dates.
    """

    dates: str | None = None
    century: int | None = None
    unit: Unit | None = None

    def __post_init__(self) -> None:
        if self.dates not in (None, "serial", "unix", "numbers") and not (
            self.order or self.pattern
        ):
            raise InputError(
                "dates must be dmy, mdy, ymd, serial, unix, numbers or a pattern such as yyyyddd, "
                f"not {self.dates!r}."
            )

    @property
    def order(self) -> Order | None:
        return cast(Order, self.dates) if self.dates in get_args(Order) else None

    @property
    def pattern(self) -> str | None:
        return self.dates if self.dates and packed.expression(self.dates) else None


class Times(NamedTuple):
    """A time for each row."""

    labels: list[str]
    numbers: Array  # As written; for dates in seconds; for durations in `unit`.
    dates: list[datetime]  # None of them, if the times are numbers or durations.
    unit: Unit | None = None

    @classmethod
    def of(cls, labels: list[str], dates: list[datetime]) -> "Times":
        return cls(labels, calendar.count(dates, "seconds")[0], dates)

    def at(self, rows: Iterable[int]) -> "Times":
        rows = list(rows)
        dates = self.dates and [self.dates[i] for i in rows]
        return Times([self.labels[i] for i in rows], self.numbers[rows], dates, self.unit)

    def counted(self, unit: Unit | None) -> tuple[Array, str]:
        """The times as the model has them, and how they were counted."""
        if not self.dates:
            return self.numbers, f"durations in {self.unit}" if self.unit else "times as written"
        times, monthly = calendar.count(self.dates, unit or "years")
        return times, f"dates counted in {unit or 'years'}" + ", by whole months" * monthly


def from_column(table: Table, at: int, spelling: Spelling) -> Times:
    texts, key = table.texts(at), spelling.dates
    if key == "numbers":
        return Times(texts, table.numbers([at], "a time")[:, 0], [])
    are_numbers = 2 * sum(map(is_number, texts)) >= len(texts)
    if are_numbers and key in ("serial", "unix"):
        return Times.of(texts, _from_numbers(table.numbers([at], "a time")[:, 0], key))
    if all(map(_DURATION.fullmatch, texts)) and any(map(_is_beyond_a_clock, texts)):
        return durations(table, texts, _seconds(texts), spelling.unit)
    if column := _spelled(table, at, spelling, are_numbers):
        return Times.of(
            texts, readings.choose(column, spelling.order, spelling.century, table.notes)
        )
    return Times(texts, table.numbers([at], "a time")[:, 0], [])


def _spelled(table: Table, at: int, spelling: Spelling, are_numbers: bool) -> list[Written]:
    """The parts of each date; none if the times are numbers. What they may be instead is noted."""
    cells, name = [(row.line, row.cell(at)) for row in table.rows], fold(table.names[at])
    if spelling.pattern:
        return packed.unpack(cells, spelling.pattern)
    dated = bool(spelling.order) or any(word in name for word in ("date", "datum", "month"))
    pattern, first = packed.likeliest(cells, name, dated, spelling.order), cells[0][1]
    if not are_numbers and (pattern is None or (spelling.order and calendar.is_date(first))):
        return [calendar.written(line, text) for line, text in cells]
    if pattern is None:
        _doubt_numbers(table, at, dated and spelling.order in (None, "ymd"), spelling.unit)
        return []
    fits = pattern in packed.LIKELY or (dated and "y" in pattern) or first[0] == "0"
    expected = spelling.order or (spelling.unit and (dated or may_be_time(name)))
    read = f"Times such as {first} were read as"
    if not (pattern in packed.SURE or (dated and pattern == "yyyymm") or (expected and fits)):
        table.notes.append(
            f"{read} numbers, but may be {packed.meaning(pattern)}. Set dates={pattern} if they "
            "are, or dates=numbers if not."
        )
        return []
    if not spelling.dates and (are_numbers or calendar.is_date(first)):
        other = "dates=numbers if they are not" if are_numbers else "dates=ymd if they are months"
        table.notes.append(
            f"{read} {packed.meaning(pattern)}. Set {other}, or dates={pattern} if that is right."
        )
    return packed.unpack(cells, pattern)


def _doubt_numbers(table: Table, at: int, dated: bool, unit: Unit | None) -> None:
    numbers, first = table.numbers([at], "a time")[:, 0], table.rows[0]
    key = "serial" if np.all((numbers > 5000) & (numbers < 80_000)) else ""
    if dated and key:
        raise FormatError(
            f"{quote(first.cell(at))} may be a spreadsheet's number for "
            f"{calendar.from_serial(numbers[0]).date()}. Set dates=serial if it is, or "
            "dates=numbers if not.",
            first.line,
        )
    if np.all((numbers > 1e8) & (numbers < 4e12)):
        key = "unix"
    if unit or (dated and key):
        offer = key and f", or dates={key} for {_from_numbers(numbers[:1], key)[0].date()}"
        table.notes.append(
            f"Times such as {first.cell(at)} were read as numbers"
            + ", on which unit has no effect" * bool(unit)
            + f". Set dates=numbers if that is right{offer}."
        )


def _from_numbers(numbers: Array, key: str) -> list[datetime]:
    """From a spreadsheet's day numbers, or from seconds or milliseconds since 1970."""
    if key == "serial":
        if not np.all((numbers >= 0) & (numbers < 1e6)):
            raise FormatError("dates is serial, but these are not a spreadsheet's day numbers.")
        return list(map(calendar.from_serial, numbers))
    seconds = numbers / (1000 if abs(numbers).max() > 1e10 else 1)
    if abs(seconds).max() > 1e10:
        raise FormatError("dates is unix, but these are not seconds or milliseconds since 1970.")
    return [datetime.fromtimestamp(0, UTC) + timedelta(seconds=each) for each in seconds]


def _is_beyond_a_clock(text: str) -> bool:
    return "day" in text or float(text.partition(":")[0]) > 24


def _seconds(durations: list[str]) -> Array:
    from pandas import to_timedelta

    try:
        return to_timedelta(durations).total_seconds().to_numpy()
    except (ValueError, OverflowError):
        raise FormatError("the durations are too long. Write them as numbers.") from None


def durations(table: Table, labels: list[str], seconds: Array, unit: Unit | None) -> Times:
    if not unit:
        table.notes.append("The times are durations, counted in days. Set unit=… to choose.")
    return Times(labels, seconds / SECONDS[unit or "days"], [], unit or "days")

"""Dates in their usual spellings, and the time between them."""

import calendar
import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipeline.inputs.text import FormatError, quote

Order = Literal["dmy", "mdy", "ymd"]
Unit = Literal["years", "months", "weeks", "days", "hours", "minutes", "seconds"]

SECONDS = {"years": 31_557_600, "months": 2_629_800, "weeks": 604_800, "days": 86_400}
SECONDS |= {"hours": 3600, "minutes": 60, "seconds": 1}
_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:n]: i + 1 for i, name in enumerate(_NAMES.split()) for n in (3, 4, None)}
_CLOCK = re.compile(r"(?:^|(?<=\d)T|,? )(\d\d?:\d\d.{0,30})$")
_SPELLINGS = [  # a and b are a day and a month in either order
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(?P<y>\d{4})(?P<s>[-/.])(?P<m>\d\d?)(?P=s)(?P<d>\d\d?)",
        r"(?P<y>\d{4})年(?P<m>\d\d?)月(?:(?P<d>\d\d?)日)?",
        r"(?P<y>\d{4})(?:[-/]|-?M)(?P<m>\d\d?)",
        r"(?P<m>\d\d?)[-/](?P<y>\d{4})",
        r"(?P<a>\d\d?)(?P<s>[-/.]) ?(?P<b>\d\d?)(?P=s) ?(?P<y>\d\d|\d{4})",
        r"(?P<y>\d{4})[-: ]?Q(?P<q>[1-4])",
        r"Q(?P<q>[1-4])[-/ ]?(?P<y>\d{4})",
        r"(?:(?P<d>\d\d?)(?:st|nd|rd|th)?[-/. ]*)?(?P<n>[a-z]{3,9})[-/., ]*(?P<y>\d\d|\d{4})",
        r"(?P<n>[a-z]{3,9})[-/. ]+(?P<d>\d\d?)(?:st|nd|rd|th)?[-/, ]+(?P<y>\d\d|\d{4})",
        r"(?P<y>\d{4})[-/ ](?P<n>[a-z]{3,9})(?:[-/ ](?P<d>\d\d?))?",
    )
]
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* ", re.IGNORECASE)


class _Written(NamedTuple):
    line: int
    text: str
    parts: dict[str, str]


def is_date(text: str) -> bool:
    """Whether this is spelled like a date or a time of day."""
    return _parts(text) is not None


def read_dates(cells: Sequence[tuple[int, str]], order: Order | None) -> list[datetime]:
    """The dates in (line, text) cells. One order of day and month must suit the whole column."""
    column = []
    for line, text in cells:
        if (parts := _parts(text)) is None:
            raise FormatError(f"{quote(text)} is not a date. Write it as 2024-01-31.", line)
        column.append(_Written(line, text, parts))
    readings, faults = {}, []
    for each in [order] if order else _orders(column):
        try:
            readings[each] = _read(column, each)
        except FormatError as fault:
            faults.append(fault)
    if not readings:
        raise max(faults, key=lambda fault: fault.line or 0)
    for written, *dates in zip(column, *readings.values(), strict=True):
        if len(set(dates)) > 1:
            choice = " or ".join(
                f"dates={key} for {day.date()}" for key, day in zip(readings, dates, strict=True)
            )
            raise FormatError(
                f"the order of day and month in {quote(written.text)} is ambiguous. Set {choice}.",
                written.line,
            )
    return readings.popitem()[1]


def from_serial(days: float) -> datetime:
    """The date that a spreadsheet keeps as a number."""
    return datetime(1899, 12, 30) + timedelta(seconds=round(days * 86_400))


def count(dates: Sequence[datetime], unit: Unit) -> tuple[NDArray[np.float64], bool]:
    """Dates as times, and whether they were counted in whole months, each 1/12 of a year.

    Years are the calendar's, so that 1 July 1963 is 1963.5. Other units count from the first date.
    """
    first = min(dates, key=_seconds)
    monthly = (
        unit in ("years", "months")
        and len({day.time() for day in dates}) == 1
        and (len({day.day for day in dates}) == 1 or all(map(_ends_month, dates)))
    )
    if monthly:
        months = np.array([12 * day.year + day.month - 1.0 for day in dates])
        if unit == "months":
            return months - months.min(), True
        into = 1 if all(map(_ends_month, dates)) else (first.day - 1) / 31
        return (months + into) / 12, True
    times = (np.array([_seconds(day) for day in dates]) - _seconds(first)) / SECONDS[unit]
    if unit == "years":
        new_year = datetime(first.year, 1, 1, tzinfo=first.tzinfo)
        times += first.year + (first - new_year).total_seconds() / SECONDS[unit]
    return times, False


def _seconds(day: datetime) -> float:
    return (day if day.tzinfo else day.replace(tzinfo=UTC)).timestamp()


def _ends_month(day: datetime) -> bool:
    return day.day == calendar.monthrange(day.year, day.month)[1]


def _parts(text: str) -> dict[str, str] | None:
    if len(text) > 70:
        return None
    day, clock, *_ = [*_CLOCK.split(_WEEKDAY.sub("", " ".join(text.split()))), ""]
    if clock and not day:
        return {"y": "2000", "m": "1", "clock": clock}
    for spelling in _SPELLINGS:
        if found := spelling.fullmatch(day):
            parts = {key: value for key, value in found.groupdict().items() if value}
            return parts | {"clock": clock} if parts.get("n", "may").lower() in _MONTHS else None
    return None


def _orders(column: list[_Written]) -> list[Order]:
    """The orders in use for such dates: `31.01.2024` is never American, `24-01-31` may be ISO."""
    parts = next((written.parts for written in column if "a" in written.parts), None)
    if parts is None or parts["s"] == ".":
        return ["dmy"]
    return ["dmy", "mdy", "ymd"] if parts["s"] == "-" and len(parts["y"]) == 2 else ["dmy", "mdy"]


def _read(column: list[_Written], order: Order) -> list[datetime]:
    fields = [
        parts | dict(zip(order, (parts["a"], parts["b"], parts["y"]), strict=True))
        if "a" in parts
        else parts
        for _, _, parts in column
    ]
    years = np.array([int(parts["y"]) for parts in fields])
    if (short := years < 100).any():  # Neighbours are in one century, and none is after 2068.
        running = np.unwrap(years[short], period=100)
        years[short] = running + (2068 - running.max()) // 100 * 100
    dates = []
    for written, parts, year in zip(column, fields, years.tolist(), strict=True):
        month = parts.get("m") or _MONTHS.get(parts.get("n", "").lower()) or 3 * int(parts["q"]) - 2
        try:
            day = date(year, int(month), int(parts.get("d", 1)))
            dates.append(datetime.combine(day, _clock(parts["clock"] or "00:00")))
        except (ValueError, OverflowError):
            how = f" in the order {order}, which the rows above suit" * ("a" in parts)
            raise FormatError(f"{quote(written.text)} is no date{how}.", written.line) from None
    return dates


@lru_cache(maxsize=4096)
def _clock(text: str) -> time:
    """`14:30`, `2:30:05 PM`, `14:30Z` or `14:30+01:00`. A zone's name other than UTC is refused."""
    found = re.fullmatch(r"(\d+)(:[\d:.,]+) ?([AP]M)? ?(.*)", text.upper())
    hour, rest, half, zone = found.groups() if found else ("", "", "", "")
    hours = int(hour) % 12 + 12 * (half == "PM") if half else int(hour)
    return time.fromisoformat(f"{hours:02}{rest}{'Z' if zone in ('UTC', 'GMT') else zone}")

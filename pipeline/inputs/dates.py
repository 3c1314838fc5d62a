"""Dates in their usual spellings, and the time between them."""

import calendar
import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta, timezone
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
MONTHS = {name[:n]: i + 1 for i, name in enumerate(_NAMES.split()) for n in (3, 4, None)}
_HOURS_EAST = {  # Of names with several meanings, as CST, only the change in summer matters.
    **{"UTC": 0, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2},
    **{"EET": 2, "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "HST": -10},
    **{"AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6},
    **{"PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8},
}
_CLOCK = re.compile(r"(?:^|(?<=\d)[T_]|,? |(?<=[A-Za-z]\d{4}):)(\d\d?:\d\d.{0,30})$")
_SPELLINGS = [  # a and b are a day and a month in either order
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(?P<y>\d{4})(?P<s>[-/.])(?P<m>\d\d?)(?P=s)(?P<d>\d\d?)",
        r"(?P<y>\d{4})年(?P<m>\d\d?)月(?:(?P<d>\d\d?)日)?",
        r"(?P<y>\d{4})(?:[-/]|-?M)(?P<m>\d\d?)",
        r"(?P<m>\d\d?)[-/](?P<y>\d{4})",
        r"(?P<a>\d\d?)(?P<s>[-/.]) ?(?P<b>\d\d?)(?P=s) ?(?P<y>\d\d|\d{4})",
        r"(?P<y>\d{4})[-: ]?Q(?P<q>[1-4])",
        r"(?P<y>\d{4})[- ]?W(?P<w>\d\d?)(?:-?(?P<u>[1-7]))?",
        r"(?P<y>\d{4})-(?P<m>\d\d)-(?P<d>\d\d)/\d{4}-\d\d-\d\d",  # A period counts from its start.
        r"Q(?P<q>[1-4])[-/ ]?(?P<y>\d{4})",
        r"(?:(?P<d>\d\d?)(?:st|nd|rd|th)?[-/. ]*)?(?P<n>[a-z]{3,9})[-/., ]*(?P<y>\d\d|\d{4})",
        r"(?P<n>[a-z]{3,9})[-/. ]+(?P<d>\d\d?)(?:st|nd|rd|th)?[-/, ]+(?P<y>\d\d|\d{4})",
        r"(?P<y>\d{4})[-/ ](?P<n>[a-z]{3,9})(?:[-/ ](?P<d>\d\d?))?",
    )
]
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* ", re.IGNORECASE)


class Written(NamedTuple):
    """A date in its parts.

    They are the year y, the month m or its name n, the day d, the quarter q, the ISO week w and its
    day u, the day of the year j, and the clock. A clock alone has `undated` too.
    """

    line: int
    text: str
    parts: dict[str, str]


def is_date(text: str) -> bool:
    """Whether this is spelled like a date or a time of day."""
    return _parts(text) is not None


def is_clock(text: str) -> bool:
    """Whether this is a time of day alone."""
    return "undated" in (_parts(text) or ())


def written(line: int, text: str) -> Written:
    if (parts := _parts(text) or _rarer_parts(text)) is None:
        raise FormatError(
            f"{quote(text)} is not a date. Write it as 2024-01-31, or set time=COLUMN or "
            "header=LINE if the wrong cells were taken.",
            line,
        )
    return Written(line, text, parts)


def assemble(column: Sequence[Written], order: Order, century: int | None = None) -> list[datetime]:
    """The dates. Two-digit years run on from row to row: from `century`, or to 2068 at most."""
    fields = [
        parts | dict(zip(order, (parts["a"], parts["b"], parts["y"]), strict=True))
        if "a" in parts
        else parts
        for _, _, parts in column
    ]
    years = np.array([int(parts["y"]) for parts in fields])
    if (short := years < 100).any():
        running = np.unwrap(years[short], period=100)
        shift = (
            century - running.min() // 100 * 100 if century else (2068 - running.max()) // 100 * 100
        )
        years[short] = running + shift
    dates = []
    for each, parts, year in zip(column, fields, years.tolist(), strict=True):
        try:
            clock, days = _clock(parts.get("clock") or "00:00")
            dates.append(datetime.combine(_day(year, parts), clock) + timedelta(days))
        except (ValueError, OverflowError):
            how = f" in the order {order}, which the rows above suit" * ("a" in parts)
            raise FormatError(f"{quote(each.text)} is no date{how}.", each.line) from None
    return dates


def zone(text: str) -> timezone | None:
    """The zone that is written as `EST`, `UTC+1`, `-5` or `+01:00`, if it is known."""
    if text.upper() in _HOURS_EAST:
        return timezone(timedelta(hours=_HOURS_EAST[text.upper()]))
    found = re.fullmatch(r"(?i)(?:UTC|GMT)? ?([-+]?)(1[0-4]|0?\d)(?::?([0-5]\d))?", text)
    return found and timezone(
        int(f"{found[1]}1") * timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
    )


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
        return {"y": "2000", "m": "1", "clock": clock, "undated": text}
    for spelling in _SPELLINGS:
        if found := spelling.fullmatch(day):
            parts = {key: value for key, value in found.groupdict().items() if value}
            return parts | {"clock": clock} if parts.get("n", "may").lower() in MONTHS else None
    return None


def _rarer_parts(text: str) -> dict[str, str] | None:
    """Other spellings with one reading: the rest of ISO 8601, and those that name the month."""
    from dateutil import parser

    try:
        if any(word in MONTHS for word in re.findall(r"[a-z]+", text.lower())):
            defaults = datetime(2000, 1, 1), datetime(2004, 3, 2)  # What is left out shows.
            found, other = (parser.parse(text, default=d, tzinfos=_named_zone) for d in defaults)
        else:
            found = other = datetime.fromisoformat(text)
    except (ValueError, OverflowError, ArithmeticError):
        return None
    if found != other or f"{found.year:04}" not in text:
        return None
    return _parts(found.isoformat())


def _named_zone(name: str | None, offset: int | None) -> timezone | int | None:
    if name and offset is None and not zone(name):
        raise ValueError(name)
    return zone(name) if name and offset is None else offset


def _day(year: int, parts: dict[str, str]) -> date:
    if "w" in parts:
        return date.fromisocalendar(year, int(parts["w"]), int(parts.get("u", 1)))
    if "j" in parts:
        if not 0 < int(parts["j"]) <= 365 + calendar.isleap(year):
            raise ValueError(parts["j"])
        return date(year, 1, 1) + timedelta(int(parts["j"]) - 1)
    month = (
        parts.get("m") or MONTHS.get(parts.get("n", "").lower()) or 3 * int(parts.get("q", 1)) - 2
    )
    return date(year, int(month), int(parts.get("d", 1)))


@lru_cache(maxsize=4096)
def _clock(text: str) -> tuple[time, int]:
    """`14:30`, `2:30:05 PM`, `14:30Z` or `14:30+01:00`, and the days to add: 1 for `24:00`."""
    found = re.fullmatch(r"(\d+)(:[\d:.,]+) ?(?:([AP])\.?M\.?)? ?(.*)", text.upper())
    hour, rest, half, name = found.groups() if found else ("", "", "", "")
    hours = int(hour) % 12 + 12 * (half == "P") if half else int(hour)
    days = int(hours == 24 and not rest.strip(":.,0"))
    known = zone(name) if not name[:1].isdecimal() else None
    clock = time.fromisoformat(f"{hours - 24 * days:02}{rest}{'' if known else name}")
    return clock.replace(tzinfo=known or clock.tzinfo), days

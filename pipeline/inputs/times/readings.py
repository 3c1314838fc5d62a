"""The choice between readings of a column of dates: their order, their century and their zone."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import pairwise

from pipeline.inputs.dates import Order, Written, assemble, zone
from pipeline.inputs.table import Table
from pipeline.inputs.text import FormatError, quote, some


def choose(
    column: Sequence[Written], order: Order | None, century: int | None, notes: list[str]
) -> list[datetime]:
    """One order of day and month must suit the whole column. A second reading is noted."""
    readings, faults = {}, []
    usual, rare = ([order], []) if order else _orders(column)
    for each in (*usual, *rare):
        try:
            readings[each] = assemble(column, each, century)
        except FormatError as fault:
            faults.append(fault)
    if not readings:
        raise max(faults, key=lambda fault: fault.line or 0)
    first, *others = [each for each in usual if each in readings] or list(readings)
    for i, written in enumerate(column):
        if any(readings[other][i] != readings[first][i] for other in others):
            choice = " or ".join(f"dates={k} for {days[i].date()}" for k, days in readings.items())
            raise FormatError(
                f"the order of day and month in {quote(written.text)} is ambiguous. Set {choice}.",
                written.line,
            )
    dates = readings[first]
    if "ymd" in readings and _span(readings["ymd"]) < _span(dates):
        notes.append(
            f"{quote(column[0].text)} was read as {dates[0].date()}, but its year may come first. "
            f"Set dates=ymd for {readings['ymd'][0].date()}, or dates={first} if it is right."
        )
    if century is None:
        notes += _on_short_years(column, dates)
    return _unswapped(column, dates, notes)


def in_zones(table: Table, column: int, dates: list[datetime]) -> list[datetime]:
    """The dates in the zones that a column of their own gives, unless they have offsets."""
    names = list(dict.fromkeys(table.texts(column)))
    if any(date.tzinfo for date in dates) or len(names) < 2:
        return dates
    zones = {name: zone(name) for name in names}
    change = f"The time zone under {table.title(column)} changes ({some(names)})"
    if not all(zones.values()):
        table.notes.append(f"{change}, which was not allowed for. Write offsets such as +01:00.")
        return dates
    table.notes.append(f"{change}, which was allowed for.")
    return [d.replace(tzinfo=zones[n]) for d, n in zip(dates, table.texts(column), strict=True)]


def _orders(column: Sequence[Written]) -> tuple[list[Order], list[Order]]:
    """The usual and the rare orders: `31.01.2024` is never American, `24-01-31` may be ISO."""
    parts = next((written.parts for written in column if "a" in written.parts), None)
    if parts is None:
        return ["dmy"], []
    usual: list[Order] = ["dmy"] if parts["s"] == "." else ["dmy", "mdy"]
    short: list[Order] = ["ymd"] if len(parts["y"]) == 2 else []
    return ([*usual, *short], []) if parts["s"] == "-" else (usual, short)


def _span(dates: list[datetime]) -> timedelta:
    days = [date.date() for date in dates]
    return max(days) - min(days)


def _on_short_years(column: Sequence[Written], dates: list[datetime]) -> list[str]:
    short = [(w, date) for w, date in zip(column, dates, strict=True) if len(w.parts["y"]) < 3]
    if not short:
        return []
    written, last = max(short, key=lambda pair: pair[1].year)
    start = min(date.year for _, date in short) // 100 * 100
    same_month = sum(a.month == b.month for (_, a), (_, b) in pairwise(short))
    may_be_days = all(
        "n" in w.parts and "d" not in w.parts and int(w.parts["y"]) < 32 for w, _ in short
    )
    if may_be_days and 2 * same_month >= len(short):
        return [
            f"{quote(written.text)} was read as a month of {last.year}, but may be a day. If it "
            f"is, write the year too; if not, set century={start}."
        ]
    if last.year > datetime.now().year:
        return [
            f"{quote(written.text)} was read as {last.date()}, which lies in the future. Set "
            f"century={start - 100} for the century before, or century={start} if it is right."
        ]
    return []


def _unswapped(
    column: Sequence[Written], dates: list[datetime], notes: list[str]
) -> list[datetime]:
    """Undoes what a spreadsheet does to dates in another country's order.

    It swaps the day and month of those that it can read, and leaves the others as text.
    """
    texts = ["a" in written.parts for written in column]
    if (
        all(texts)
        or not any(texts)
        or any((d.day > 12) != t for d, t in zip(dates, texts, strict=True))
    ):
        return dates
    swapped = [d if d.day > 12 else d.replace(month=d.day, day=d.month) for d in dates]
    if swapped == dates:
        return dates
    at = next(i for i, date in enumerate(dates) if date != swapped[i])
    mended = _is_ordered(swapped) and not _is_ordered(dates)
    notes.append(
        f"Some dates are text, as {quote(column[texts.index(True)].text)} is, so a spreadsheet may "
        f"have swapped the day and month of the others. {dates[at].date()} was read as "
        + (f"{swapped[at].date()}, which puts the rows in order." if mended else "it stands.")
        + " Write all dates as 2024-01-31."
    )
    return swapped if mended else dates


def _is_ordered(dates: list[datetime]) -> bool:
    days = [date.date() for date in dates]
    return sorted(days) in (days, days[::-1])

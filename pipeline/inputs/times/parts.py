"""Which part of a time each of several columns holds."""

import re
from collections.abc import Collection

from pipeline.inputs.dates import MONTHS, is_clock, is_date
from pipeline.inputs.names import plain
from pipeline.inputs.numbers import is_absent, is_number
from pipeline.inputs.table import Table
from pipeline.inputs.text import FormatError

Roles = dict[str, int]  # The column of the whole `time`, or those of its parts; and of its `zone`.

# Each part: its names, the parts that it may follow, and its greatest value.
_DAYS = ("date", "day", "doy")
_PARTS = {
    "year": ("year|yr|yyyy|yy|y|jahr|ann[eé]e|año|ano", (), 9999),
    "date": ("date|datum|fecha|day", (), 0),
    "month": ("month|mon|mo|mth|mn|mm|m|monat|mois|mes", ("year",), 12),
    "doy": ("doy|yday|jday|day ?of ?(the )?year|julian( ?day)?", ("year",), 366),
    "week": ("(iso ?|epi ?)?week|wk|ww|woche|kw", ("year",), 53),
    "quarter": ("quarter|qtr|q|quartal", ("year",), 4),
    "day": ("day|dy|dd|da|d|dom|mday|day of month|tag|jour|d[ií]a", ("month", "year"), 366),
    "clock": ("time|clock|hh:?mm|hrmn|hour ?minute|(uhr)?zeit", _DAYS, 0),
    "hour": ("hour|hr|hh|h|stunde|heure|hora", _DAYS, 24),
    "minute": ("minute|min|mn|mi|mm", ("hour",), 59),
    "second": ("second|sec|ss", ("minute",), 60),
}
_USUAL_NEXT = {"": "year", "year": "month", "month": "day", "hour": "minute", "minute": "second"}
_USUAL_NEXT |= dict.fromkeys(_DAYS, "hour")


def listed_parts(table: Table, columns: list[int]) -> Roles:
    """The part that each column is: by its name or cells, or else by its place in the list."""
    if len(columns) == 1:
        return {"time": columns[0]}
    roles: Roles = {}
    while left := [i for i in columns if i not in roles.values()]:
        after = list(roles)[-1] if roles else ""
        parts = [part for part, (_, before, _) in _PARTS.items() if after in (before or [""])]
        parts += ["day", "doy", "hour"] * (not roles)
        named = [(part, i) for part in parts for i in left if _is_called(table, i, part)]
        usual = _USUAL_NEXT.get(after)
        if not named and (not usual or any(_is_called(table, left[0], p) for p in _PARTS)):
            raise FormatError(
                f"time: {table.title(left[0])} cannot be joined to the other columns. List a year "
                "or a date, and its parts with no gap, as [year, month, day] or [date, time]."
            )
        roles.update(named[:1] or [(str(usual), left[0])])
    return roles


def parts_from(table: Table, first: int, free: list[int]) -> Roles:
    """The parts of a time that begins with this column; none if the others never vary."""
    if not (after := first_part(table, first)):
        return {}
    roles, names = {after: first}, list(map(plain, table.names))
    rows = [row for row in table.rows if not is_absent(row.cell(first))]
    # `h` may be a height, `min` the least value, and `day` counts in a month if there is one.
    free = [i for i in free if names[i] != "min" or "max" not in names]
    free = [i for i in free if len(names[i]) > 1 or names[first] == "y" or holds_dates(table, i)]
    for part, (_, before, most) in _PARTS.items():
        if after not in before or (part == "day" and after == "year" and "month" in names):
            continue
        for i in free:
            called = i not in roles.values() and _is_called(table, i, part)
            if called and _fits({row.cell(i) for row in rows}, part, most):
                roles[after := part] = i
                break
    varies = any(len({row.cell(i) for row in rows}) > 1 for i in {*roles.values()} - {first})
    return roles if varies else {}


def unjoined(table: Table, roles: Roles, free: list[int]) -> list[int]:
    """The columns that are named like the next part of this time, but do not fit it."""
    later = [part for part, (_, before, _) in _PARTS.items() if [*roles][-1] in before]
    left = [i for i in free if i not in roles.values() and len(table.names[i]) > 1]
    return [i for i in left if any(_is_called(table, i, part) for part in later)]


def first_part(table: Table, column: int) -> str | None:
    """The part of a time with which this column could begin one."""
    if _is_called(table, column, "date"):
        return (
            None if any(re.search(r":.*[1-9]|[1-9]0?:", t) for t in table.texts(column)) else "date"
        )
    parts = ["day", "doy", "hour"]
    if all(re.fullmatch(r"(\d\d|\d{4})([.,]0+)?", t) or is_absent(t) for t in table.texts(column)):
        parts.append("year")
    return next((part for part in parts if _is_called(table, column, part)), None)


def is_hhmm(cells: Collection[str]) -> bool:
    """Whether these are times of day such as `930` and `1000`."""
    fit = all(re.fullmatch(r"(([01]?\d|2[0-4])?[0-5])?\d", cell) for cell in cells)
    return fit and any(len(cell) > 2 for cell in cells)


def holds_dates(table: Table, column: int) -> bool:
    cell = table.rows[0].cell(column)
    return is_date(cell) and not is_number(cell)


def _is_called(table: Table, column: int, part: str) -> bool:
    cell, name = table.rows[0].cell(column), plain(table.names[column])
    if holds_dates(table, column):
        return part == ("clock" if is_clock(cell) else "date")
    if part == "date" and not re.fullmatch(r"\d{5,8}", cell):
        return False
    return bool(re.fullmatch(rf"({_PARTS[part][0]})( (utc|gmt|lst|local))?", name))


def _fits(cells: set[str], part: str, most: int) -> bool:
    """Whether these can be the values of a part."""
    if part in ("clock", "hour") and is_hhmm(cells):
        return True
    if part == "clock":
        return all(map(is_clock, cells))
    digits = r"\d+([.,]\d+)?" if part in ("hour", "minute", "second") else r"[QWM]?\d+([.,]0+)?"
    return all(
        float(cell.lstrip("QWM").replace(",", ".")) <= most
        if re.fullmatch(digits, cell)
        else part == "month" and cell.lower().rstrip(".") in MONTHS
        for cell in cells
    )

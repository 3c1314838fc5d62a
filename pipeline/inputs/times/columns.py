"""Which columns of a table hold the time."""

import re
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from pipeline.inputs.dates import MONTHS, is_clock, is_date, zone
from pipeline.inputs.header import is_counter
from pipeline.inputs.names import Column, is_index, is_time, may_be_time, plain
from pipeline.inputs.numbers import exact, is_absent, is_number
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
_ZONE = re.compile(r"tz( cd)?|time ?zone|(utc|gmt|tz) offset")


def time_columns(
    table: Table, time: Column | Sequence[Column] | None, values: Collection[int]
) -> Roles:
    """The columns that `time` names, or else the likeliest. `values` are known to be measured."""
    free = [i for i in range(table.width) if i not in values]
    if time is None:
        roles = _guessed(table, free or [0], leave_one=not values)
    elif isinstance(time, str | int):
        roles = {"time": _named(table, time)}
        joined = _joined(table, roles["time"], free)
        if joined and (values or "clock" in joined):
            names = [table.names[i] or str(i) for i in joined.values()]
            table.notes.append(
                f"The times were taken from {table.title(roles['time'])} alone. Set "
                f"time=[{', '.join(names)}] to join their parts, or time=[{names[0]}] if not."
            )
    else:
        roles = _listed(table, [_named(table, name) for name in time])
    zones = [i for i in free if i not in roles.values() and _holds_zones(table, i)]
    return roles | {"zone": zones[0]} if zones and _has_clock(table, roles) else roles


def _has_clock(table: Table, roles: Roles) -> bool:
    if "time" in roles:
        return any(":" in text for text in table.texts(roles["time"]))
    return bool(roles.keys() & {"clock", "hour"})


def _holds_zones(table: Table, column: int) -> bool:
    """Whether a column gives time zones, and more than one."""
    cells = {*table.texts(column)} - {""}
    known = all(cell.isalpha() and zone(cell) for cell in cells)
    return len(cells) > 1 and (known or bool(_ZONE.fullmatch(plain(table.names[column]))))


def _named(table: Table, name: Column) -> int:
    """The named column; or a nameless first one of dates, which is how R and pandas save them."""
    try:
        return table.column(name)
    except FormatError:
        if table.names[0] or not _holds_dates(table, 0):
            raise
        return 0


def _listed(table: Table, columns: list[int]) -> Roles:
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


def _guessed(table: Table, free: list[int], leave_one: bool) -> Roles:
    """The likeliest column with the other parts of its time. Any doubt is noted."""
    usable = [i for i in free if _holds_dates(table, i) or not table.is_text(i)]
    first = _likeliest(table, free, usable, leave_one)
    repeats = len({*table.texts(first)}) < len(table.rows)
    starts = [i for i in usable if i != first and _role(table, i) in ("year", "date")]
    for roles in (_joined(table, i, free) for i in (*starts, first)):
        spare = not leave_one or {*usable} - {*roles.values()}
        if first in roles.values() and spare and (repeats or roles.keys() & {"year", "date"}):
            later = [part for part, (_, before, _) in _PARTS.items() if [*roles][-1] in before]
            rivals = [i for i in free for part in later if _is_called(table, i, part)]
            rivals = [i for i in rivals if i not in roles.values() and len(table.names[i]) > 1]
            if rivals or not repeats:
                _note_guess(table, roles.values(), rivals)
            return roles
    name, others = table.names[first], [i for i in usable if i != first]
    if _holds_dates(table, first) and not is_clock(table.rows[0].cell(first)):
        rivals = [i for i in free if i != first and any(map(is_clock, table.texts(i)))]
        rivals += [i for i in others if plain(table.names[i]) == "hour"]
        rivals *= _role(table, first) == "date"
    else:
        rivals = [i for i in free if i != first and _may_be_times(table, i)]
        if not may_be_time(name) and name != str(first):
            rivals += [i for i in others if _is_ordered(table, i)]
    unlike = first in usable and not (_holds_dates(table, first) or _is_ordered(table, first))
    if first or rivals or ((unlike or _numbers_rows(table, first)) and not may_be_time(name)):
        _note_guess(table, [first], rivals)
    return {"time": first}


def _note_guess(table: Table, columns: Iterable[int], rivals: list[int]) -> None:
    table.notes.append(
        f"{table.place(table.rows[0])}: the times were taken from "
        + " + ".join(map(table.title, columns))
        + "".join(f", not from {table.title(i)}" for i in rivals[:1])
        + ". Set time=… to choose a column, or a list of columns to join."
    )


def _likeliest(table: Table, free: list[int], usable: list[int], leave_one: bool) -> int:
    """The first column that is named like times or holds dates; else the first that may be them."""
    names, first = table.names, free[0]
    timed = [i for i in range(table.width) if is_time(names[i]) or _holds_dates(table, i)]
    capital = [i for i in timed if re.match(r"T\b", names[i])]
    if any(re.search(r"^t\b|\b(time|elapsed)\b", plain(names[i])) for i in {*usable} - {*capital}):
        timed = [i for i in timed if i not in capital]  # Those are temperatures.
    if timed:
        return next((i for among in (usable, free) for i in timed if i in among), timed[0])
    suits = _is_ordered(table, first) and not _numbers_rows(table, first) and first not in capital
    later = [i for i in usable if i != first]
    if suits or (may_be_time(names[first]) and first not in capital) or len(later) <= leave_one:
        return first
    hinted = [i for i in later if may_be_time(names[i])]
    if not any(map(str.isdecimal, table.rows[0].cell(first))):
        hinted += [i for i in later if _is_ordered(table, i)]
    return hinted[0] if hinted else first


def _joined(table: Table, first: int, free: list[int]) -> Roles:
    """The parts of a time that begins with this column; none if the others never vary."""
    if not (after := _role(table, first)):
        return {}
    roles, names = {after: first}, list(map(plain, table.names))
    rows = [row for row in table.rows if not is_absent(row.cell(first))]
    # `h` may be a height, `min` the least value, and `day` counts in a month if there is one.
    free = [i for i in free if names[i] != "min" or "max" not in names]
    free = [i for i in free if len(names[i]) > 1 or names[first] == "y" or _holds_dates(table, i)]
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


def _role(table: Table, column: int) -> str | None:
    """The part of a time with which this column could begin one."""
    if _is_called(table, column, "date"):
        return (
            None if any(re.search(r":.*[1-9]|[1-9]0?:", t) for t in table.texts(column)) else "date"
        )
    parts = ["day", "doy", "hour"]
    if all(re.fullmatch(r"\d\d|\d{4}", t) or is_absent(t) for t in table.texts(column)):
        parts.append("year")
    return next((part for part in parts if _is_called(table, column, part)), None)


def _is_called(table: Table, column: int, part: str) -> bool:
    cell, name = table.rows[0].cell(column), plain(table.names[column])
    if _holds_dates(table, column):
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


def is_hhmm(cells: Collection[str]) -> bool:
    """Whether these are times of day such as `930` and `1000`."""
    fit = all(re.fullmatch(r"(([01]?\d|2[0-4])?[0-5])?\d", cell) for cell in cells)
    return fit and any(len(cell) > 2 for cell in cells)


def _holds_dates(table: Table, column: int) -> bool:
    cell = table.rows[0].cell(column)
    return is_date(cell) and not is_number(cell)


def _may_be_times(table: Table, column: int) -> bool:
    named = may_be_time(table.names[column]) or _holds_dates(table, column)
    return named and len({*table.texts(column)}) > 1


def _numbers_rows(table: Table, column: int) -> bool:
    return is_index(table.names[column]) and is_counter(table.texts(column))


def _is_ordered(table: Table, column: int) -> bool:
    numbers = [exact(text, ".") for text in table.texts(column)]
    steps = np.diff([float(number) for number in numbers if number is not None])
    return bool(steps.any() and ((steps >= 0).all() or (steps <= 0).all()))

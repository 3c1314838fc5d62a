"""Which columns of a table hold the time."""

import re
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from pipeline.inputs.dates import is_clock, zone
from pipeline.inputs.names import Column, is_index, is_time, may_be_time, plain
from pipeline.inputs.numbers import exact
from pipeline.inputs.rows import is_counter
from pipeline.inputs.table import Table
from pipeline.inputs.text import FormatError
from pipeline.inputs.times.parts import (
    Roles,
    first_part,
    holds_dates,
    listed_parts,
    parts_from,
    unjoined,
)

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
        joined = parts_from(table, roles["time"], free)
        if joined and (values or "clock" in joined):
            names = [table.names[i] or str(i) for i in joined.values()]
            table.notes.append(
                f"The times were taken from {table.title(roles['time'])} alone. Set "
                f"time=[{', '.join(names)}] to join their parts, or time=[{names[0]}] if not."
            )
    else:
        roles = listed_parts(table, [_named(table, name) for name in time])
    zones = [i for i in free if i not in roles.values() and _holds_zones(table, i)]
    return roles | {"zone": zones[0]} if zones and _has_clock(table, roles) else roles


def _has_clock(table: Table, roles: Roles) -> bool:
    if "time" in roles:
        return any(":" in text for text in table.texts(roles["time"]))
    return bool(roles.keys() & {"clock", "hour"})


def _holds_zones(table: Table, column: int) -> bool:
    """Whether a column gives time zones, and more than one."""
    cells = {*table.texts(column)} - {""}
    if _ZONE.fullmatch(plain(table.names[column])):
        return len(cells) > 1 and (table.is_text(column) or all(map(zone, cells)))
    return len(cells) > 1 and all(cell.isalpha() and zone(cell) for cell in cells)


def _named(table: Table, name: Column) -> int:
    """The named column; or a nameless first one of dates, which is how R and pandas save them."""
    try:
        return table.column(name)
    except FormatError:
        if table.names[0] or not holds_dates(table, 0):
            raise
        return 0


def _guessed(table: Table, free: list[int], leave_one: bool) -> Roles:
    """The likeliest column with the other parts of its time. Any doubt is noted."""
    usable = [i for i in free if holds_dates(table, i) or not table.is_text(i)]
    first = _likeliest(table, free, usable, leave_one)
    repeats = len({*table.texts(first)}) < len(table.rows)
    starts = [i for i in usable if i != first and first_part(table, i) in ("year", "date")]
    for roles in (parts_from(table, i, free) for i in (*starts, first)):
        spare = not leave_one or any(not table.is_text(i) for i in {*free} - {*roles.values()})
        dated = roles.keys() & {"year", "date"}
        if first in roles.values() and spare and (repeats or dated):
            packed = "clock" in roles and not holds_dates(table, roles["clock"])
            if (rivals := unjoined(table, roles, free)) or packed or not (repeats and dated):
                _note_guess(table, roles.values(), rivals)
            return roles
    rivals = _rivals(table, first, [i for i in free if i != first])
    ordered = holds_dates(table, first) or first not in usable or _is_ordered(table, first)
    unlike = not may_be_time(table.names[first]) and (_numbers_rows(table, first) or not ordered)
    if first or rivals or unlike or first not in free:
        _note_guess(table, [first], rivals)
    return {"time": first}


def _rivals(table: Table, taken: int, others: list[int]) -> list[int]:
    """The other columns that may be the time, or a part of it."""
    name = table.names[taken]
    varying = [i for i in others if len({*table.texts(i)}) > 1]
    if holds_dates(table, taken) and not is_clock(table.rows[0].cell(taken)):
        clocks = [i for i in varying if any(map(is_clock, table.texts(i)))]
        whole_days = first_part(table, taken) == "date"
        return clocks + unjoined(table, {"date": taken}, varying) if whole_days else []
    rivals = [i for i in varying if may_be_time(table.names[i]) or holds_dates(table, i)]
    if not (may_be_time(name) or name == str(taken) or table.is_text(taken)):
        rivals += [i for i in varying if not table.is_text(i) and _is_ordered(table, i)]
    return rivals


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
    timed = [i for i in range(table.width) if is_time(names[i]) or holds_dates(table, i)]
    capital = [i for i in timed if re.match(r"T\b", names[i])]
    if any(re.search(r"^t\b|\b(time|elapsed)\b", plain(names[i])) for i in {*usable} - {*capital}):
        timed = [i for i in timed if i not in capital]  # Those are temperatures.
    if found := [i for among in (usable, free) for i in timed if i in among]:
        return found[0]
    later = [i for i in usable if i != first]
    hinted = [i for i in later if may_be_time(names[i])]
    if first not in capital:
        if may_be_time(names[first]):
            return first
        if _is_ordered(table, first) and not _numbers_rows(table, first):
            return timed[0] if timed and timed[0] < first and timed[0] not in capital else first
    if not any(map(str.isdecimal, table.rows[0].cell(first))):
        hinted += [i for i in later if _is_ordered(table, i)]
    return next(iter([*hinted * (len(later) > leave_one), *timed]), first)


def _numbers_rows(table: Table, column: int) -> bool:
    return is_index(table.names[column]) and is_counter(table.texts(column))


def _is_ordered(table: Table, column: int) -> bool:
    numbers = [exact(text, ".") for text in table.texts(column)]
    steps = np.diff([float(number) for number in numbers if number is not None])
    return bool(steps.any() and ((steps >= 0).all() or (steps <= 0).all()))

"""Dates and clock times that are written as digits alone, such as `202403` and `0930`."""

import re
from collections import Counter
from collections.abc import Sequence
from datetime import datetime
from functools import cache

import numpy as np

from pipeline.inputs.dates import Order, Written, assemble, count
from pipeline.inputs.text import FormatError, quote

_TOKENS = {
    "yyyy-yy": r"(?P<y>\d{4})[-/–](?P<next>\d\d|\d{4})",
    "yyyy": r"(?P<y>\d{4})",
    "yy": r"(?P<y>\d\d)",
    "ddd": r"(?P<j>00[1-9]|0[1-9]\d|[12]\d\d|3[0-5]\d|36[0-6])",
    "dd": r"(?P<d>0[1-9]|[12]\d|3[01])",
    "ww": r"(?P<w>0[1-9]|[1-4]\d|5[0-3])",
    "q": r"(?P<q>[1-4])",
    "hhmm": r"(?P<hour>[01]\d|2[0-4])(?P<minute>[0-5]\d)",
    "hh": r"(?P<hour>[01]\d|2[0-4])",
    "ss": r"(?P<second>[0-5]\d)",
    "mm": r"(?P<m>0[1-9]|1[0-2])",
    "m": r"(?P<m>1[0-2]|[1-9])",
    ".": "[.,]",
    "-": "-",
}
_TOKEN = re.compile("|".join(map(re.escape, _TOKENS)))
# Plain numbers never look like the first, seldom like the second, and often like the third.
SURE = ("yyyymmdd", "yyyymmddhh", "yyyymmddhhmm", "yyyymmddhhmmss", "yyyy-yy", "yyyy-ddd")
LIKELY = ("yyyymm", "yyyyww", "yyyyddd", "yyyy.mm")
_POSSIBLE = ("yyyy.m", "yyyy.q", "yyyyq", "yymmdd", "ddmmyyyy", "mmddyyyy", "ddmmyy", "mmddyy")
_CLOCKS = ("hhmm", "hhmmss")
_COUNTED = re.compile(r"\b(year|yr|month|week|day|age|min(ute)?|sec(ond)?|m?s|generation)s?\b")


@cache
def expression(pattern: str) -> re.Pattern[str] | None:
    """What a pattern such as `yyyyddd` matches, or None if it is no pattern."""
    tokens = _TOKEN.findall(pattern)
    if "".join(tokens) != pattern or (not pattern.startswith("hh") and "yy" not in pattern):
        return None
    try:
        return re.compile("".join(_TOKENS[token] for token in tokens))
    except re.error:  # A part comes twice.
        return None


def unpack(cells: Sequence[tuple[int, str]], pattern: str) -> list[Written]:
    """The parts of (line, text) cells. Zeros that a number has lost at either end are put back."""
    column, matcher = [], expression(pattern)
    for line, text in cells:
        full = text.zfill(len(pattern)) if text.isdecimal() else text
        full = full.ljust(len(pattern), "0") if pattern == "yyyy.mm" else full
        found = matcher and matcher.fullmatch(full)
        parts = found.groupdict() if found else {}
        if not found or ("next" in parts and (int(parts["next"]) - int(parts["y"])) % 100 != 1):
            raise FormatError(f"{quote(text)} is not written as {pattern}.", line)
        if "hour" in parts:
            parts["clock"] = ":".join(parts.get(key, "00") for key in ("hour", "minute", "second"))
        column.append(Written(line, text, {"y": "2000"} | parts))
    return column


def meaning(pattern: str) -> str:
    if "y" not in pattern:
        return "clock times"
    if pattern == "yyyy-yy":
        return "spans of years"
    return "dates, in years and months" if pattern.strip("y.") in ("m", "mm") else "dates"


def likeliest(
    cells: Sequence[tuple[int, str]], name: str, dated: bool, order: Order | None
) -> str | None:
    """The pattern that the cells seem to follow: that with the evenest steps, then the shortest.

    The column has this `name`, and is `dated` if the name or a key speaks of dates.
    """
    texts, scores = [text for _, text in cells], {}
    possible = [pattern for pattern in _POSSIBLE if not order or pattern[0] == order[0]]
    clocks = () if _COUNTED.search(name) else _CLOCKS
    for pattern in (*SURE, *LIKELY[:: -1 if "week" in name else 1], *possible, *clocks):
        try:
            column = unpack(cells, pattern)
            first = 1900 if pattern == "yyyymmddhh" else 1600  # Unix times have ten digits too.
            if "yyyy" in pattern and not all(first <= int(c.parts["y"]) < 2100 for c in column):
                continue
            if pattern in SURE:
                return pattern
            dates = assemble(column, "ymd")
        except FormatError:
            continue
        even = _commonest_step(count(dates, "months")[0].tolist())
        if _is_plausible(pattern, texts, dates, even, dated):
            scores[pattern] = even, -(max(dates) - min(dates)).days * (pattern in _POSSIBLE)
    return max(scores, key=scores.__getitem__, default=None)


def _is_plausible(
    pattern: str, texts: list[str], dates: list[datetime], even: int, dated: bool
) -> bool:
    """A pattern that plain numbers often fit needs more.

    That is a name for dates, zeros in front, or `even` steps that are uneven as numbers.
    """
    if pattern in LIKELY:
        return pattern != "yyyy.mm" or len({date.month for date in dates}) > 1
    as_numbers = _commonest_step([float(text.replace(",", ".")) for text in texts])
    evener = even > max(as_numbers, 1) and even >= 0.9 * (len({*texts}) - 1)
    shortest, longest = min(map(len, texts)), max(map(len, texts))
    if pattern in _CLOCKS:
        hours = [date.hour for date in dates]
        padded = shortest == len(pattern) and any(text[0] == "0" for text in texts)
        return len({*hours}) > 1 and (padded or (evener and sum(map(bool, hours)) > 1))
    return shortest >= len(pattern) - 1 and (
        evener or (dated and longest > 5 and "." not in pattern)
    )


def _commonest_step(times: list[float]) -> int:
    """How often the commonest step occurs."""
    return max(Counter(f"{step:.4g}" for step in np.diff(np.unique(times))).values(), default=0)

"""Numbers as people write them."""

import math
import re
from collections.abc import Iterable
from decimal import Decimal

from pipeline.inputs.text import FormatError, quote

UNSAVED = "=formula with no saved value"  # The text of such a cell of a workbook.
RESAVE = "Open the workbook in a spreadsheet program, and save it."

_ABSENT = {"", "na", "nan", "n/a", "n.a.", "<na>", "nat", "null", "none", "missing", "?"}
_ABSENT |= {".", "..", "...", "-", "--", "–", "—"}
_ABSENT |= {"#n/a", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?"}  # failed formulas
_PLAIN = re.compile(r"[-+]?(?:\d+(?:\.\d*|,\d+)?|[.,]\d+)(?:[eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'’\s])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_TYPESET = str.maketrans("−–－＋．，％", "---+.,%")
_OTHER = {".": ",", ",": "."}


def is_absent(text: str) -> bool:
    """Whether this is one of the usual ways to write that there is no value."""
    return text.lower() in _ABSENT


def is_number(text: str) -> bool:
    """Whether `number` reads this as a value."""
    return _standard(text, None) is not None


def is_percent(text: str) -> bool:
    return text.endswith(("%", "％"))


def number(text: str, line: int, decimal: str | None = None, what: str = "a coordinate") -> float:
    """A finite value, or NaN for an absent one. `5.2%` is 0.052, as it is in a spreadsheet.

    A lone point or comma is the decimal mark, unless `decimal` names the other one.
    """
    standard = _standard(text, decimal)
    if standard is None and is_absent(text):
        return math.nan
    if text == UNSAVED:
        raise FormatError(f"a formula has no saved value. {RESAVE}", line)
    if standard is None or not abs(value := float(standard)) < 1e100:
        raise FormatError(
            f"{quote(text)} is not {what}. Write a plain number, or NA if it is missing.", line
        )
    return float(f"{value / 100:.15g}") if is_percent(text) else value


def exact(text: str, decimal: str) -> Decimal | None:
    """The number with all its digits, as a long code needs, or None if this is no plain number."""
    standard = _standard(text, decimal) if len(text) < 99 and not is_percent(text) else None
    return Decimal(standard) if standard and math.isfinite(float(standard)) else None


def spell(value: float) -> str:
    """A number as text that no decimal mark can change: 1.234 is `1.2340`."""
    text = repr(float(value)).removesuffix(".0")
    return text + "0" if _EITHER.fullmatch(text) else text


def decimal_mark(cells: Iterable[tuple[int, str]], others: Iterable[str], separator: str) -> str:
    """The decimal mark of (line, text) cells. `1,234` and `1.234` alone do not show it.

    The `others`, cells of the same table, are asked only if these leave it open.
    """
    doubtful: dict[str, tuple[int, str]] = {}
    clear = []
    for line, text in cells:
        if either := _EITHER.fullmatch(_bare(text)):
            doubtful.setdefault(either[1], (line, text))
        else:
            clear.append(text)
    if not doubtful:
        return "."
    shown, grouped = _marks(clear)
    if not shown:
        shown, grouped = _marks(others)
    # With no evidence a point is decimal, except in `987;1.024`: a German spreadsheet's pixels.
    if not shown and not (separator == ";" and any(text.isdecimal() for text in clear)):
        shown = {"."}
    for mark, (line, text) in doubtful.items():
        if shown != {mark} and not (grouped and len(shown) == 1):
            raise FormatError(
                f"the '{mark}' in {quote(text)} may mark decimals or thousands. "
                f"Set decimal='{mark}' for decimals, or decimal='{_OTHER[mark]}' for thousands.",
                line,
            )
    return shown.pop()


def _marks(cells: Iterable[str]) -> tuple[set[str], bool]:
    """The decimal marks that numbers show, and whether any has its thousands marked."""
    shown, grouped = set(), False
    for text in map(_bare, cells):
        if _EITHER.fullmatch(text):
            continue
        if _PLAIN.fullmatch(text):
            shown |= {".", ","} & {*text}
        elif found := _GROUPED.fullmatch(text):
            grouped |= found[1] in _OTHER
            shown |= {_OTHER[found[1]]} if found[1] in _OTHER else {".", ","} & {*text}
    return shown, grouped


def _bare(text: str) -> str:
    """A number without its sign of per cent or of a currency."""
    return (text if text.isascii() else text.translate(_TYPESET)).strip("$€£¥ ").rstrip("% ")


def _standard(text: str, decimal: str | None) -> str | None:
    """The number as Python spells it, or None if it is no number."""
    text = _bare(text)
    if decimal and (either := _EITHER.fullmatch(text)) and either[1] != decimal:
        return text.replace(either[1], "")
    if _PLAIN.fullmatch(text):
        return text.replace(",", ".")
    if grouped := _GROUPED.fullmatch(text):
        return text.replace(grouped[1], "").replace(",", ".")
    return None

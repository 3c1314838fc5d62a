"""The measured columns of a table, as series and traits share them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pipeline.errors import InputError
from pipeline.inputs import gaps
from pipeline.inputs.cells import Record
from pipeline.inputs.numbers import UNSAVED, is_absent, is_number
from pipeline.inputs.table import Array, Reading, Table
from pipeline.inputs.text import FormatError, fold, quote
from pipeline.inputs.where import Where

_NEARLY_A_NUMBER = re.compile(rf"(?i)[<>≤≥].*|b?l?l[oq][qdl]|bql|bdl|n\.?d\.?|{UNSAVED}")


class Measuring(Reading, total=False):
    """The keys that say which values a table holds."""

    where: Where | None
    scale: float | Mapping[str, float] | None  # a factor for all columns, or for some by name
    missing: Sequence[float | str] | None  # codes for a missing value
    counts: bool  # whether values must be whole and not negative


def reading_of(keys: Measuring) -> Reading:
    return {k: v for k, v in keys.items() if k in Reading.__annotations__}  # type: ignore[return-value]


def without_codes(table: Table, keys: Measuring, spared: Iterable[int] = ()) -> Table:
    """With empty cells in place of the words that `missing` lists, except in `spared` columns."""
    codes, spared = {fold(c) for c in keys.get("missing") or () if isinstance(c, str)}, {*spared}
    if not codes:
        return table
    rows = [
        Record(
            line, ["" if fold(c) in codes and i not in spared else c for i, c in enumerate(cells)]
        )
        for line, cells in table.rows
    ]
    return replace(table, rows=rows)


def columns_of_numbers(table: Table, among: Iterable[int]) -> list[int]:
    """The named columns that hold numbers. One that has words too is not passed over in silence."""
    found = []
    for column in (i for i in among if table.names[i] not in ("", "RECORD")):  # A logger's counter.
        texts, name = table.texts(column), quote(table.names[column])
        words = [text for text in texts if not (is_absent(text) or is_number(text))]
        some_numbers = any(map(is_number, texts))
        nearly = bool(words) and all(map(_NEARLY_A_NUMBER.fullmatch, words))
        if not table.is_text(column) or (nearly and (some_numbers or UNSAVED in words)):
            found.append(column)
        elif some_numbers or nearly:
            table.notes.append(
                f"The column {name} was left out for its words, such as "
                f"{quote(words[0])}. Set missing=[{quote(words[0])}] if that marks a missing "
                "value, or set columns=[…] to choose."
            )
    return found


def ranges(columns: Sequence[str], values: Array) -> dict[str, str]:
    """Each column's least and greatest value, and how many are missing, in words."""
    return {
        f"range of {name}": f"{np.nanmin(own):.7g} to {np.nanmax(own):.7g}"
        + f", {np.isnan(own).sum():,} missing" * bool(np.isnan(own).any())
        for name, own in zip(columns, values.T, strict=True)
    }


def measured(table: Table, chosen: Sequence[int], keys: Measuring) -> Array:
    """The (rows, columns) values, scaled, with NaN for a missing one."""
    codes, scale = keys.get("missing"), keys.get("scale")
    values = _numbers(table, chosen)
    values[np.isin(values, [code for code in codes or () if not isinstance(code, str)])] = np.nan
    factors = dict.fromkeys(chosen, scale if isinstance(scale, int | float) else 1.0)
    for name, factor in scale.items() if isinstance(scale, Mapping) else ():
        if table.column(name) not in chosen:
            raise InputError(f"scale: {quote(name)} is not one of the columns that are read.")
        factors[table.column(name)] = factor

    for column, read in zip(chosen, values.T, strict=True):
        name = quote(table.names[column])
        if np.isnan(read).all():
            raise FormatError(f"the column {name} holds no values.")
        if factors[column] == 0.01 and table.is_percent(column):
            raise FormatError(
                f"the per cent signs under {name} already divide by 100, and scale would do so "
                "again. Set scale=1."
            )
        if (codes is None or len(codes)) and (found := gaps.likely_codes(read)):
            row, listed = table.rows[int(np.argmax(read == found[0]))], [*(codes or ()), *found]
            spelled = ", ".join(quote(c) if isinstance(c, str) else f"{c:.15g}" for c in listed)
            table.notes.append(
                f"{table.place(row)}: {found[0]:.15g} under {name} was read as a value. Set "
                f"missing=[{spelled}] if it marks a missing one"
                + ("." if codes else ", or missing=[] if not.")
            )
        read *= factors[column]
        if keys.get("counts"):
            if (wrong := (read < 0) | (abs(read - np.rint(read)) > 1e-6)).any():
                row = table.rows[int(wrong.argmax())]
                raise FormatError(
                    f"{quote(row.cell(column))} under {name} is not a count, which is whole and "
                    "not negative. Mend it, set missing=[…] if it marks a missing value, or "
                    "choose another noise.",
                    row.line,
                )
            np.rint(read, out=read)
    return values


def _numbers(table: Table, columns: Sequence[int]) -> Array:
    for row in table.rows:
        for column in columns:
            text = row.cell(column)
            if not (is_number(text) or is_absent(text) or text == UNSAVED):
                raise FormatError(
                    f"{quote(text)} is not a number, but stands under {quote(table.names[column])}"
                    f". Mend it, or set missing=[{quote(text)}] if it marks a missing value.",
                    row.line,
                )
    return table.numbers(columns)

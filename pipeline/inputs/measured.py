"""The measured columns of a table, as series and traits share them."""

from collections.abc import Mapping, Sequence

import numpy as np

from pipeline.errors import InputError
from pipeline.inputs.table import Array, Column, Reading, Table, Where
from pipeline.inputs.text import FormatError, quote

_USUAL_CODES = (-9999, -999, -999.9, -99.99, -99.9, -99)


class Measuring(Reading, total=False):
    """The keys that say which values a table holds."""

    where: Where | None
    scale: float | Mapping[str, float] | None  # a factor for all columns, or for some by name
    missing: Sequence[float] | None  # codes for a missing value
    counts: bool  # whether values must be whole and not negative


def reading_of(keys: Measuring) -> Reading:
    return {k: v for k, v in keys.items() if k in Reading.__annotations__}  # type: ignore[return-value]


def measured(table: Table, columns: Sequence[Column], keys: Measuring) -> Array:
    """The (rows, columns) values, scaled, with NaN for a missing one."""
    chosen = list(map(table.column, columns))
    values, scale = table.numbers(chosen), keys.get("scale")
    values[np.isin(values, keys.get("missing") or ())] = np.nan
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
        if keys.get("missing") is None and np.isin(read, _USUAL_CODES).any():
            at = int(np.isin(read, _USUAL_CODES).argmax())
            table.notes.append(
                f"{table.place(table.rows[at])}: {read[at]:g} under {name} was read as a value. "
                f"Set missing=[{read[at]:g}] if it marks a missing one, or missing=[] if not."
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

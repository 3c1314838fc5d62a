"""Files of a field's values on a grid, and of its sensors."""

from pathlib import Path

import numpy as np

from pipeline.inputs import npy
from pipeline.inputs.header import naming
from pipeline.inputs.table import Array, read_table
from pipeline.inputs.text import FormatError, blame, read_bytes, some


def read_field(path: Path, axes: int, components: int) -> Array:
    """(components, *grid), from a .npy file of any grid with so many axes."""
    with blame(path):
        values = npy.load(read_bytes(path))
        values = values[None] if components == 1 and values.ndim == axes else values
        if values.ndim != 1 + axes or len(values) != components or min(values.shape[1:]) < 2:
            first = f"{components} components and then " * (components > 1)
            raise FormatError(f"needs {first}a grid of {axes} axes, not the shape {values.shape}.")
        if not np.isfinite(values).all():
            raise FormatError("holds values that are not finite.")
    return values


def read_sensors(path: Path, axes: int, notes: list[str]) -> dict[str, Array]:
    """The columns `x`, `y` and `z` as needed, `value`, and any `sd` and `component`.

    With no such names, the columns are the place and then the value. A row with no value is left
    out, and told of in `notes`.
    """
    needed = [*"xyz"[:axes], "value"]
    with blame(path):
        table = read_table(path, naming(*needed))
        with table.blame():
            table.require_fit()
            names = {name.strip().lower(): i for i, name in enumerate(table.names)}
            if names.keys() >= set(needed) and not names.keys() & set("xyz"[axes:]):
                chosen = {key: names[key] for key in (*needed, "sd", "component") if key in names}
            elif not names.keys() & {*"xyz", "value"} and len(table.names) == len(needed):
                chosen = {key: i for i, key in enumerate(needed)}
            else:
                raise FormatError(
                    f"a field of {axes} axes needs the columns {', '.join(needed)}, but they are "
                    f"{some(table.names)}."
                )
            numbers = table.numbers(list(chosen.values()), "a number")
            seen = ~np.isnan(numbers[:, axes])
            for i in np.flatnonzero(seen & np.isnan(numbers).any(axis=1)):
                raise FormatError(
                    "a sensor has a value, but a cell is missing.", table.rows[i].line
                )
            if not seen.any():
                raise FormatError("no sensor has a value.")
    notes += table.notes
    notes += [f"{path}: {np.sum(~seen)} sensors have no value, and are left out."] * (
        not seen.all()
    )
    return dict(zip(chosen, numbers[seen].T, strict=True))

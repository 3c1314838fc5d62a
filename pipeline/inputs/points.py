"""Files of end points: one point a row, as a table or .npy."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

import numpy as np

from pipeline.errors import InputError
from pipeline.inputs import npy
from pipeline.inputs.header import naming
from pipeline.inputs.names import Column
from pipeline.inputs.rows import is_counter
from pipeline.inputs.table import Array, Reading, Table, read_table
from pipeline.inputs.text import FormatError, blame, read_bytes, some


def read_points(
    path: Path,
    dim: int,
    notes: list[str] | None = None,
    *,
    columns: Sequence[Column] | None = None,
    **reading: Unpack[Reading],
) -> Array:
    """An (n, dim) array of finite numbers. What the user may not expect is added to `notes`.

    `columns` are the coordinates, for a table that has other columns of numbers too.
    """
    with blame(path):
        if path.suffix.lower() == ".npy":
            points = npy.load(read_bytes(path))
            points = points[:, None] if points.ndim == 1 else points
            if points.shape[1:] != (dim,) or not np.isfinite(points).all():
                raise FormatError(f"needs finite numbers of shape (n, {dim}), not {points.shape}.")
        else:
            table = read_table(path, naming(*(columns or "xy"[: 2 * (dim > 1)])), **reading)
            with table.blame():
                points = _points(table, dim, columns)
            if notes is not None:
                notes += table.notes
    if len(points) < 2 or np.all(points == points[0]):
        raise InputError(f"{path} must hold at least two different points; else use end.point.")
    return points


def _points(table: Table, dim: int, columns: Sequence[Column] | None) -> Array:
    chosen = list(map(table.column, columns)) if columns else _coordinates(table, dim)
    for row in table.rows:
        if not table.header and len(row.cells) != dim and table.width != len(table.rows[0].cells):
            raise FormatError(f"a point needs {dim} numbers, and only those.", row.line)
    table.require_fit()
    if len(chosen) != dim:
        raise FormatError(
            f"a point needs {dim} numbers, but the columns of numbers are "
            f"{some([table.names[i] for i in chosen]) or 'none'}. Set columns=[…] to choose."
            + " For decimal commas, set decimal=','."
            * (dim == 1 and table.separator == ","),
            table.rows[0].line,
        )
    points = table.numbers(chosen, "a coordinate")
    for row, point in zip(table.rows, points, strict=True):
        if np.isnan(point).any():
            raise FormatError(f"a point needs {dim} numbers, and one is missing.", row.line)
    return points


def _coordinates(table: Table, dim: int) -> list[int]:
    """The columns of numbers, less row names; by name if they are `x`, `y`, `z` or `x1`, `x2`…"""
    names = [name.lower() for name in table.names]
    found = [i for i, name in enumerate(names) if not re.fullmatch(r"(unnamed: \d+)?", name)]
    if len(found) > dim:
        found = [i for i in found if not table.is_text(i)]
    if len(found) > dim:
        labels = [i for i in found if is_counter(table.texts(i)) or names[i] in ("id", "index")]
        found = [i for i in found if i not in labels[: len(found) - dim]]
    stems = [f"{stem}{{}}" for stem in ("x", "x_", "v")]
    numbered = [[stem.format(i + start) for i in range(dim)] for stem in stems for start in (0, 1)]
    for axes in [list("xyz"[:dim]), *numbered]:
        ordered = [i for axis in axes for i in found if names[i] == axis]
        # A further axis is not just another column: the file is for another dimension.
        further = any(re.fullmatch(r"[xyz]|[xv]_?\d+", names[i]) for i in {*found} - {*ordered})
        if len(ordered) == dim and not further:
            return ordered
    return found

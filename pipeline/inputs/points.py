"""Files of end points: one point a row, as delimited text or .npy."""

import io
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pipeline.errors import InputError
from pipeline.inputs.landmarks import fields
from pipeline.inputs.landmarks.cells import split_cells
from pipeline.inputs.text import read_bytes, read_text

MAX_BYTES = 32 * 2**20


def read_points(path: Path, dim: int) -> NDArray[np.float64]:
    """An (n, dim) array of finite numbers. A title or header above the rows is skipped."""
    try:
        points = _array(path, dim) if path.suffix.lower() == ".npy" else _table(path, dim)
    except fields.FormatError as error:
        cause = str(error).partition(" Set decimal")[0].partition(" Mend it")[0]
        raise InputError(f"{path}, line {error.line}: {cause}") from None
    if len(points) < 2 or np.all(points == points[0]):
        raise InputError(f"{path} must hold at least two different points; else use end.point.")
    return points


def _array(path: Path, dim: int) -> NDArray[np.float64]:
    data = io.BytesIO(read_bytes(path, MAX_BYTES))
    try:
        points = np.load(data, allow_pickle=False).astype(float, casting="same_kind")
    except (ValueError, TypeError, EOFError, MemoryError, AttributeError):
        raise InputError(f"{path} is not an array of real numbers saved by numpy.save.") from None
    points = points[:, None] if points.ndim == 1 else points
    if points.shape[1:] != (dim,) or not np.all(np.isfinite(points)):
        raise InputError(
            f"{path} must hold finite numbers of shape (n, {dim}), not {points.shape}."
        )
    return points


def _table(path: Path, dim: int) -> NDArray[np.float64]:
    records, separator = split_cells(read_text(path, MAX_BYTES, fallback="cp1252"))
    records = [record for record in records if not record.cells[0].startswith("# ")]
    first = next((i for i, r in enumerate(records) if 2 * r.numbers() >= max(len(r.cells), dim)), 0)
    rows = []
    for line, cells in records[first:]:
        rows.append([fields.number(cell, line) for cell in cells])
        if len(cells) != dim or np.any(np.isnan(rows[-1])):
            raise fields.FormatError(f"a point needs {dim} numbers, and only those.", line)
    cells_read = [fields.Line(line, cell) for line, cells in records[first:] for cell in cells]
    fields.require_clear_marks(cells_read, semicolons=separator == ";")
    return np.array(rows, float)

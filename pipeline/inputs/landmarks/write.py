"""Specimens as a file, in a format that `read_landmarks` and the field's programs read."""

import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from pipeline.errors import InputError
from pipeline.inputs.landmarks.collection import TABLES
from pipeline.inputs.table import Array, table_text
from pipeline.inputs.text import write_text

SUFFIXES = {"tps": ".tps", "nts": ".nts", "morphologika": ".txt", "npy": ".npy"}
SUFFIXES |= dict.fromkeys(TABLES, ".csv")


def write_tps(path: str | Path, coords: ArrayLike, names: Sequence[str]) -> None:
    """Write (specimens, points, dim) coordinates in full precision, with NaN as `NA`."""
    write_text(path, landmark_file(coords, names, "tps"))


def landmark_file(coords: ArrayLike, names: Sequence[str], format: str) -> str | bytes:
    """A file of (specimens, points, dim) coordinates in one of the formats of `SUFFIXES`."""
    shapes = np.asarray(coords, dtype=np.float64)
    if shapes.ndim != 3 or shapes.shape[2] not in (2, 3) or not shapes.size:
        raise InputError(f"Landmarks are (specimens, points, 2 or 3) numbers, not {shapes.shape}.")
    if len(names) != len(shapes):
        raise InputError(f"There are {len(names)} names for {len(shapes)} specimens.")
    if np.isinf(shapes).any():
        raise InputError("A landmark file cannot hold infinite coordinates.")
    # A line break in a name would begin an entry of its own.
    names = ["".join(c if c.isprintable() else " " for c in name).strip() for name in names]
    (count, size, dim), named = shapes.shape, list(zip(names, shapes, strict=True))
    axes = [f"{axis}{i + 1}" for i in range(size) for axis in "xyz"[:dim]]
    flat = shapes.reshape(count, -1)
    match format:
        case "tps":
            key = "LM3" if dim == 3 else "LM"
            return "".join(f"{key}={size}\n{_lines(x)}ID={name}\n" for name, x in named)
        case "nts":
            labels = "".join(name.replace(" ", "_").lstrip("'\"") + "\n" for name in names)
            return f"1 {count}L {size * dim} 0 dim={dim}\n{labels}{_lines(flat)}"
        case "morphologika":
            sizes = f"[individuals]\n{count}\n[landmarks]\n{size}\n[dimensions]\n{dim}\n"
            labels = "".join(name.lstrip("'[") + "\n" for name in names)
            points = "".join(f"'#{name}\n{_lines(x)}" for name, x in named)
            return f"{sizes}[names]\n{labels}[rawpoints]\n{points}"
        case "wide":
            return table_text(["id", *axes], ([name, *x.ravel().tolist()] for name, x in named))
        case "long":
            rows = ([name, i + 1, *p] for name, x in named for i, p in enumerate(x.tolist()))
            return table_text(["specimen", "landmark", *"xyz"[:dim]], rows)
        case "columns":
            return table_text(["", *names], zip(axes, *flat.tolist(), strict=True))
        case "npy":
            np.save(buffer := io.BytesIO(), shapes)
            return buffer.getvalue()
        case _:
            raise InputError(f"format must be one of {', '.join(SUFFIXES)}, not {format!r}.")


def _lines(rows: Array) -> str:
    return "".join(" ".join(map(repr, row)) + "\n" for row in rows.tolist()).replace("nan", "NA")

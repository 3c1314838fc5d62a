"""Sampled bridges as files."""

import csv
import shutil
from pathlib import Path

import numpy as np
import zarr

from pipeline import files
from pipeline.errors import InputError
from pipeline.inputs.landmarks import write_tps
from sdes.bridges.sample import Draw

FORMATS = (".zarr", ".csv", ".tps")


def check(path: Path, shapes: bool) -> None:
    if path.suffix.lower() == ".tps" and not shapes:
        raise InputError("--out: TPS is for runs between specimens. Use .zarr or .csv.")
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"--out: the name must end in one of {', '.join(FORMATS)}.")
    if path.exists():
        raise InputError(f"--out: {path} exists. Remove it, or choose another name.")
    files.check_writable(path.absolute().parent)


def write(path: Path, draw: Draw) -> None:
    """Writes paths of points or of shapes in the format that the name says, whole or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.tmp")
    try:
        {".zarr": _zarr, ".csv": _csv, ".tps": _tps}[path.suffix.lower()](draft, draw)
        draft.rename(path)
    finally:
        shutil.rmtree(draft) if draft.is_dir() else draft.unlink(missing_ok=True)


def _zarr(path: Path, draw: Draw) -> None:
    group = zarr.open_group(path, mode="w")
    point = ["landmark"] * (draw.paths.ndim == 4)
    arrays = {
        "paths": (draw.paths, ["path", "time", *point, "coordinate"]),
        "time": (draw.times, ["time"]),
        "log_weights": (draw.log_weights, ["path"]),
    }
    for name, (values, axes) in arrays.items():
        group.create_array(name, data=np.asarray(values), dimension_names=axes, fill_value=np.nan)


def _csv(path: Path, draw: Draw) -> None:
    """A row for each time of each path; for shapes, for each landmark too."""
    shapes, dim = draw.paths.ndim == 4, draw.paths.shape[-1]
    axes = ["landmark", *"xyz"[:dim]] if shapes else [f"x{i + 1}" for i in range(dim)]
    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["path", "log_weight", "t", *axes])
        for number, row, *point in np.ndindex(draw.paths.shape[:-1]):
            head = [number, draw.log_weights[number], draw.times[row], *(i + 1 for i in point)]
            writer.writerow([*head, *draw.paths[number, row, *point]])


def _tps(path: Path, draw: Draw) -> None:
    """A specimen for each time of each path, named for both and for the path's weight."""
    weights = enumerate(draw.log_weights)
    names = [f"path{i}_t{t:.6g}_logw{w:.6g}" for i, w in weights for t in draw.times]
    write_tps(path, draw.paths.reshape(-1, *draw.paths.shape[2:]), names)

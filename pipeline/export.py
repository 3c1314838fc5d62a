"""Sampled bridges as files."""

import csv
import shutil
from pathlib import Path

import numpy as np
import zarr

from pipeline import files
from pipeline.errors import InputError
from sdes.bridges.sample import Draw

FORMATS = (".zarr", ".csv")


def check(path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"--out: the name must end in one of {', '.join(FORMATS)}.")
    if path.exists():
        raise InputError(f"--out: {path} exists. Remove it, or choose another name.")
    files.check_writable(path.absolute().parent)


def write(path: Path, draw: Draw) -> None:
    """Writes the draw in the format that the name says. It appears only when whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.tmp")
    try:
        {".zarr": _zarr, ".csv": _csv}[path.suffix.lower()](draft, draw)
        draft.rename(path)
    finally:
        shutil.rmtree(draft) if draft.is_dir() else draft.unlink(missing_ok=True)


def _zarr(path: Path, draw: Draw) -> None:
    group = zarr.open_group(path, mode="w")
    arrays = {
        "paths": (draw.paths, ["path", "time", "coordinate"]),
        "time": (draw.times, ["time"]),
        "log_weights": (draw.log_weights, ["path"]),
    }
    for name, (values, axes) in arrays.items():
        group.create_array(name, data=np.asarray(values), dimension_names=axes, fill_value=np.nan)


def _csv(path: Path, draw: Draw) -> None:
    paths, times, log_weights = map(np.asarray, (draw.paths, draw.times, draw.log_weights))
    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["path", "log_weight", "t", *(f"x{i + 1}" for i in range(paths.shape[2]))])
        for number, (rows, log_weight) in enumerate(zip(paths, log_weights, strict=True)):
            writer.writerows([number, log_weight, t, *x] for t, x in zip(times, rows, strict=True))

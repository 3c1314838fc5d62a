"""Sampled bridges as files."""

import csv
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from pipeline import files
from pipeline.errors import InputError
from pipeline.inputs.landmarks.write import landmark_file
from sdes.smc.draws import Draw

FORMATS = (".zarr", ".csv", ".tps")
Axes = Mapping[str, Any]  # Those of a state, with their coordinates or None.


def check_axes(path: Path, axes: Axes) -> None:
    if path.suffix.lower() == ".tps" and "landmark" not in axes:
        raise InputError("--out: TPS is for runs between specimens. Use .zarr or .csv.")


def check(path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"--out: the name must end in one of {', '.join(FORMATS)}.")
    if path.exists():
        raise InputError(f"--out: {path} exists. Remove it, or choose another name.")
    files.check_writable(path.absolute().parent)


def write(path: Path, blocks: Iterable[Draw], axes: Axes) -> None:
    """Writes paths in the format that the name says, whole or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.tmp")
    try:
        first = 0
        for draw in blocks:
            {".zarr": _zarr, ".csv": _csv, ".tps": _tps}[path.suffix.lower()](
                draft, draw, first, axes
            )
            first += len(draw.paths)
        draft.rename(path)
    finally:
        shutil.rmtree(draft) if draft.is_dir() else draft.unlink(missing_ok=True)


def _zarr(path: Path, draw: Draw, first: int, axes: Axes) -> None:
    group: Any = zarr.open_group(path, mode="r+" if first else "w")
    if first:
        group["paths"].append(draw.paths)
        group["log_weights"].append(draw.log_weights)
        return
    arrays = {
        "paths": (draw.paths, ["path", "time", *axes]),
        "time": (draw.times, ["time"]),
        "log_weights": (draw.log_weights, ["path"]),
    } | {name: (values, [name]) for name, values in axes.items() if values is not None}
    for name, (values, names) in arrays.items():
        group.create_array(name, data=np.asarray(values), dimension_names=names, fill_value=np.nan)


def _csv(path: Path, draw: Draw, first: int, axes: Axes) -> None:
    """A row for each time of each path; for shapes, for each landmark too."""
    if not (shapes := "landmark" in axes):
        draw = draw._replace(paths=draw.paths.reshape(*draw.paths.shape[:2], -1))
    dim = draw.paths.shape[-1]
    names = ["landmark", *"xyz"[:dim]] if shapes else [f"x{i + 1}" for i in range(dim)]
    with path.open("a" if first else "w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerows([] if first else [["path", "log_weight", "t", *names]])
        for number, row, *point in np.ndindex(draw.paths.shape[:-1]):
            head = [first + number, draw.log_weights[number], draw.times[row]]
            writer.writerow([*head, *(i + 1 for i in point), *draw.paths[number, row, *point]])


def _tps(path: Path, draw: Draw, first: int, axes: Axes) -> None:
    """A specimen for each time of each path, named for both and for the path's weight."""
    weights = enumerate(draw.log_weights, first)
    names = [f"path{i}_t{t:.6g}_logw{w:.6g}" for i, w in weights for t in draw.times]
    text = landmark_file(draw.paths.reshape(-1, *draw.paths.shape[2:]), names, "tps")
    with path.open("a" if first else "w", encoding="utf-8") as file:
        file.write(str(text))

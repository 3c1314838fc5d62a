"""A sweep's folder: a run folder for each point of a grid."""

import itertools
import math
import os
import time
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pipeline import files
from pipeline.console import warn
from pipeline.errors import InputError
from pipeline.plan import identity, syntax
from pipeline.plan.read import MARKS, Source, parse_overrides, split_override
from pipeline.record import prepare
from pipeline.record.folder import SWEEP_FILE, RunFolder

FORMAT = 1
MAX_POINTS = 1000

Point = tuple[Source, dict[str, Any]]  # A job and its overrides.


class Grid(NamedTuple):
    points: Mapping[str, Point]
    out: Path
    axes: Mapping[str, Any]


def is_sweep(source: Source) -> bool:
    if isinstance(source, Mapping):
        return False
    return os.path.isfile(RunFolder(source).path / SWEEP_FILE)  # noqa: PTH113 (too long a name)


def axes_of(overrides: Sequence[str]) -> dict[str, list[Any]]:
    """The values of each `key=a,b,c`. Commas inside brackets or quotes do not split."""
    return {
        key: [text]
        if text in MARKS
        else syntax.parse(f"[{text or 'null'}]", f"The values of {key}")
        for key, text in map(split_override, overrides)
    }


def prepare_job(source: Source, overrides: Sequence[str], out: prepare.Out = None) -> Path:
    """The folder of a sweep over every combination of the overrides' values."""
    return prepare_grid(of(source, overrides, out))


def of(source: Source, overrides: Sequence[str], out: prepare.Out = None) -> Grid:
    """The points of a grid. If `source` is a sweep's folder, its points, with the overrides."""
    axes = axes_of(overrides)
    if not isinstance(source, Mapping) and is_sweep(source):
        if any(len(values) > 1 for values in axes.values()):
            raise InputError(f"{source} is a sweep already. To change its grid, name the job.")
        path, changes = RunFolder(source).path, parse_overrides(overrides)
        same = {child.path.name: (child.path, changes) for child in children(path)}
        return Grid(same, RunFolder(out or path).path, record(path)["axes"])
    if (count := math.prod(map(len, axes.values()))) > MAX_POINTS:
        raise InputError(f"The sweep has {count:,} points, past the limit of {MAX_POINTS:,}.")
    varied = {key: values for key, values in axes.items() if len(values) > 1}
    points = {}
    for values in itertools.product(*axes.values()):
        keys = dict(zip(axes, values, strict=True))
        points[prepare.label("", {key: keys[key] for key in varied}) or "run"] = (source, keys)
    fixed = {key: values[0] for key, values in axes.items() if key not in varied}
    default = prepare.default_folder(source, fixed)
    name = "-".join([default.name, "sweep", *sorted(identity.of_run(varied))])
    return Grid(points, RunFolder(out or default.with_name(name)).path, varied)


def prepare_grid(grid: Grid, stored_here: bool = True) -> Path:
    """The folder of a sweep over any named jobs. All are checked before any is written."""
    points, out, axes = grid.points, RunFolder(grid.out).path, grid.axes
    if all(point == (out / name, {}) for name, point in points.items()):
        return out
    old = record(out) if (out / SWEEP_FILE).exists() else {}
    if not old:
        prepare.check_unused(out, "sweep")
    runs = [prepare.check(source, keys, out / name) for name, (source, keys) in points.items()]
    if stored_here:  # A finished run may have had its store deleted.
        prepare.check_room([(job, folder) for job, folder in runs if not folder.metrics()])
    for note in dict.fromkeys(note for plan, _ in runs for note in plan.notes):
        warn(note)
    tracking = runs[0][0].job.tracking
    with RunFolder(out).locked():
        new = {"format": FORMAT, "id": uuid.uuid4().hex, "created": time.time()} | old
        new |= {"experiment": tracking.experiment, "uri": tracking.uri, "axes": dict(axes)}
        files.write_json(out / SWEEP_FILE, new | {"points": list(points)})
        for run in runs:
            with prepare.opened(*run):
                pass
    return out


def record(path: Path) -> dict[str, Any]:
    found = files.read_json(path / SWEEP_FILE)
    files.check_format(found["format"], FORMAT, path)
    return found


def children(path: Path) -> list[RunFolder]:
    return [RunFolder(path / name) for name in record(path)["points"]]


def runs_of(path: Path) -> list[RunFolder]:
    """The points of a sweep's folder, or the run that the folder is."""
    return children(path) if is_sweep(path) else [RunFolder(path)]

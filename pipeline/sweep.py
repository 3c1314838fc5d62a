"""Sweeps: a folder of run folders, one for each point of a grid, and their table."""

import itertools
import math
import time
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pipeline import cluster, files, prepare, stages, table, track
from pipeline.console import console, warn
from pipeline.errors import InputError, RunError
from pipeline.folder import SWEEP_FILE, RunFolder
from pipeline.job import identity, syntax
from pipeline.job.read import Source, split_override

FORMAT = 1
MAX_POINTS = 1000

Point = tuple[Source, dict[str, Any]]  # A job and its overrides.


def axes_of(overrides: Sequence[str]) -> dict[str, list[Any]]:
    """The values of each `key=a,b,c`. Commas inside brackets or quotes do not split."""
    pairs = map(split_override, overrides)
    return {key: syntax.parse(f"[{text or 'null'}]", f"The values of {key}") for key, text in pairs}


def prepare_grid(source: Source, overrides: Sequence[str], out: prepare.Out = None) -> Path:
    """The folder of a sweep over every combination of the overrides' values."""
    axes = axes_of(overrides)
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
    return prepare_points(points, Path(out or default.with_name(name)), varied)


def prepare_points(points: Mapping[str, Point], out: Path, axes: Mapping[str, Any]) -> Path:
    """The folder of a sweep over any named jobs. All are checked before any is written."""
    out = RunFolder(out).path
    old = record(out) if (out / SWEEP_FILE).exists() else {}
    if not old:
        prepare.check_unused(out, "sweep")
    runs = [prepare.check(source, keys, out / name) for name, (source, keys) in points.items()]
    prepare.check_room(runs)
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


def run(path: Path, ray_address: str | None = None) -> table.Table:
    """Runs the points that are not finished. One that fails does not stop the others."""
    todo = [child for child in children(path) if child.record()["state"] != "finished"]
    with RunFolder(path).locked():
        if todo:
            with cluster.connected(ray_address, todo[0].job().resources.cpus):
                for number, child in enumerate(todo, start=1):
                    console.print(f"{child.path.name} ({number} of {len(todo)})", style="bold")
                    try:
                        stages.run(child.path)
                    except RunError as error:
                        warn(f"{child.path.name} failed: {error}")
        return tabulate(path)


def tabulate(path: Path) -> table.Table:
    """Writes the sweep's table, and logs it with its parent run."""
    result = table.of_runs(children(path))
    with track.following(path, record(path)["uri"]):
        table.save(result, path)
    return result


def check_finished(path: Path) -> None:
    if left := [child.path.name for child in children(path) if not child.metrics()]:
        raise RunError(f"These runs did not finish, and are not in the table: {', '.join(left)}.")

"""Sweeps: a folder of run folders, one for each point of a grid, and their table."""

import itertools
import math
import os
import signal
import subprocess
import sys
import time
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pipeline import cluster, files, prepare, stages, table, track
from pipeline.console import console, warn
from pipeline.errors import InputError, Paused, RunError
from pipeline.folder import SWEEP_FILE, RunFolder
from pipeline.job import identity, syntax
from pipeline.job.read import Source, parse_overrides, split_override

FORMAT = 1
MAX_POINTS = 1000
MAX_DRIVERS = 16  # Each takes about a core and a gigabyte of this machine while it evaluates.

Point = tuple[Source, dict[str, Any]]  # A job and its overrides.


class Plan(NamedTuple):
    points: Mapping[str, Point]
    out: Path
    axes: Mapping[str, Any]


def is_sweep(source: Source) -> bool:
    if isinstance(source, Mapping):
        return False
    return os.path.isfile(RunFolder(source).path / SWEEP_FILE)  # noqa: PTH113 (too long a name)


def axes_of(overrides: Sequence[str]) -> dict[str, list[Any]]:
    """The values of each `key=a,b,c`. Commas inside brackets or quotes do not split."""
    pairs = map(split_override, overrides)
    return {key: syntax.parse(f"[{text or 'null'}]", f"The values of {key}") for key, text in pairs}


def prepare_grid(source: Source, overrides: Sequence[str], out: prepare.Out = None) -> Path:
    """The folder of a sweep over every combination of the overrides' values."""
    return prepare_plan(plan(source, overrides, out))


def plan(source: Source, overrides: Sequence[str], out: prepare.Out = None) -> Plan:
    """The points of a grid. If `source` is a sweep's folder, its points, with the overrides."""
    axes = axes_of(overrides)
    if not isinstance(source, Mapping) and is_sweep(source):
        if any(len(values) > 1 for values in axes.values()):
            raise InputError(f"{source} is a sweep already. To change its grid, name the job.")
        path, changes = RunFolder(source).path, parse_overrides(overrides)
        same = {child.path.name: (child.path, changes) for child in children(path)}
        return Plan(same, RunFolder(out or path).path, record(path)["axes"])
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
    return Plan(points, RunFolder(out or default.with_name(name)).path, varied)


def prepare_plan(plan: Plan, stored_here: bool = True) -> Path:
    """The folder of a sweep over any named jobs. All are checked before any is written."""
    points, out, axes = plan.points, RunFolder(plan.out).path, plan.axes
    if all(point == (out / name, {}) for name, point in points.items()):
        return out
    old = record(out) if (out / SWEEP_FILE).exists() else {}
    if not old:
        prepare.check_unused(out, "sweep")
    runs = [prepare.check(source, keys, out / name) for name, (source, keys) in points.items()]
    if stored_here:  # A finished run may have had its store deleted.
        prepare.check_room([(job, folder) for job, folder in runs if not folder.metrics()])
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


def run(path: Path, ray_address: str | None = None) -> table.Table:
    """Runs the points that are not finished. One that fails does not stop the others."""
    todo = [child for child in children(path) if child.record()["state"] != "finished"]
    with RunFolder(path).locked():
        if todo and ray_address:
            _side_by_side(todo, ray_address)
        elif todo:
            _in_turn(todo)
        return tabulate(path)


def _in_turn(todo: list[RunFolder]) -> None:
    with cluster.connected(None, todo[0].job().resources.cpus):
        for number, child in enumerate(todo, start=1):
            if stages.pause.is_set():
                raise Paused
            console.print(f"{child.path.name} ({number} of {len(todo)})", style="bold")
            try:
                stages.run(child.path)
            except Paused:
                raise
            except Exception as error:
                warn(f"{child.path.name} failed: {error}")


def _side_by_side(todo: list[RunFolder], address: str) -> None:
    """Runs as many at once as the cluster has room for, each driven by a process of its own."""
    with cluster.connected(address):
        nodes = list(cluster.nodes().values())
    need = max(cluster.divide(child.job(), nodes, len(todo)).trainers for child in todo)
    cpus, gpus = (int(sum(node.get(kind, 0) for node in nodes)) for kind in ("CPU", "GPU"))
    width = min((gpus or cpus) // need, len(todo), MAX_DRIVERS)
    command = [sys.executable, "-P", "-m", "pipeline", "run", f"--ray-address={address}"]
    waiting, running = todo[::-1], dict[subprocess.Popen[bytes], RunFolder]()
    try:
        while (waiting or running) and not stages.pause.is_set():
            if waiting and len(running) < width:
                child = waiting.pop()
                arguments = [*command, f"--share={width}", str(child.path)]
                running[subprocess.Popen(arguments, stdout=subprocess.DEVNULL)] = child
                console.print(f"{child.path.name} ({len(todo) - len(waiting)} of {len(todo)})")
            for driver in [driver for driver in running if driver.poll() is not None]:
                child = running.pop(driver)
                if driver.returncode:
                    warn(f"{child.path.name} failed: {child.record()['error'] or 'see above'}")
            time.sleep(0.1)
        if stages.pause.is_set():
            raise Paused
    finally:
        for driver in running:
            driver.send_signal(signal.SIGUSR1 if stages.pause.is_set() else signal.SIGTERM)
        for driver in running:
            driver.wait()


def tabulate(path: Path) -> table.Table:
    """Writes the sweep's table, with its figures if it is the paper's, and logs them."""
    with track.following(path, record(path)["uri"]):
        if experiment := record(path)["axes"].get("experiment"):
            from pipeline.reproduce.reports import report

            result = report(experiment, children(path), path / "plots")
        else:
            result = table.of_runs(children(path))
        table.save(result, path)
    return result


def check_finished(path: Path) -> None:
    if left := [child.path.name for child in children(path) if not child.metrics()]:
        raise RunError(f"These runs did not finish, and are not in the table: {', '.join(left)}.")

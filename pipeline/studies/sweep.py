"""Running a sweep's points, and making its table."""

import contextlib
import itertools
import os
import signal
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path

from pipeline.console import console, warn
from pipeline.engine import cluster, pause, warden
from pipeline.engine.remote import Ray
from pipeline.errors import Paused, RunError
from pipeline.record.folder import RunFolder
from pipeline.report import table, track
from pipeline.run import run_on
from pipeline.studies import grid

SAVE_SECONDS = 600  # For a run that is told to stop.
MAX_DRIVERS = 16  # Each takes about a core and a gigabyte of this machine while it evaluates.


def run(path: Path, ray_address: str | None = None) -> table.Table:
    """Runs the points that are not finished. One that fails does not stop the others."""
    todo = [child for child in grid.children(path) if child.record()["state"] != "finished"]
    with RunFolder(path).locked():
        if todo and ray_address:
            with warden.watching() as mark:
                _side_by_side(todo, ray_address, os.environ | mark)
        elif todo:
            _in_turn(todo)
        return tabulate(path)


def _in_turn(todo: list[RunFolder]) -> None:
    """Those that ask for the same machine share one Ray, its workers and what those compiled."""
    machines = defaultdict[tuple[int | None, ...], list[RunFolder]](list)
    for child in todo:
        resources = child.job().resources
        machines[resources.cpus, resources.gpus].append(child)
    numbers = itertools.count(1)
    for children in machines.values():
        with Ray() as engine:
            for child in children:
                if pause.is_set():
                    raise Paused
                console.print(f"{child.path.name} ({next(numbers)} of {len(todo)})", style="bold")
                try:
                    run_on(engine, child.path, (), None)
                except Paused:
                    raise
                except Exception as error:
                    warn(f"{child.path.name} failed: {error}")


def _side_by_side(todo: list[RunFolder], address: str, environment: dict[str, str]) -> None:
    """Runs as many at once as the cluster has room for, each driven by a process of its own."""
    with cluster.connected(address):
        nodes = cluster.nodes()
    need = max(cluster.divide(child.job().resources, nodes, len(todo)).trainers for child in todo)
    cpus, gpus = cluster.totals(nodes)
    width = min((gpus or cpus) // need, len(todo), MAX_DRIVERS)
    command = [sys.executable, "-P", "-m", "pipeline", "run", f"--ray-address={address}"]
    waiting, running = todo[::-1], dict[subprocess.Popen[bytes], RunFolder]()
    try:
        while (waiting or running) and not pause.is_set():
            if waiting and len(running) < width:
                child = waiting.pop()
                arguments = [*command, f"--share={width}", str(child.path)]
                driver = subprocess.Popen(arguments, env=environment, stdout=subprocess.DEVNULL)
                running[driver] = child
                console.print(f"{child.path.name} ({len(todo) - len(waiting)} of {len(todo)})")
            for driver in [driver for driver in running if driver.poll() is not None]:
                child = running.pop(driver)
                if driver.returncode:
                    warn(f"{child.path.name} failed: {child.record()['error'] or 'see above'}")
            time.sleep(0.1)
        if pause.is_set():
            raise Paused
    finally:
        for driver in running:
            driver.send_signal(signal.SIGUSR1 if pause.is_set() else signal.SIGTERM)
        for driver in running:
            with contextlib.suppress(subprocess.TimeoutExpired):
                driver.wait(SAVE_SECONDS)


def tabulate(path: Path) -> table.Table:
    """Writes the sweep's table, with its figures if it is the paper's, and logs them."""
    with track.following(path, grid.record(path)["uri"]):
        if experiment := grid.record(path)["axes"].get("experiment"):
            from pipeline.studies.paper.reports import report

            result = report(experiment, grid.children(path), path / "plots")
        else:
            result = table.of_runs(grid.children(path))
        table.save(result, path)
    return result


def check_finished(path: Path) -> None:
    if left := [child.path.name for child in grid.children(path) if not child.metrics()]:
        raise RunError(f"These runs did not finish, and are not in the table: {', '.join(left)}.")

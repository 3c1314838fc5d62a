"""A report on what a run needs, here and on a cluster's nodes."""

import json
import os
import shlex
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from pipeline import files
from pipeline.engine import cluster, devices, logs
from pipeline.errors import InputError, RunError
from pipeline.launch import checks, slurm
from pipeline.launch.profile import Profile
from pipeline.record import locks, prepare

QUEUE_SECONDS, MINUTES = 120, 10  # To get the nodes, and to check them.
Report = dict[str, Any]


class Line(NamedTuple):
    name: str
    ok: bool
    text: str


def report(folder: Path, profile: Profile | None, address: str | None) -> Iterator[Line]:
    away = bool(profile or address)  # A login node's GPU and network are then beside the point.
    if away:
        devices.leave_exclusive_gpus()
    here: dict[str, Callable[[], str]] = {
        "versions": checks.versions,
        **_of_machine(not away and devices.has_nvidia_gpu() and not _cpu_chosen(), None, False),
        "folder": partial(checks.folder, folder),
        "locking": partial(checks.locking, folder),
        "saving": partial(checks.saving, folder),
        "tracking": checks.tracking,
        "slurm": lambda: shutil.which("sbatch") or "not on this machine",
    }
    if profile:
        here["slurm"] = lambda: slurm.call("sinfo", "--version")
    yield from _lines(here)
    if profile:
        yield from _nodes("nodes", folder, partial(_on_slurm, profile))
    if address:
        yield from _nodes("ray", folder, partial(_on_ray, address))


def probe(place: str, gpus: bool, interface: str | None = None, several: bool = False) -> Report:
    """What one node finds. It leaves a file in `place`, for the asker to look for."""
    if not gpus:
        os.environ["JAX_PLATFORMS"] = "cpu"
    devices.set_up()
    try:
        handle, mark = tempfile.mkstemp(dir=place)
        os.close(handle)
    except OSError:
        mark = None
    return {
        "node": logs.node_name(),
        "mark": mark,
        "locked": locks.is_held(Path(place) / "lock"),
        "code": _code(),
        "lines": list(_lines(_of_machine(gpus, interface, several))),
    }


def _of_machine(gpus: bool, interface: str | None, several: bool) -> dict[str, Callable[[], str]]:
    return {
        "settings": checks.settings,
        "cuda": partial(checks.cuda, gpus),
        "devices": checks.processors,
        **({"gpu": checks.gpu} if gpus else {}),
        "proxies": checks.proxies,
        "interface": partial(checks.interface, interface, several),
    }


def _lines(named: Mapping[str, Callable[[], str]]) -> Iterator[Line]:
    for name, check in named.items():
        try:
            yield Line(name, True, check())
        except Exception as error:  # Whatever it is, it belongs in the report.
            yield Line(name, False, str(error) or type(error).__name__)


def _cpu_chosen() -> bool:
    return os.environ.get("JAX_PLATFORMS") == "cpu"


def _code() -> dict[str, str]:
    return {name: version for name, version in prepare.versions().items() if name != "git"}


def _nodes(title: str, folder: Path, ask: Callable[[str], list[Report]]) -> Iterator[Line]:
    try:
        with checks.scratch(folder) as place, locks.held(place / "lock"):
            reports = sorted(ask(str(place)), key=lambda found: found["node"])
            faults = [fault for found in reports for fault in _faults(found, folder)]
    except (InputError, RuntimeError, OSError) as error:
        yield Line(title, False, str(error))
        return
    names = ", ".join(found["node"] for found in reports)
    yield Line(title, not faults, " ".join(faults) or f"{names} can write and lock {folder}")
    alike: dict[Line, list[str]] = {}
    for found in reports:
        for line in found["lines"]:
            alike.setdefault(Line(*line), []).append(found["node"])
    for line, nodes in alike.items():
        yield line._replace(text=f"{', '.join(nodes)}: {line.text}")


def _faults(found: Report, folder: Path) -> Iterator[str]:
    name, code = found["node"], _code()
    if not (found["mark"] and files.afresh(Path(found["mark"])).exists()):
        yield f"{name} does not share {folder}, or cannot write it."
    elif not found["locked"]:
        yield f"{name} does not see our locks in {folder}, so two runs could use one folder."
    if other := [key for key in code if code[key] != found["code"].get(key)]:
        yield f"{name} has other versions of: {', '.join(other)}."


def _on_slurm(profile: Profile, place: str) -> list[Report]:
    arguments = json.dumps([place, bool(profile.gpus), profile.interface, profile.nodes > 1])
    command = shlex.join([profile.python, "-P", "-m", __name__, arguments])
    options = [*profile.options(), *shlex.split(" ".join(profile.directives))]
    options += ["--job-name=bridges-doctor", f"--time={MINUTES}", f"--immediate={QUEUE_SECONDS}"]
    lines = "\n".join(["set -eo pipefail", "{ :", *profile.setup, "} >&2", command])
    limit = QUEUE_SECONDS + 60 * (MINUTES + 1)
    output = slurm.call("srun", *options, "bash", "-c", lines, seconds=limit)
    return [json.loads(line) for line in output.splitlines() if line.startswith('{"node"')]


def _on_ray(address: str, place: str) -> list[Report]:
    with cluster.connected(address):
        import ray

        calls = {}
        for node in (node for node in ray.nodes() if node["Alive"]):
            gpus, where = int("GPU" in node["Resources"]), {"ray.io/node-id": node["NodeID"]}
            task: Any = ray.remote(num_cpus=0, num_gpus=gpus, label_selector=where, max_calls=1)
            calls[task(probe).remote(place, bool(gpus))] = node["NodeManagerHostname"]
        if late := ray.wait(list(calls), num_returns=len(calls), timeout=60 * MINUTES)[1]:
            raise RunError(f"No answer from {', '.join(calls[call] for call in late)}.")
        try:
            return ray.get(list(calls))
        except ray.exceptions.RayError as error:
            raise RunError(f"A node did not answer: {error}") from None


if __name__ == "__main__":
    print(json.dumps(probe(*json.loads(sys.argv[1]))))

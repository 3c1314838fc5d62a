"""Checks of what a run needs, here and on a cluster's nodes. Each gives a line, or raises."""

import json
import os
import shlex
import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from pipeline import files
from pipeline.engine import cluster
from pipeline.errors import RunError
from pipeline.launch import slurm
from pipeline.launch.profile import Profile
from pipeline.record import prepare

QUEUE_SECONDS = 120
Report = dict[str, Any]


def checks(
    folder: Path, profile: Profile | None, address: str | None
) -> dict[str, Callable[[], str]]:
    found: dict[str, Callable[[], str]] = {
        "versions": lambda: ", ".join(f"{k} {v}" for k, v in prepare.versions().items()),
        "devices": _devices,
        "folder": partial(_folder, folder),
        "tracking": _tracking,
        "slurm": lambda: shutil.which("sbatch") or "not on this machine",
    }
    if profile:
        found["slurm"] = lambda: slurm.call("sinfo", "--version")
        found["nodes"] = partial(_nodes, folder, partial(_on_slurm, profile))
    if address:
        found["ray"] = partial(_nodes, folder, partial(_on_ray, address))
    return found


def probe(place: str, gpus: bool) -> Report:
    """What one node finds. It leaves a file in `place`, for the asker to look for."""
    name = os.environ.get("SLURMD_NODENAME", os.uname().nodename)
    try:
        handle, mark = tempfile.mkstemp(dir=place)
        os.close(handle)
    except OSError:
        mark = None
    devices = _devices(None if gpus else "cpu")
    return {"node": name, "mark": mark, "gpus": gpus, "devices": devices, "code": _code()}


def _code() -> dict[str, str]:
    return {name: version for name, version in prepare.versions().items() if name != "git"}


def _devices(platform: str | None = None) -> str:
    import jax

    if platform:
        jax.config.update("jax_platforms", platform)
    kinds = Counter(device.device_kind for device in jax.local_devices())
    return ", ".join(f"{count} × {kind}" for kind, count in kinds.items())


def _folder(folder: Path) -> str:
    files.check_writable(folder)
    free = shutil.disk_usage(files.nearest_existing(folder)).free
    return f"{folder} can be written, and has {free / 1e9:,.1f} GB free"


def _tracking() -> str:
    from pipeline.report.track.client import connect

    uri = os.environ.get("MLFLOW_TRACKING_URI", "")
    if not uri or uri == "none" or uri.startswith("sqlite"):
        return "no server; `bridges ui` shows the run folders"
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", "10")
    try:
        connect(uri).search_experiments(max_results=1)
    except Exception as error:
        raise RunError(f"{uri} does not answer: {error}") from None
    return f"{uri} answers"


def _nodes(folder: Path, ask: Callable[[str], list[Report]]) -> str:
    with tempfile.TemporaryDirectory(
        prefix=".doctor-", dir=files.nearest_existing(folder)
    ) as place:
        reports, code, faults = sorted(ask(place), key=lambda r: r["node"]), _code(), []
        for report in reports:
            name = report["node"]
            if not (report["mark"] and Path(report["mark"]).exists()):
                faults.append(f"{name} does not share {folder}, or cannot write it.")
            if report["gpus"] and report["devices"].endswith("cpu"):
                faults.append(f"JAX sees no GPU on {name}: install the `cuda` extra.")
            if other := [key for key in code if code[key] != report["code"].get(key)]:
                faults.append(f"{name} has other versions of: {', '.join(other)}.")
    if faults:
        raise RunError(" ".join(faults))
    names = ", ".join(f"{report['node']} ({report['devices']})" for report in reports)
    return f"{names} can write {folder}"


def _on_slurm(profile: Profile, place: str) -> list[Report]:
    command = shlex.join([profile.python, "-P", "-m", __name__, place, str(profile.gpus)])
    options = [*profile.options(), *shlex.split(" ".join(profile.directives))]
    options += ["--job-name=bridges-doctor", "--time=5", f"--immediate={QUEUE_SECONDS}"]
    lines = "\n".join(["set -eo pipefail", "{ :", *profile.setup, "} >&2", command])
    output = slurm.call("srun", *options, "bash", "-c", lines, seconds=QUEUE_SECONDS + 330)
    return [json.loads(line) for line in output.splitlines() if line.startswith("{")]


def _on_ray(address: str, place: str) -> list[Report]:
    with cluster.connected(address):
        import ray

        calls = []
        for id, resources in cluster.nodes().items():
            gpus = int("GPU" in resources)
            where = {"ray.io/node-id": id}
            task: Any = ray.remote(num_cpus=0, num_gpus=gpus, label_selector=where)(probe)
            calls.append(task.remote(place, bool(gpus)))
        try:
            return ray.get(calls, timeout=QUEUE_SECONDS)
        except ray.exceptions.RayError as error:
            raise RunError(f"A node did not answer: {error}") from None


if __name__ == "__main__":
    print(json.dumps(probe(sys.argv[1], sys.argv[2] != "0")))

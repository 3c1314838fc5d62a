"""Reaching Ray, and dividing what it has between generators and trainers."""

import contextlib
import logging
import os
import secrets
import site
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from pipeline.console import redact
from pipeline.engine import network
from pipeline.errors import InputError
from pipeline.plan.schema import Job, Resources

QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "none",  # A head would still report that reports are off.
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
OBJECT_STORE_BYTES = 80 * 2**20  # Ray's least: no path passes through it.
STARTS, START_SECONDS = 3, 600  # Of a node. Imports from a shared file system can take minutes.
MAX_TEMP_DIR = 43  # Ray's socket paths must fit in 107 bytes.


class Layout(NamedTuple):
    """The actors of one run. A GPU has one actor at a time."""

    generators: int
    trainers: int
    gpu: bool
    overlap: bool  # Whether training starts while shards are still being made.
    hosts: frozenset[str]  # The ids of the nodes that it counts on.


@contextlib.contextmanager
def connected(address: str | None) -> Iterator[bool]:
    """Ray as this process already has it, else the one at `address`. Gives whether it has any."""
    loopback = {} if address else {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    with environment(QUIET | network.unproxied() | loopback):
        import ray

        with _joined(address) if address and not ray.is_initialized() else contextlib.nullcontext():
            yield ray.is_initialized()


def init(address: str, **options: Any) -> None:
    """`ray.init`. Ray would have its workers import from the working folder before all else."""
    import ray
    from ray.job_config import JobConfig

    job = JobConfig()
    job._client_job = not _imports_from(Path.cwd())  # Ray leaves the folder out for such a job.
    ray.init(address, job_config=job, logging_level=logging.ERROR, log_to_driver=False, **options)


def patient() -> dict[str, str]:
    """The environment in which Ray's daemons allow for a cold file system and a busy machine."""
    waits = {
        "RAY_gcs_server_port_wait_time_s": "120",
        "RAY_raylet_start_wait_time_s": "600",
        "RAY_worker_register_timeout_seconds": "600",
        "RAY_worker_niceness": "0",  # At Ray's 15, any other process would starve the workers.
    }
    return {name: os.environ.get(name, value) for name, value in waits.items()}


def private_home(folder: Path, token: str | None = None) -> dict[str, str]:
    """The environment of Ray's daemons: a token, and a home that keeps them from calling out.

    Without ~/ray_bootstrap_config.yaml, Ray's head asks cloud metadata addresses where it runs.
    """
    (folder / "ray_bootstrap_config.yaml").write_text("{}\n")
    file = folder / "token"
    file.touch(0o600)
    file.write_text(token or secrets.token_hex(32))
    return {
        "HOME": str(folder),
        "BRIDGES_HOME": str(Path.home()),
        "PYTHONUSERBASE": site.getuserbase(),
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN_PATH": str(file),
    }


@contextlib.contextmanager
def environment(changes: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in changes}
    os.environ.update(changes)
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            if value is not None:
                os.environ[name] = value


@contextlib.contextmanager
def scratch() -> Iterator[Path]:
    """A private folder for a Ray node, with a path short enough for its sockets."""
    short = len(tempfile.gettempdir()) + len("/bridges-12345678") <= MAX_TEMP_DIR
    with tempfile.TemporaryDirectory(
        prefix="bridges-", dir=None if short else "/tmp", ignore_cleanup_errors=True
    ) as temp:
        yield Path(temp)


def nodes() -> dict[str, dict[str, float]]:
    """The resources of each live node, by its id."""
    import ray

    return {node["NodeID"]: node["Resources"] for node in ray.nodes() if node["Alive"]}


def totals(nodes: Mapping[str, Mapping[str, float]]) -> list[int]:
    """Their cores and their GPUs."""
    return [int(sum(has.get(kind, 0) for has in nodes.values())) for kind in ("CPU", "GPU")]


def wanted(job: Job, nodes: Mapping[str, Mapping[str, float]]) -> Resources:
    """A series or a tree is many small tasks, so by default it takes cores if they are more."""
    cpus, gpus = totals(nodes)
    on_cores = job.has_data and job.resources.gpus is None and cpus > gpus
    return job.resources.model_copy(update={"gpus": 0}) if on_cores else job.resources


def divide(
    resources: Resources, nodes: Mapping[str, Mapping[str, float]], share: int = 1
) -> Layout:
    """The actors on these nodes, by id. A request that they cannot meet is refused.

    Unless it says otherwise, a run takes one part in `share` of them.
    """
    cpus, gpus = totals(nodes)
    if (resources.gpus or 0) > gpus:
        raise InputError(f"resources.gpus: is {resources.gpus}, and the cluster has {gpus}.")
    gpus = gpus if resources.gpus is None else resources.gpus
    slots, unit = (gpus, "GPUs") if gpus else (cpus, "cores")
    hosts = frozenset(id for id, has in nodes.items() if has.get("GPU" if gpus else "CPU"))
    places = gpus or len(hosts)
    trainers = resources.trainers or max(places // share, 1)
    if trainers > slots:
        raise InputError(
            f"resources.trainers: {trainers} processes need as many {unit}, "
            f"and the cluster has {slots}."
        )
    part = max(slots // share, 1)
    overlap = not gpus or trainers < part
    room = part - trainers if gpus and overlap else part
    generators = min(resources.generators or room, room)
    return Layout(generators, trainers, bool(gpus), overlap, hosts)


def family(processes: Iterable[psutil.Process]) -> set[psutil.Process]:
    """The processes, and all that they have started."""
    found = set(processes)
    for process in list(found):
        with contextlib.suppress(psutil.Error):
            found.update(process.children(recursive=True))
    return found


def kill(processes: set[psutil.Process]) -> None:
    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.kill()
    psutil.wait_procs(list(processes), timeout=2)


def _imports_from(folder: Path) -> bool:
    """Whether this process does, and the folder holds no other package with a name of ours."""
    if folder not in (Path(entry).resolve() for entry in sys.path):
        return False
    specs = [(PathFinder.find_spec(n, [str(folder)]), find_spec(n)) for n in ("pipeline", "sdes")]
    return all(
        ours and there.origin == ours.origin for there, ours in specs if there and there.origin
    )


@contextlib.contextmanager
def _joined(address: str) -> Iterator[None]:
    import ray

    if "://" in address:
        raise InputError(
            "--ray-address: must be `auto` or the head's host:port, on a node of the cluster. "
            "From elsewhere, use `bridges submit --ray URL`."
        )
    try:
        network.check_reachable(address)
        init(address)
    except (OSError, ValueError, RuntimeError, ray.exceptions.AuthenticationError) as error:
        raise InputError(redact(f"Cannot join Ray at {address}: {error}")) from None
    try:
        yield
    finally:
        ray.shutdown()

"""Reaching Ray, embedded or running, and dividing what it has between generators and trainers."""

import contextlib
import logging
import os
import secrets
import site
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from pipeline.console import redact
from pipeline.errors import InputError
from pipeline.job.schema import Job

QUIET = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0"}
MAX_TEMP_DIR = 43  # Ray's socket paths must fit in 107 bytes.
_LOGGING: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}


class Layout(NamedTuple):
    """The actors of one run. A GPU has one actor at a time."""

    generators: int
    trainers: int
    gpu: bool
    overlap: bool  # Whether training starts while shards are still being made.


@contextlib.contextmanager
def connected(address: str | None, cpus: int | None = None) -> Iterator[None]:
    """Ray as this process already has it, else the cluster at `address`, else an embedded one."""
    loopback = {} if address else {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    with environment(QUIET | loopback):
        import ray

        if ray.is_initialized():
            yield
            return
        with _joined(address) if address else _embedded(cpus):
            yield


def private_home(folder: Path) -> dict[str, str]:
    """The environment of Ray's daemons: a fresh token, and a home that keeps them from calling out.

    Without ~/ray_bootstrap_config.yaml, Ray's head asks cloud metadata addresses where it runs.
    """
    (folder / "ray_bootstrap_config.yaml").write_text("{}\n")
    token = folder / "token"
    token.touch(0o600)
    token.write_text(secrets.token_hex(32))
    return {
        "HOME": str(folder),
        "BRIDGES_HOME": str(Path.home()),
        "PYTHONUSERBASE": site.getuserbase(),
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN_PATH": str(token),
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


def layout(job: Job) -> Layout:
    """How the job runs on the cluster as it is now. A request that it cannot meet is refused."""
    import ray

    nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
    cpus, gpus = (int(sum(node.get(kind, 0) for node in nodes)) for kind in ("CPU", "GPU"))
    slots, unit = (gpus, "GPUs") if gpus else (cpus, "cores")
    trainers = job.resources.trainers or gpus or sum("CPU" in node for node in nodes)
    if not 0 < trainers <= slots:
        raise InputError(
            f"resources.trainers: {max(trainers, 1)} processes need as many {unit}, "
            f"and the cluster has {slots}."
        )
    overlap = not gpus or trainers < gpus
    room = gpus - trainers if gpus and overlap else slots
    generators = min(job.resources.generators or room, room, job.shards)
    return Layout(generators, trainers, bool(gpus), overlap)


@contextlib.contextmanager
def _joined(address: str) -> Iterator[None]:
    import ray

    try:
        ray.init(address, **_LOGGING)
    except (ConnectionError, ValueError, ray.exceptions.AuthenticationError) as error:
        raise InputError(redact(f"Cannot join Ray at {address}: {error}")) from None
    try:
        yield
    finally:
        ray.shutdown()


@contextlib.contextmanager
def _embedded(cpus: int | None) -> Iterator[None]:
    import ray

    short = len(tempfile.gettempdir()) + len("/bridges-12345678") <= MAX_TEMP_DIR
    me = psutil.Process()
    others = set(me.children(recursive=True))
    usable = len(me.cpu_affinity()) if hasattr(me, "cpu_affinity") else os.cpu_count()
    with tempfile.TemporaryDirectory(
        prefix="bridges-", dir=None if short else "/tmp", ignore_cleanup_errors=True
    ) as temp:
        private = private_home(Path(temp))
        token = {name: value for name, value in private.items() if name.startswith("RAY_")}
        daemons: set[psutil.Process] = set()
        with environment(token):
            _forget_token()
            try:
                # Ray forks only to start programs, which JAX's threads do not disturb.
                with environment(private), warnings.catch_warnings(action="ignore"):
                    try:
                        ray.init(
                            "local",
                            num_cpus=cpus or usable,
                            include_dashboard=False,
                            object_store_memory=80 * 2**20,
                            _temp_dir=temp,
                            **_LOGGING,
                        )
                    finally:
                        daemons = set(me.children()) - others
                yield
            finally:
                _end(daemons)
                _forget_token()


def _forget_token() -> None:
    """Ray reads its token once in a process, and each embedded Ray has its own."""
    import_module("ray._raylet").AuthenticationTokenLoader.instance().reset_cache()


def _end(daemons: set[psutil.Process]) -> None:
    """Shuts Ray down, and ends by id whatever it started and left behind."""
    import ray

    family = set(daemons)
    for daemon in daemons:
        with contextlib.suppress(psutil.Error):
            family.update(daemon.children(recursive=True))
    try:
        ray.shutdown()
    finally:
        for process in family:
            with contextlib.suppress(psutil.Error):
                process.kill()
        psutil.wait_procs(list(family), timeout=2)

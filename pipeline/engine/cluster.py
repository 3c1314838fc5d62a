"""Reaching Ray, embedded or running, and dividing what it has between generators and trainers."""

import contextlib
import logging
import os
import secrets
import site
import socket
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock
from urllib.parse import urlsplit

import psutil

from pipeline.console import redact
from pipeline.errors import InputError
from pipeline.plan.schema import Resources

QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "none",  # A head would still report that reports are off.
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
OBJECT_STORE_BYTES = 80 * 2**20  # Ray's least: no path passes through it.
MAX_TEMP_DIR = 43  # Ray's socket paths must fit in 107 bytes.
_LOGGING: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}


class Layout(NamedTuple):
    """The actors of one run. A GPU has one actor at a time."""

    generators: int
    trainers: int
    gpu: bool
    overlap: bool  # Whether training starts while shards are still being made.
    hosts: frozenset[str]  # The ids of the nodes that it counts on.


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


def divide(
    resources: Resources, nodes: Mapping[str, Mapping[str, float]], share: int = 1
) -> Layout:
    """The actors on these nodes, by id. A request that they cannot meet is refused.

    Unless it says otherwise, a run takes one part in `share` of them.
    """
    cpus, gpus = (int(sum(has.get(kind, 0) for has in nodes.values())) for kind in ("CPU", "GPU"))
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


def check_reachable(address: str) -> None:
    """Raises at once where Ray's clients would try for minutes."""
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        host, port = parts.hostname, parts.port
    except ValueError as error:
        raise ConnectionError(error) from None
    if port:
        socket.create_connection((host, port), timeout=10).close()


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


@contextlib.contextmanager
def _joined(address: str) -> Iterator[None]:
    import ray

    if "://" in address:
        raise InputError(
            "--ray-address: must be `auto` or the head's host:port, on a node of the cluster. "
            "From elsewhere, use `bridges submit --ray URL`."
        )
    try:
        check_reachable(address)
        ray.init(address, **_LOGGING)
    except (OSError, ValueError, RuntimeError, ray.exceptions.AuthenticationError) as error:
        raise InputError(redact(f"Cannot join Ray at {address}: {error}")) from None
    try:
        yield
    finally:
        ray.shutdown()


@contextlib.contextmanager
def _embedded(cpus: int | None) -> Iterator[None]:
    import ray

    me = psutil.Process()
    others = set(me.children(recursive=True))
    usable = len(me.cpu_affinity()) if hasattr(me, "cpu_affinity") else os.cpu_count()
    with scratch() as temp:
        private = private_home(temp)
        token = {name: value for name, value in private.items() if name.startswith("RAY_")}
        daemons: set[psutil.Process] = set()
        with environment(token):
            _forget_token()
            try:
                # Ray forks only to start programs, which JAX's threads do not disturb.
                with environment(private), _bare(), warnings.catch_warnings(action="ignore"):
                    try:
                        ray.init(
                            "local",
                            num_cpus=cpus or usable,
                            include_dashboard=False,
                            object_store_memory=OBJECT_STORE_BYTES,
                            _temp_dir=str(temp),
                            **_LOGGING,
                        )
                    finally:
                        daemons = set(me.children()) - others
                yield
            finally:
                _end(daemons)
                _forget_token()


@contextlib.contextmanager
def _bare() -> Iterator[None]:
    """Leaves out three daemons that cost two seconds, and that `ray.init` has no switch for."""
    node = import_module("ray._private.node").Node
    unused = {"start_api_server", "start_monitor", "start_log_monitor"} & vars(node).keys()
    with mock.patch.multiple(node, **dict.fromkeys(unused, lambda *_, **__: None)):
        yield


def _forget_token() -> None:
    """Ray reads its token once in a process, and each embedded Ray has its own."""
    import_module("ray._raylet").AuthenticationTokenLoader.instance().reset_cache()


def _end(daemons: set[psutil.Process]) -> None:
    """Shuts Ray down, and ends by id whatever it started and left behind."""
    import ray

    started = family(daemons)
    try:
        ray.shutdown()
    finally:
        kill(started)

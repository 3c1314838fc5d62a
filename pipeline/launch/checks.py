"""Checks of what a run needs on one machine. Each gives a line, or raises."""

import contextlib
import os
import platform
import re
import shutil
import socket
import tempfile
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from pipeline import files
from pipeline.engine import cluster, devices, network
from pipeline.errors import InputError, RunError
from pipeline.plan.schema import Tracking
from pipeline.record import locks, prepare
from pipeline.record.checkpoints import Orbax
from pipeline.report.track import sqlite

_SETTINGS = re.compile(r"(XLA|JAX|NCCL|NVIDIA_TF32)_\w+|CUDA_VISIBLE_DEVICES|LD_LIBRARY_PATH")


def versions() -> str:
    found = ", ".join(f"{name} {version}" for name, version in prepare.versions().items())
    return f"{found}, on {platform.platform()}"


def settings() -> str:
    names = [n for n in sorted(os.environ) if _SETTINGS.fullmatch(n) or n == "LOADEDMODULES"]
    return " ".join(f"{name}={os.environ[name]}" for name in names) or "none"


def processors() -> str:
    import jax

    kinds = Counter(device.device_kind for device in jax.local_devices())
    return ", ".join(f"{count} × {kind}" for kind, count in kinds.items())


def cuda(expected: bool) -> str:
    """Whether JAX computes on a GPU, and with which libraries. It must be the first to use JAX."""
    if not expected:
        return "no GPU here"
    devices.require_gpu()
    if foreign := devices.shadowing():
        raise RunError(f"LD_LIBRARY_PATH shadows pip's {', '.join(foreign)}. Unload the module.")
    return " ".join(map(str, devices.libraries())) or "no CUDA library is loaded"


def gpu() -> str:
    if devices.platform() == "cpu":
        return "not compared, since JAX uses none"
    from pipeline.launch import trial

    return trial.compared()


def folder(path: Path) -> str:
    files.check_writable(path)
    free = shutil.disk_usage(files.nearest_existing(path)).free
    return f"{path} can be written, and has {free / 1e9:,.1f} GB free"


def locking(path: Path) -> str:
    with scratch(path) as place:
        with locks.held(lock := place / "lock"):
            excludes = locks.is_held(lock)
        if not excludes or locks.is_held(lock):
            raise RunError(f"Locks in {path} do not work, so two runs could use one folder.")
        if locks.are_supported(place):
            return "file locks work"
    return f"no file locks; leases work, and outlive a killed run by {locks.LEASE_SECONDS:.0f} s"


def saving(path: Path) -> str:
    """The libraries that write checkpoints and MLflow's database take locks of their own."""
    import numpy as np
    from sqlalchemy import NullPool, create_engine

    with scratch(path) as place:
        (checkpoints := Orbax(place / "checkpoints")).save(0, {"x": np.arange(3)})
        checkpoints.wait()
        if checkpoints.read(0)["x"].tolist() != [0, 1, 2]:
            raise RunError(f"A checkpoint in {path} is not read back as it was saved.")
        with create_engine(sqlite.address(place / "db"), poolclass=NullPool).begin() as database:
            database.exec_driver_sql("CREATE TABLE trial (x)")
    return "Orbax saves and restores a checkpoint, and SQLite writes a database"


@contextlib.contextmanager
def scratch(path: Path) -> Iterator[Path]:
    """A folder on the same file system as `path`, which need not exist yet."""
    with tempfile.TemporaryDirectory(prefix=".doctor-", dir=files.nearest_existing(path)) as place:
        yield Path(place)


def proxies() -> str:
    """Whether gRPC, on which Ray and JAX depend, reaches this machine past them."""
    if not (names := network.proxies()):
        return "none"
    import grpc

    server = grpc.server(ThreadPoolExecutor(1))
    address = f"{network.LOOPBACK}:{server.add_insecure_port(f'{network.LOOPBACK}:0')}"
    server.start()
    try:
        with cluster.environment(network.unproxied()), grpc.insecure_channel(address) as channel:
            grpc.channel_ready_future(channel).result(20)
    except grpc.FutureTimeoutError:
        raise RunError(f"gRPC does not get past {', '.join(names)}. Unset them.") from None
    finally:
        server.stop(0)
    return f"{', '.join(names)} set; traffic between our processes goes past"


def interface(name: str | None, needed: bool) -> str:
    """The network that Ray, JAX's coordinator, Gloo and NCCL would use between nodes."""
    try:
        address = network.own_address(name)
        socket.create_server((address, 0)).close()
    except (InputError, OSError):
        if needed:
            raise
        return "none by the host name, which only a run on several nodes needs"
    return f"{network.addresses().get(address, 'the host name')} at {address}"


def tracking() -> str:
    from pipeline.report.track.client import check_artifacts, connect

    uri = os.environ.get("MLFLOW_TRACKING_URI", "")
    if not uri or uri == "none" or uri.startswith("sqlite"):
        return "no server; `bridges ui` shows the run folders"
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", "10")
    try:
        client = connect(uri)
        found = client.get_experiment_by_name(Tracking().experiment) or client.get_experiment("0")
    except Exception as error:
        raise RunError(f"{uri} does not answer: {error}") from None
    from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

    check_artifacts(store := found.artifact_location)
    try:
        if (path := store.removeprefix("file://")).startswith("/"):
            files.check_writable(Path(path))
        with contextlib.suppress(FileNotFoundError):
            get_artifact_repository(store, tracking_uri=uri).list_artifacts()
    except Exception as error:
        raise RunError(f"{uri} answers, and its artifacts in {store} do not: {error}") from None
    return f"{uri} answers, and so do its artifacts in {store}"

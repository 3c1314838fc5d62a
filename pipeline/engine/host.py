"""The Ray actor: a process that is set up before JAX chooses its devices, and holds workers."""

import ctypes
import gc
import math
import os
import platform
import socket
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

from pipeline.engine import cache, devices, logs, network
from pipeline.errors import RunError
from pipeline.record.folder import RunFolder


class Recipe(NamedTuple):
    """How a host makes a worker. The run folder is all that it needs of the driver."""

    id: str
    kind: type
    folder: Path


class Host:
    def __init__(self, gpu: bool, threads: int | None = None, count: int | None = None) -> None:
        """A host without a GPU of its own never touches one, and can have `count` CPU devices."""
        if home := os.environ.pop("BRIDGES_HOME", None):  # Ray's daemons have a private home.
            os.environ["HOME"] = home
        gc.set_threshold(50_000)  # The collector would otherwise take a sixth of the import time.
        _reuse_memory()
        if threads:
            os.environ["PJRT_NPROC"] = str(threads)
        if not gpu:
            devices.configure("jax_platforms", "cpu")
        if count:
            devices.configure("jax_num_cpu_devices", count)
        cache.choose()
        self._gpu = gpu
        self._workers: dict[str, tuple[Any, Any]] = {}
        devices.set_up()

    def where(self) -> tuple[str, str, int]:
        import ray

        return ray.get_runtime_context().get_node_id(), logs.node_name(), os.getpid()

    def address(self, alone: bool) -> str:
        """A free port for JAX's coordinator: on loopback, if all ranks are `alone` on this node."""
        with socket.create_server((host := _own_address(alone), 0)) as probe:
            return f"{host}:{probe.getsockname()[1]}"

    def join(self, rank: int, size: int, coordinator: str, patience: float) -> dict[str, Any]:
        """Becomes one rank of a JAX group, which talks over the network that Ray does."""
        import jax
        from jax._src.lib import _jax

        own = _own_address(coordinator.startswith(network.LOOPBACK))
        if size > 1:
            os.environ.update(network.unproxied())
            if interface := network.addresses().get(own):
                os.environ.setdefault("NCCL_SOCKET_IFNAME", f"={interface.partition(':')[0]}")
            jax.distributed.initialize(
                coordinator,
                size,
                rank,
                cluster_detection_method="deactivate",
                coordinator_bind_address=coordinator,
                initialization_timeout=math.ceil(2 * patience),  # The driver says more, earlier.
            )
        # JAX has no setting for Gloo's address, which would be that of the host name.
        gloo = partial(_jax.make_gloo_tcp_collectives, hostname=own)
        with mock.patch.object(_jax, "make_gloo_tcp_collectives", gloo):
            self._check_gpu()
            if jax.process_count() != size:
                raise RunError(f"JAX joined {jax.process_count()} training processes, not {size}.")
        place = {"nccl": os.environ.get("NCCL_SOCKET_IFNAME"), **whereabouts()}
        return {"processes": size, "rank": rank, "devices": jax.device_count(), **place}

    def call(self, recipe: Recipe, method: Callable[..., Any], *arguments: Any) -> Any:
        if recipe.id not in self._workers:
            cache.replace_bad_entries()
            self._check_gpu()
            if not (folder := RunFolder(recipe.folder)).exists():
                raise RunError(
                    f"{logs.node_name()} cannot see {recipe.folder}. The run folder must be on "
                    "a file system that all nodes share."
                )
            with (plan := folder.plan()).settings():
                self._workers[recipe.id] = plan, recipe.kind(plan, folder)
        plan, worker = self._workers[recipe.id]
        with plan.settings():
            return method(worker, *arguments)

    def drop(self, id: str) -> None:
        if self._workers.pop(id, None):
            _return_memory()

    def _check_gpu(self) -> None:
        if self._gpu:
            devices.require_gpu()


def whereabouts() -> dict[str, Any]:
    """Where this process runs, for the run's history."""
    return {
        "node": logs.node_name(),
        "pid": os.getpid(),
        "platform": devices.platform(),
        "gpu": os.environ.get("CUDA_VISIBLE_DEVICES") or None,
    }


def _own_address(alone: bool) -> str:
    import ray

    return network.LOOPBACK if alone else ray.util.get_node_ip_address()


def _reuse_memory() -> None:
    """By default glibc maps each large buffer afresh, and every page of it then faults."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_max, arena_max = -1, -4, -8
        for option, value in {trim_threshold: 2**30, mmap_max: 0, arena_max: 1}.items():
            ctypes.CDLL(None).mallopt(option, value)


def _return_memory() -> None:
    """An idle host would otherwise keep all that it had, while the driver needs its own most."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)

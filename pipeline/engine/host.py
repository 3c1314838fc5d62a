"""The Ray actor: a process that is set up before JAX chooses its devices, and holds workers."""

import ctypes
import gc
import os
import platform
import socket
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from pipeline.engine import cache
from pipeline.errors import RunError
from pipeline.record.folder import RunFolder


class Recipe(NamedTuple):
    """How a host makes a worker. The run folder is all that it needs of the driver."""

    id: str
    kind: type
    folder: Path


class Host:
    def __init__(self, gpu: bool, threads: int | None = None, devices: int | None = None) -> None:
        """A host without a GPU of its own never touches one."""
        if home := os.environ.pop("BRIDGES_HOME", None):  # Ray's daemons have a private home.
            os.environ["HOME"] = home
        os.environ["TPU_SKIP_MDS_QUERY"] = "1"
        gc.set_threshold(50_000)  # The collector would otherwise take a sixth of the import time.
        _reuse_memory()
        if threads:
            os.environ["PJRT_NPROC"] = str(threads)
        cache.use()
        import jax

        if not gpu:
            jax.config.update("jax_platforms", "cpu")
        if devices:
            jax.config.update("jax_num_cpu_devices", devices)
        self._workers: dict[str, tuple[Any, Any]] = {}

    def address(self) -> str:
        """A free port on this node, for JAX's coordinator."""
        import ray

        host = ray.util.get_node_ip_address()
        with socket.create_server((host, 0)) as probe:
            return f"{host}:{probe.getsockname()[1]}"

    def join(self, rank: int, size: int, coordinator: str) -> dict[str, Any]:
        """Becomes one rank of a JAX group."""
        import jax

        if size > 1:
            os.environ["JAX_COORDINATOR_BIND_ADDRESS"] = coordinator
            jax.distributed.initialize(
                coordinator, size, rank, cluster_detection_method="deactivate"
            )
        if jax.process_count() != size:
            raise RunError(f"JAX joined {jax.process_count()} training processes, not {size}.")
        return {"processes": size, "rank": rank, "devices": jax.device_count(), **whereabouts()}

    def call(self, recipe: Recipe, method: Callable[..., Any], *arguments: Any) -> Any:
        if recipe.id not in self._workers:
            if not (folder := RunFolder(recipe.folder)).exists():
                raise RunError(
                    f"{os.uname().nodename} cannot see {recipe.folder}. The run folder must be on "
                    "a file system that all nodes share."
                )
            with (plan := folder.plan()).settings():
                self._workers[recipe.id] = plan, recipe.kind(plan, folder)
        plan, worker = self._workers[recipe.id]
        with plan.settings():
            return method(worker, *arguments)

    def drop(self, id: str) -> None:
        self._workers.pop(id, None)


def whereabouts() -> dict[str, Any]:
    """Where this process runs, for the run's history."""
    import jax

    return {
        "node": os.environ.get("SLURMD_NODENAME", os.uname().nodename),
        "pid": os.getpid(),
        "platform": jax.default_backend(),
        "gpu": os.environ.get("CUDA_VISIBLE_DEVICES") or None,
    }


def _reuse_memory() -> None:
    """By default glibc maps each large buffer afresh, and every page of it then faults."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_max, arena_max = -1, -4, -8
        for option, value in {trim_threshold: 2**30, mmap_max: 0, arena_max: 1}.items():
            ctypes.CDLL(None).mallopt(option, value)

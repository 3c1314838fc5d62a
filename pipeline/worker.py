"""How a Ray actor sets up its process, before JAX chooses its devices."""

import ctypes
import os
import platform
from pathlib import Path
from typing import Any

import jax

from pipeline.errors import RunError
from pipeline.folder import RunFolder
from pipeline.job.schema import Job


def enter(path: Path, gpu: bool, threads: int | None = None) -> tuple[RunFolder, Job]:
    """The run's folder and job. An actor without a GPU of its own never touches one."""
    if home := os.environ.pop("BRIDGES_HOME", None):  # Ray's daemons have a private home.
        os.environ["HOME"] = home
    os.environ["TPU_SKIP_MDS_QUERY"] = "1"
    _reuse_memory()
    if threads:
        os.environ["PJRT_NPROC"] = str(threads)
    if not gpu:
        jax.config.update("jax_platforms", "cpu")
    folder = RunFolder(path)
    if not folder.exists():
        raise RunError(
            f"{os.uname().nodename} cannot see {path}. The run folder must be on a file system "
            "that all nodes share."
        )
    job = folder.job()
    jax.config.update("jax_enable_x64", job.dtype == "float64")
    # A GPU would otherwise round the factors of float32 products to ten bits.
    jax.config.update("jax_default_matmul_precision", "float32")
    return folder, job


def _reuse_memory() -> None:
    """By default glibc maps each large buffer afresh, and every page of it then faults."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_max, arena_max = -1, -4, -8
        for option, value in {trim_threshold: 2**30, mmap_max: 0, arena_max: 1}.items():
            ctypes.CDLL(None).mallopt(option, value)


def whereabouts() -> dict[str, Any]:
    """Where this actor runs, for the run's history."""
    return {
        "node": os.environ.get("SLURMD_NODENAME", os.uname().nodename),
        "pid": os.getpid(),
        "platform": jax.default_backend(),
        "gpu": os.environ.get("CUDA_VISIBLE_DEVICES") or None,
    }

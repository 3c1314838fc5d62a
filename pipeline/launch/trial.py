"""A small job on the GPU and on the CPU, compared."""

import math
import time
import warnings
from typing import Any

import jax
import numpy as np

from pipeline.errors import RunError
from pipeline.plan.settings import settings
from pipeline.run import learn
from pipeline.stages.bridge import Bridge

JOB: dict[str, Any] = {
    "steps": 20,
    "start": 1.0,
    "data": {"paths": 4096, "shard_paths": 1024},
    "network": {"width": 16, "depth": 2},
    "train": {"steps": 100, "batch": 256},
    "evaluate": {"samples": 1024, "refine": 1},
}
# Rounding can change a resampling, after which two runs differ as two seeds do.
LIMITS = {"products": 1e-5, "scores": 0.05, "log densities": 4.0, "a second run": 0.0}


def compared() -> str:
    """How far the default device is from the CPU, or from itself. Too far raises `RunError`."""
    (gpu, seconds), (again, _), (cpu, on_cpu) = _learned(None), _learned(None), _learned(0)
    x = np.random.default_rng(0).normal(1, 0.5, (256, gpu.dim))
    ours, twice, theirs = (bridge.score(0.5, x) for bridge in (gpu, again, cpu))
    both = gpu.metrics, cpu.metrics
    error = math.hypot(*(metrics["log_density_se"] for metrics in both))
    gaps = {
        "products": _product_error(),
        "scores": _relative(ours, theirs),
        "log densities": abs(both[0]["log_density"] - both[1]["log_density"]) / error,
        "a second run": _relative(twice, ours),
    }
    line = (
        "products are off by {:.1g}; against the CPU, scores by {:.1g} and the log density by "
        "{:.1f} standard errors; a second run by {:.1g}; ".format(*gaps.values())
        + f"{seconds:.0f} s, and {on_cpu:.0f} s on the CPU"
    )
    if wrong := [name for name, gap in gaps.items() if not gap <= LIMITS[name]]:
        raise RunError(f"Too far apart: {', '.join(wrong)} ({line}).")
    return line


def _learned(gpus: int | None) -> tuple[Bridge, float]:
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        bridge = learn({"name": "benes", "dim": 3}, end=1.0, **JOB, resources={"gpus": gpus})
    return bridge, time.perf_counter() - began


def _product_error() -> float:
    """About 3e-7 in true float32, and 3e-4 in TF32."""
    matrix = np.random.default_rng(0).normal(size=(256, 256)).astype("float32")
    with settings("float32"):
        return _relative(jax.jit(lambda a: a @ a)(matrix), matrix.astype(float) @ matrix)


def _relative(found: Any, wanted: Any) -> float:
    return float(np.linalg.norm(np.asarray(found) - wanted) / np.linalg.norm(wanted))

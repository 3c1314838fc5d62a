"""The defaults that depend on the method and the problem."""

import math
from typing import Any

import numpy as np

from pipeline.errors import InputError
from pipeline.job.read import assign, flatten
from pipeline.job.schema import Job
from sdes.flow import ShapeSDE
from sdes.problem import Problem

SHARD_BYTES = 96 * 2**20
MAX_SHARD_BYTES = 2 * 2**30
EVALUATED_VALUES = 2**24
WINDOW_VALUES = 2**30
MAX_GUIDED_DIM = 512  # Its tables hold a d × d matrix for each time.


def path_bytes(job: Job, dim: int) -> int:
    """What one path takes in the store: its points, weights and origins, and its end."""
    size = np.dtype(job.dtype).itemsize
    return (job.steps + 1) * ((dim + 1) * size + 4) + dim * size


def with_defaults(job: Job, problem: Problem) -> Job:
    """The job with every key that shapes its result filled in."""
    tree, dim = job.model_dump(), problem.sde.dim
    given = flatten(tree)
    fits = max(SHARD_BYTES // path_bytes(job, dim), 16)
    samples = min(max(2**15 // dim, 512), 4096, max(EVALUATED_VALUES // (job.steps * dim), 16))
    chosen: dict[str, Any] = {"evaluate.samples": samples, "evaluate.refine": 4}
    if job.is_rival:
        _check_rival(job, problem)
    if not job.trains:
        for key, default in (chosen | _sampler(job, dim)).items():
            assign(tree, key, given.get(key, default))
        return Job.model_validate(tree)
    chosen |= _whole_paths(job, dim, fits) if job.whole_paths else _weighted(job, problem, fits)
    chosen["network.kind"] = "mlp"
    if isinstance(problem.sde, ShapeSDE):
        chosen |= _flow(job, problem.sde, fits)
        if job.data.tilt == "auto":  # A Gaussian along each axis cannot follow a shape.
            chosen["data.tilt"] = given["data.tilt"] = "none"
    elif job.network.kind not in (None, "mlp"):
        raise InputError(f"network.kind: {job.network.kind} is for the kunita model. Use mlp.")
    keys = chosen | given
    shard = keys["data.shard_paths"]
    keys["data.paths"] = shard * max(math.ceil(keys["data.paths"] / shard), 2)
    for key in chosen:
        assign(tree, key, keys[key])
    if (size := shard * path_bytes(job, dim)) > MAX_SHARD_BYTES:
        raise InputError(
            f"data.shard_paths: a shard would take {size / 2**30:,.1f} GiB, "
            f"past the limit of {MAX_SHARD_BYTES // 2**30}. Lower it, or steps."
        )
    return Job.model_validate(tree)


def _weighted(job: Job, problem: Problem, fits: int) -> dict[str, Any]:
    """A linear SDE gets a small budget: its Gaussian start is right up to sampling error."""
    linear = problem.sde.is_linear(*problem.origin)
    shard = min(2 ** int(math.log2(fits)), 1024 if linear and problem.sde.dim > 4 else 8192)
    paths, steps = (max(16 * shard, 16384), 500) if linear else (max(32 * shard, 16384), 4000)
    if linear and problem.end.is_point:
        paths, steps = paths // 2, steps // 2
    return _network(problem.sde.dim) | {
        "data.shard_paths": shard,
        "data.paths": paths,
        "train.steps": steps,
        "train.batch": 1024,
        "train.learning_rate": 3e-3,
        "train.steps_per_dispatch": 50,
    }


def _network(dim: int) -> dict[str, Any]:
    return {"network.width": 64 if dim <= 4 else 128, "network.depth": 3 if dim <= 4 else 2}


def _flow(job: Job, sde: ShapeSDE, fits: int) -> dict[str, Any]:
    """The kernel is written into the job, so that it stays when the landmarks are resampled."""
    kind = job.network.kind or ("operator" if job.whole_paths else "pairs")
    if kind == "mlp" or (job.whole_paths and kind != "operator"):
        raise InputError(f"network.kind: method {job.method} cannot use {kind} on a Kunita flow.")
    chosen: dict[str, Any] = {
        "network.kind": kind,
        "network.width": 32 if kind == "pairs" else 16,
        "network.depth": 2 if kind == "pairs" else 3,
        "evaluate.refine": 1,
    }
    if job.sde.name:
        chosen |= {"sde.width": sde.kernel.width, "sde.amplitude": sde.kernel.amplitude}
    if job.whole_paths:
        return chosen
    return chosen | {
        "data.shard_paths": min(2 ** int(math.log2(fits)), 256),
        "data.paths": 4096,
        "data.substeps": 1,
        "train.steps": 1000,
        "train.batch": min(max(4096 // len(sde.base), 16), 1024),
        "train.steps_per_dispatch": 20,
    }


def _whole_paths(job: Job, dim: int, fits: int) -> dict[str, Any]:
    """The paper's budget: 100,000 paths in batches of 100, and for `db_forward` as many again."""
    batch, phases = job.train.batch or 100, 2 if job.method == "db_forward" else 1
    shard = job.data.shard_paths or batch * min(max(fits // batch, 1), 10)
    if shard % batch or job.train.steps_per_dispatch not in (None, shard // batch):
        raise InputError(
            f"data.shard_paths: method {job.method} takes whole paths, so a shard must hold "
            "train.batch × train.steps_per_dispatch of them."
        )
    paths = job.data.paths or batch * math.ceil((job.train.steps or 1000 * phases) / phases)
    steps = math.ceil(paths / batch)
    if phases == 2:
        turn = max(math.ceil(paths / shard), 2) * shard // batch
        if (steps := job.train.steps or 2 * turn) <= turn:
            raise InputError(
                f"train.steps: db_forward takes its first {turn:,} steps on the stored paths, "
                "and needs more for the forward bridge. Raise it, or lower data.paths."
            )
    return (_network(dim) if job.is_rival else {"network.width": 128, "network.depth": 2}) | {
        "data.shard_paths": shard,
        "data.paths": paths,
        "train.steps": steps,
        "train.batch": batch,
        "train.learning_rate": 0.01,
        "train.steps_per_dispatch": shard // batch,
    }


def _sampler(job: Job, dim: int) -> dict[str, Any]:
    if job.method == "guided":
        return {"sampler.burn_in": 200}
    return {"sampler.tries": max(min(WINDOW_VALUES // (job.steps * dim), 4_000_000), 10_000)}


def _check_rival(job: Job, problem: Problem) -> None:
    if not problem.end.is_point or isinstance(problem.sde, ShapeSDE):
        raise InputError(
            f"method: {job.method} needs end.point, and a model other than kunita. Use weighted."
        )
    if job.method == "guided" and problem.sde.dim > MAX_GUIDED_DIM:
        raise InputError(f"method: guided takes at most {MAX_GUIDED_DIM} dimensions. Use weighted.")

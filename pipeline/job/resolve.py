"""A job checked against its model and made complete, with what identifies its result."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pipeline.errors import InputError
from pipeline.job import identity
from pipeline.job.defaults import path_bytes, with_defaults
from pipeline.job.model import Factory
from pipeline.job.problem import build_problem, half_widths, precision
from pipeline.job.read import FILE_KEYS, assign, flatten
from pipeline.job.schema import Job, Model, settled
from pipeline.job.shapes import with_points
from sdes.ends import Point
from sdes.flow import ShapeSDE
from sdes.problem import Problem


@dataclass(frozen=True)
class Resolved:
    job: Job
    dim: int
    inputs: dict[str, bytes]  # The user's files, by their place in a run folder.
    portable: dict[str, Any]  # The job, naming those places.
    identity: identity.Identity

    @property
    def store_bytes(self) -> int:
        return self.job.shards * (self.job.data.shard_paths or 0) * path_bytes(self.job, self.dim)


def resolve(job: Job) -> Resolved:
    with precision(job):
        factory = Factory(job.sde)
        arguments = factory.arguments(job.sde.arguments)
        model = Model(name=job.sde.name, factory=job.sde.factory, **arguments)
        job = job.model_copy(update={"sde": model})
        problem = build_problem(job, factory)
        factory.check(problem.sde)
        job = with_defaults(job, problem)
        _check_ends(job, problem)
        if job.method == "window":
            half_widths(job, problem.sde.dim)
        if job.evaluate.points:
            finer = with_points(job, job.evaluate.points)
            _check_ends(finer, build_problem(finer, factory))
    tree, inputs = job.model_dump(exclude_none=True), dict[str, bytes]()
    tree["sde"] |= job.sde.arguments
    keys = flatten(tree)
    for section in ("data", "train", "evaluate"):
        if tree[section]["seed"] == job.seed:  # So it follows `seed` if this job is used again.
            del tree[section]["seed"]
    for key in keys.keys() & FILE_KEYS:
        if key == "sde.factory":
            home, function = settled(factory.file).parent, keys[key].rpartition(":")[2]
            files = {f"inputs/model/{f.relative_to(home)}": f for f in sorted(factory.files)}
            place, label = f"inputs/model/{settled(factory.file).name}:{function}", function
        else:
            place, label = f"inputs/{key.partition('.')[0]}/{Path(keys[key]).name}", "file"
            files = {place: Path(keys[key])}
        contents = {name: file.read_bytes() for name, file in files.items()}
        digests = b"".join(sorted(hashlib.sha256(data).digest() for data in contents.values()))
        keys[key] = f"{label} with content {hashlib.sha256(digests).hexdigest()[:16]}"
        inputs |= contents
        assign(tree, key, place)
    return Resolved(job, problem.sde.dim, inputs, tree, identity.of_run(keys))


def _check_ends(job: Job, problem: Problem) -> None:
    sde = problem.sde

    def valid(t: jax.Array, x: jax.Array) -> jax.Array:
        total = jnp.sum(sde.ito_drift(t, x) + sde.noise(t, x).variances())
        return sde.contains(x) & jnp.isfinite(total)

    points = {"start": (0.0, problem.start)}
    if isinstance(problem.end.law, Point):
        points["end"] = (job.horizon, problem.end.law.value)
    check = jax.jit(valid)
    for key, (t, x) in points.items():
        if not check(t, x):
            raise InputError(
                f"{key}: lies outside the model's domain, is too large for {job.dtype}, or the "
                f"drift or diffusion is not finite there at t = {t:g}."
            )
    if problem.is_degenerate and not np.any(
        [sde.noise(*jax.device_put(at)).variances() for at in points.values()]
    ):
        raise InputError("sde: the diffusion is zero, and an equation without noise has no bridge.")
    if isinstance(sde, ShapeSDE) and problem.is_degenerate:
        raise InputError(
            "sde.nugget: the landmarks are too close for this width, so their covariance is "
            "singular. Raise the nugget, or lower sde.width or shapes.points."
        )
    if job.method not in ("weighted", "window") and problem.is_degenerate:
        raise InputError(
            f"method: {job.method} inverts σσᵀ, which is singular for this noise. Use weighted."
        )

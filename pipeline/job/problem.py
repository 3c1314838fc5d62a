"""The mathematical problem that a job describes."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pipeline.errors import InputError
from pipeline.inputs.points import read_points
from pipeline.job import schema
from pipeline.job.model import Factory
from pipeline.job.schema import Job, settled
from pipeline.job.shapes import read_pair
from sdes import ends
from sdes.flow import ShapeSDE
from sdes.problem import Problem


def precision(job: Job) -> AbstractContextManager[Any]:
    """The context in which all of a job's JAX code runs."""
    return jax.enable_x64(job.dtype == "float64")


def build_problem(job: Job, factory: Factory | None = None) -> Problem:
    factory = factory or Factory(job.sde)
    if isinstance(job.start, schema.Specimen):
        return _between_shapes(job, factory)
    if factory.takes("shapes") and job.sde.name:
        raise InputError(f"start: {job.sde.name} needs specimens, as {{file: a.tps, specimen: 0}}.")
    sde = factory.build(job.sde.arguments)
    start = vector(job.start, sde.dim, "start")
    return Problem(sde, job.horizon, job.steps, start, _end(job.end, sde.dim))


def _between_shapes(job: Job, factory: Factory) -> Problem:
    """A model that has arguments named `shapes` and `horizon` is given the job's."""
    pair = settled(read_pair(job))[0]
    shapes = np.stack([pair.start, pair.end])
    offered = {"shapes": shapes, "horizon": job.horizon}
    sde = factory.build(job.sde.arguments | {k: v for k, v in offered.items() if factory.takes(k)})
    if sde.dim != pair.start.size:
        raise InputError(
            f"sde: has {sde.dim} dimensions, but the specimens have {pair.start.size} coordinates."
        )
    start, end = (shapes - (sde.base if isinstance(sde, ShapeSDE) else 0)).reshape(2, -1)
    return Problem(sde, job.horizon, job.steps, start, ends.End(ends.Point(end)))


def vector(value: float | list[float], dim: int, key: str) -> ends.Vector:
    if isinstance(value, list) and len(value) != dim:
        raise InputError(
            f"{key}: has {len(value)} numbers, but the SDE has {dim} dimensions. "
            f"Give {dim}, or one number for all."
        )
    return np.full(dim, value, float)


def half_widths(job: Job, dim: int) -> ends.Vector | None:
    """The window that the job asks for, if any."""
    if job.sampler.window is None:
        return None
    half = vector(job.sampler.window, dim, "sampler.window")
    if np.any(half <= 0):
        raise InputError("sampler.window: must be greater than 0.")
    return half


def _end(end: schema.End, dim: int) -> ends.End:
    if end.point is not None:
        return ends.End(ends.Point(vector(end.point, dim, "end.point")))
    if end.range:
        low = vector(end.range.low, dim, "end.range.low")
        high = vector(end.range.high, dim, "end.range.high")
        if np.any(low > high) or np.all(low == high):
            raise InputError("end.range: low must be below high.")
        return ends.End(ends.Box(low, high))
    if end.weighted_by:
        return ends.End(_law(end.weighted_by, dim, "end.weighted_by"), weighted=True)
    return ends.End(_law(settled(end.distributed_as), dim, "end.distributed_as"))


def _law(law: schema.Law, dim: int, key: str) -> ends.Law:
    if law.circle:
        if dim != 2:
            raise InputError(f"{key}.circle: needs an SDE in 2 dimensions, not {dim}.")
        return ends.Circle(vector(law.circle.centre, 2, f"{key}.circle.centre"), law.circle.radius)
    if law.gaussian:
        sd = vector(law.gaussian.sd, dim, f"{key}.gaussian.sd")
        if np.any(sd <= 0):
            raise InputError(f"{key}.gaussian.sd: must be greater than 0.")
        return ends.Normal(vector(law.gaussian.mean, dim, f"{key}.gaussian.mean"), sd)
    return ends.Samples(read_points(Path(settled(law.samples).file), dim))

"""Trial runs that choose how the adjoint is simulated: its substeps and its tilt."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.adjoint.cloud import Cloud, Health
from sdes.adjoint.tilt import Tilt
from sdes.model.euler import euler
from sdes.model.problem import Problem
from sdes.numerics.arrays import Vector
from sdes.numerics.compiling import light_jit

MAX_STIFFNESS = 0.15  # Heun's error in the cloud's variance is then about 1%.
MAX_SUBSTEPS = 8
MULTIPLICATIVE_SUBSTEPS = 3  # k steps give the cloud 1 − 1/k of the skew that such noise causes.
MAX_LOST = 1e-3
FORWARD_PATHS = 1024
# The least weight that a cloud must have beyond the start, on every side. A tilt is narrowed only
# when it must be, since that starves the places that bridges reach early.
PLAIN_COVER, TILTED_COVER = 0.02, 0.001


class Plan(NamedTuple):
    substeps: int = 1
    tilt: Tilt | None = None


Kernel = Callable[[int, Array, Tilt | None], tuple[Cloud, Health]]


def plan(
    problem: Problem,
    kernel: Kernel,
    key: Array,
    substeps: int | None = None,
    tilt: Literal["auto", "none"] | float = "auto",
) -> Plan:
    """The plan for `kernel`, which is `cloud.simulate` for this problem and a number of paths.

    The tilt is the Gaussian fit to forward paths from the start, with a margin added to its
    variance. An automatic tilt is used only when the plain adjoint loses paths, misses the start
    or spreads far past it, and is then the broadest that covers the start. A linear SDE needs no
    cover, since its Gaussian start is right everywhere. A number scales the default margin.
    """
    least = substeps or (1 if problem.sde.is_additive(*problem.origin) else MULTIPLICATIVE_SUBSTEPS)

    def settled(health: Health, used: int, tilt: Tilt | None) -> Plan:
        wanted = math.ceil(used * float(np.quantile(health.stiffness, 0.9)) / MAX_STIFFNESS)
        return Plan(substeps or min(max(wanted, least), MAX_SUBSTEPS), tilt)

    cloud, health = kernel(least, key, None)
    plain, sound = settled(health, least, None), float(np.sum(health.lost)) < MAX_LOST
    if tilt == "none" or (tilt == "auto" and sound and problem.sde.is_linear(*problem.origin)):
        return plain
    centre, variance, margin = _forward_fit(problem, key)
    covered = sound and _cover(problem, cloud) >= PLAIN_COVER
    if tilt == "auto" and covered and np.all(_spread(cloud) < 3 * margin):
        return plain

    @cache
    def tried(scale: float) -> tuple[bool, Plan]:
        chosen = Tilt(jnp.asarray(centre), jnp.asarray(1 / (variance + (scale * margin) ** 2)))
        cloud, health = kernel(least, key, chosen)
        return _cover(problem, cloud) >= TILTED_COVER, settled(health, least, chosen)

    scales = 0.75 ** np.arange(14) if isinstance(tilt, str) else np.array([tilt])
    if not any(tried(scale)[0] for scale in scales[[0, len(scales) // 2, -1]]):
        return tried(scales[-1])[1]
    return next(found for covers, found in map(tried, scales) if covers)


def misses(problem: Problem, kernel: Kernel, key: Array, chosen: Plan) -> bool:
    """Whether, in spite of a tilt, paths are lost and the rest have no weight about the start."""
    if chosen.tilt is None:
        return False
    cloud, health = kernel(chosen.substeps, key, chosen.tilt)
    return float(np.sum(health.lost)) >= MAX_LOST and not _cover(problem, cloud) > 0


def _spread(cloud: Cloud) -> Vector:
    """The weighted standard deviation of each coordinate at time 0."""
    x, w = np.asarray(cloud.paths[:, 0], float), np.exp(cloud.log_weights[:, 0]) / len(cloud.paths)
    return np.sqrt(w @ (x - w @ x) ** 2)


def _cover(problem: Problem, cloud: Cloud) -> float:
    """The least weight on any side of the start, with slack for a start at the domain's edge."""
    x, w = np.asarray(cloud.paths[:, 0], float), np.exp(cloud.log_weights[:, 0]) / len(cloud.paths)
    slack = _spread(cloud) / 4
    sides = w @ (x < problem.start + slack), w @ (x > problem.start - slack)
    return float(np.min(sides))


def _forward_fit(problem: Problem, key: Array) -> tuple[Vector, Vector, Vector]:
    """The mean and variance of forward paths at each time, and a margin that reaches the end."""
    sde, fine, n = problem.sde, MAX_SUBSTEPS, FORWARD_PATHS

    @light_jit
    def draw(key: Array) -> tuple[Array, Array, Array]:
        end_key, path_key = jax.random.split(key)
        starts = jnp.broadcast_to(jnp.asarray(problem.start), (n, sde.dim))
        paths = euler(sde, sde.ito_drift, path_key, starts, problem.times, fine)
        return paths, jax.vmap(jax.vmap(sde.contains))(paths), problem.end.law.draw(end_key, n)

    paths, inside, ends = map(np.asarray, draw(key))
    kept: Any = np.ma.array(paths, float, mask=np.broadcast_to(~inside[..., None], paths.shape))
    centre, variance = kept.mean(axis=0).filled(0), kept.var(axis=0).filled(0)
    gap = np.quantile(np.abs(ends - centre[-1]), 0.95, axis=0)
    margin = np.maximum(1.5 * np.sqrt(variance.max(axis=0)), gap / 3.3)
    return centre, variance, np.where(margin > 0, margin, np.inf)

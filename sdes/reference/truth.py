"""Points of the true bridge with their true scores, and a score's errors on them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.model.problem import Problem, Score
from sdes.numerics.compiling import light_jit
from sdes.smc.bridges import follow

SUBSTEPS = 4


class Truth(NamedTuple):
    """n draws from the true bridge at each of the L grid times before the horizon."""

    x: Array  # (L, n, d)
    y: Array  # (n, d)
    score: Array  # (L, n, d)


def from_score(problem: Problem, score: Score, key: Array, n: int) -> Truth:
    """The bridge of an exact score, simulated on a grid finer than the problem's."""

    @light_jit
    def draw(key: Array) -> Truth:
        end_key, path_key = jax.random.split(key)
        ends = problem.end.law.draw(end_key, n)
        starts = jnp.broadcast_to(jnp.asarray(problem.start), ends.shape)
        times = jnp.linspace(0, problem.horizon, problem.steps * SUBSTEPS + 1)
        paths = follow(problem, score, path_key, starts, ends, times).paths
        return _scored(problem, score, paths[:, :-1:SUBSTEPS].swapaxes(0, 1), ends)

    return draw(key)


def at_start(problem: Problem, score: Score, ends: Array) -> Truth:
    """The paper's test points: the start, at every time."""
    x = np.broadcast_to(problem.start, (problem.steps, *ends.shape))
    return light_jit(lambda x: _scored(problem, score, x, ends))(x)


def errors(problem: Problem, score: Score, truth: Truth) -> tuple[Array, Array]:
    """At each of the truth's points: the mean squared error of a coordinate, and ½‖σᵀ(ŝ − s)‖²."""

    def at_point(t: Array, x: Array, y: Array, true: Array) -> tuple[Array, Array]:
        miss = score(t, x, y) - true
        return jnp.mean(miss**2), jnp.sum(miss * problem.sde.noise(t, x).covariance(miss)) / 2

    def at_time(row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        t, x, true = row
        return jax.vmap(at_point, (None, 0, 0, 0))(t, x, truth.y, true)

    return jax.lax.map(at_time, (problem.times[:-1], truth.x, truth.score))


def _scored(problem: Problem, score: Score, x: Array, y: Array) -> Truth:
    scores = jax.vmap(jax.vmap(score, (None, 0, 0)), (0, 0, None))(problem.times[:-1], x, y)
    return Truth(x, y, scores)

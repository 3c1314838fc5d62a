"""What tests of the mathematics share."""

from functools import partial

import jax
import numpy as np

from sdes.adjoint import cloud
from sdes.model.ends import End, Point
from sdes.model.problem import Problem
from sdes.smc.bridges import follow


def problem(sde, start, end, horizon=1.0, steps=50):
    end = end if isinstance(end, End) else End(Point(np.full(sde.dim, end, float)))
    return Problem(sde, horizon, steps, np.full(sde.dim, start, float), end)


def adjoint_cloud(task, n, substeps=1, tilt=None, seed=0):
    simulate = jax.jit(partial(cloud.simulate, task, n, substeps))
    return jax.device_get(simulate(jax.random.key(seed), tilt))


def bridges(task, score, n, times=None, seed=0):
    def draw(key):
        end_key, path_key = jax.random.split(key)
        starts, ends = np.tile(task.start, (n, 1)), task.end.law.draw(end_key, n)
        return follow(task, score, path_key, *jax.device_put((starts, ends, grid)))

    grid = task.grid if times is None else times
    return jax.device_get(jax.jit(draw)(jax.random.key(seed)))


def moments(x, log_weights):
    """The weighted mean and variance along the first axis."""
    weights = np.exp(log_weights - np.max(log_weights))
    mean = np.average(x, axis=0, weights=weights)
    return mean, np.average((x - mean) ** 2, axis=0, weights=weights)

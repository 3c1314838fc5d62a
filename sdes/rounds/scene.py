"""What stays fixed through the rounds: the twist, and the units in which the network sees."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.compiling import light_jit
from sdes.ends import Vector
from sdes.problem import Problem
from sdes.score.frame import Frame
from sdes.twist.linear import Linear
from sdes.twist.steps import Twist

TOGETHER = 8  # Up to this many coordinates are one site of the network.
PROBES = 24  # Points at which the drift's slope is looked at.


class Scene(Frame):
    path: Array  # With the next two, the twist's linear stand-in.
    drift: Array
    slope: Array
    axes: Array  # (m, m): orthogonal directions of the noise, each with a scale of its own
    read: Array  # (d, d): from a change of state to the network's coordinates
    mean: Array  # (L + 1, d): of the trial bridges
    sd: Array  # (L + 1, d): of those bridges, in the network's coordinates
    units: Array  # (2, d): the usual size of the state and of the drift, likewise
    links: Array  # (sites, sites): how strongly the drift couples the network's sites
    bend: Array  # How much the drift's slope varies, times the horizon.
    trust: Array  # 1, or 0 for the twist alone.

    def twist(self, problem: Problem, times: Array) -> Twist:
        linear = Linear(self.path, self.drift, self.slope, self.axes)
        return Twist(problem, linear, times, self.axes)


def sites(problem: Problem) -> int:
    return 1 if problem.sde.dim <= TOGETHER or problem.is_degenerate else problem.sde.dim


def survey(problem: Problem, linear: Linear, paths: Vector) -> Scene:
    """The scene for a twist, from trial bridges (n, L + 1, d) on every route."""
    dim, horizon = problem.sde.dim, problem.horizon
    probes = light_jit(partial(_probe, problem))(linear, paths[:: max(len(paths) // PROBES, 1)])
    factor, slopes, drifts = (np.nan_to_num(np.asarray(a, float)) for a in probes)
    states = np.asarray(paths, float)
    axes: Any
    if problem.is_degenerate:
        spread = states.std(axis=(0, 1))
        axes, read = np.eye(factor.shape[1]), np.diag(1 / np.where(spread > 0, spread, 1))
    else:
        axes = _axes(np.linalg.solve(factor, slopes) @ factor)
        # Coordinates that share a network are given the same sense.
        axes = axes * np.where(np.linalg.solve(factor, problem.start) @ axes > 0, -1, 1)
        read = np.linalg.inv(factor @ axes) / horizon**0.5
    seen, slopes = states @ read.T, read @ slopes @ np.linalg.inv(read) * horizon
    squares = np.stack([seen.var(axis=(0, 1)), np.mean((drifts @ read.T) ** 2, axis=(0, 1))])
    links = np.zeros((1, 1))
    if sites(problem) > 1:
        squares[:] = squares.mean(axis=1, keepdims=True)
        links = np.abs(slopes).mean(axis=0) * (1 - np.eye(dim))
    sd = seen.std(axis=0)
    tables: dict[str, Any] = dict(
        zip(("path", "drift", "slope"), linear, strict=False),
        axes=axes,
        read=read,
        mean=states.mean(axis=0),
        sd=np.maximum(sd, 0.1 * sd.max(axis=0) + 1e-6),
        units=np.maximum(np.sqrt(squares), [[1e-6], [1 / horizon]]),
        links=2 * links / np.maximum(links.sum(axis=1, keepdims=True), 1),
        bend=max(np.sqrt(slopes.var(axis=0).sum() / dim), 2),
        trust=1,
    )
    return jax.tree.map(lambda table: np.asarray(table, paths.dtype), Scene(**tables))


def _probe(problem: Problem, linear: Linear, paths: Array) -> tuple[Array, Array, Array]:
    """The noise halfway, the drift's slope at a few points, and the drift along the paths."""
    sde, times = problem.sde, problem.times
    rows = np.linspace(0, problem.steps, PROBES + 2).astype(int)[1:-1]
    points = paths[np.arange(PROBES) % len(paths), rows]
    slopes = jax.vmap(jax.jacfwd(sde.ito_drift, 1))(times[rows], points)
    drifts = jax.vmap(jax.vmap(sde.ito_drift), (None, 0))(times, paths)
    factor = Twist(problem, linear, times).linear.factor[problem.steps // 2]
    return factor, slopes, jnp.asarray(drifts)


def _axes(slopes: Vector) -> Vector:
    """The directions along which the drift bends independently, if there are such.

    The ideal step's covariance varies as the drift's slope does. A scale for each direction can
    follow it only if the changes of that slope are diagonal. Half of them judge the other half.
    """
    changes = np.diff(slopes + slopes.mT, axis=0)
    blend = np.tensordot(np.cos(np.arange(0, len(changes), 2)), changes[::2], 1)
    choices = np.eye(len(blend)), np.linalg.eigh(blend)[1]
    own, turned = (np.sum(np.sum(a * (changes[1::2] @ a), axis=1) ** 2) for a in choices)
    return choices[int(turned > 1.2 * own)]

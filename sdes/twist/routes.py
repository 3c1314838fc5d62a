"""The search for auxiliary processes that follow the bridge: one for each route that it finds.

An auxiliary process's bridges say where to linearise the drift, and that gives the next one. The
iteration can diverge, or settle on one route of several. So it is begun from several bent lines,
and trial bridges judge its iterates.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.model.interval import Interval
from sdes.numerics.arrays import Vector
from sdes.numerics.resampling import merit
from sdes.twist.algebra import DenseAlgebra
from sdes.twist.auxiliary import Auxiliary
from sdes.twist.backward import twist_along

STAGES = (0.5, 0.3, 0.3, 0.2, 0.1)  # How far the iterations of each stage move.
ITERATIONS = 6  # In a stage
POINTS = 128  # Numbers in the antithetic bridges over which an iteration averages the drift.
ARCS = (0.6, 1.0, 0.5)  # Their heights, as shares of the reach. Each is tried on both sides.
LEAST_REACH = 2.0  # In SDs of the noise over the interval.


class Route(NamedTuple):
    """An auxiliary process, and trial bridges that it has twisted."""

    auxiliary: Auxiliary
    paths: Any  # (n, L + 1, d)
    log_weights: Any  # (n,)
    aims: Any  # (n, L − 1, d): where each step went on average

    @property
    def merit(self) -> float:
        return merit(self.log_weights)


# (auxiliary, share, key) → the process after `improve`, with its trial.
Stage = Callable[[Auxiliary, float, Array], Route]


def search(stage: Stage, lines: list[Auxiliary], key: Array, linear: bool) -> list[Route]:
    """The distinct routes that are found from these lines, the best first."""
    found: list[Route] = []
    for index, state in enumerate(lines):
        iterates = []
        for count, share in enumerate((1.0,) if linear else STAGES):
            own_key = jax.random.fold_in(key, 1 + index * len(STAGES) + count)
            iterates.append(stage(state, share, own_key))
            state = iterates[-1].auxiliary
            if count and any(is_alike(iterates[-1], route) for route in found):
                break
        found.append(max(iterates, key=lambda route: route.merit))
    return distinct([*found, stage(lines[0], 0.0, key)])


def distinct(found: list[Route]) -> list[Route]:
    routes: list[Route] = []
    for route in sorted(found, key=lambda route: -route.merit):
        if np.isfinite(route.merit) and not any(is_alike(route, other) for other in routes):
            routes.append(route)
    return routes


def improve(
    interval: Interval, start: Array, auxiliary: Auxiliary, share: Array, key: Array
) -> Auxiliary:
    """Statistical linearisation along the process's own bridges, damped by `share`."""
    pairs = int(np.clip(POINTS // interval.sde.dim, 2, 16))

    def iterate(old: Auxiliary, key: Array) -> tuple[Auxiliary, None]:
        z = jax.random.normal(key, (interval.steps - 1, pairs, interval.noises))
        points = twist_along(interval, old).auxiliary_bridges(start, jnp.hstack([z, -z]))
        new = DenseAlgebra(interval.sde).linearise(
            interval.times, jnp.concatenate([points, points[-1:]])
        )
        sound = jnp.isfinite(jnp.sum(new.drift, axis=1, keepdims=True))
        new = jax.tree.map(
            lambda a, b: jnp.where(sound, a, b), new._replace(factor=old.factor), old
        )
        return old.toward(new, share), None

    return jax.lax.scan(iterate, auxiliary, jax.random.split(key, ITERATIONS))[0]


def lines(interval: Interval, start: Vector, end: Vector, key: Array) -> list[Auxiliary]:
    """Processes with no Jacobian, whose bridges follow the straight line or an arc beside it."""
    sde, length, gap = interval.sde, float(interval.length), end - start
    unit = np.sqrt(
        np.asarray(sde.noise(interval.times[0], jnp.asarray(start)).variances()) * length
    )
    unit = np.where(unit > 0, unit, np.abs(gap) + unit.max())
    along = gap / unit
    reach = max(float(np.linalg.norm(along)) / 2, LEAST_REACH)
    shares = np.linspace(0, 1, interval.steps + 1)[:, None]
    straight, arcs = start + shares * gap, [0 * shares * gap]
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    for index, height in enumerate(ARCS):
        # The first pair crosses early and late. The others pass to the side.
        side = along if index == 0 else random.normal(size=sde.dim)
        if index and along.any():
            side = side - along * (side @ along) / (along @ along)
        if np.linalg.norm(side) > 1e-6:
            size = reach * height / np.linalg.norm(side)
            arcs += [sign * size * np.sin(np.pi * shares) * side * unit for sign in (1, -1)]
    inside = jax.jit(jax.vmap(sde.contains))
    none = np.zeros((len(shares), sde.dim, sde.dim)), np.zeros((len(shares), sde.dim, 0))
    return [
        Auxiliary(*(jnp.asarray(a, float) for a in (path[..., None], speed[..., None], *none)))
        for arc in arcs
        for path, speed in [(straight + arc, np.gradient(arc, length / interval.steps, axis=0))]
        if not arc.any() or np.all(inside(path))
    ]


def is_alike(one: Route, other: Route) -> bool:
    """Whether the trial bridges' means stay within an SD or so of each other on every axis."""
    a, b = (np.asarray(route.paths, float)[:, 1:-1] for route in (one, other))
    with np.errstate(all="ignore"):
        apart = (a.mean(axis=0) - b.mean(axis=0)) ** 2 / np.minimum(a.var(axis=0), b.var(axis=0))
        return bool(np.nan_to_num(apart).mean(axis=0).max() < 1)

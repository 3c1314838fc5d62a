"""The search for stand-ins that follow the bridge: one for each route that it finds.

A stand-in's bridges say where to linearise the drift, and that gives the next stand-in. The
iteration can diverge, or settle on one route of several. So it is begun from several bent lines,
and trial bridges judge its iterates.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.bridges.sample import Draw, walk
from sdes.compiling import light_jit
from sdes.ends import Vector
from sdes.problem import Problem
from sdes.twist.linear import Linear, linearise
from sdes.twist.steps import Twist

STAGES = (0.5, 0.3, 0.3, 0.2, 0.1)  # How far the iterations of each stage move.
ITERATIONS = 6  # In a stage
BENDS = 3  # Each is tried on both sides of the straight line.


class Route(NamedTuple):
    linear: Linear
    trial: Draw
    aims: Any  # (n, L − 1, d): where each step of the trial went on average

    @property
    def merit(self) -> float:
        return merit(self.trial.log_weights)


def merit(log_weights: Vector) -> float:
    """log p, less about the bridges' distance from the true one. Lost paths count as the worst."""
    ranked = np.sort(np.asarray(log_weights, float))
    kept = ranked[np.isfinite(ranked)]
    return float(np.median(kept) + np.log(len(kept) / len(ranked))) if len(kept) else -np.inf


def search(problem: Problem, key: Array, paths: int) -> list[Route]:
    """The distinct routes that were found, the best first, each with `paths` trial bridges."""
    stage = light_jit(partial(_stage, problem, paths))
    linear = problem.sde.is_linear(*problem.origin)
    found: list[Route] = []
    for index, line in enumerate(_lines(problem, key, 0 if linear else BENDS)):
        state, iterates = line, []
        for count, share in enumerate((1.0,) if linear else STAGES):
            keys = jax.random.fold_in(key, 1 + index * len(STAGES) + count), key
            iterates.append(jax.device_get(stage(state, share, *keys)))
            state = iterates[-1].linear
            if count and any(_alike(iterates[-1], route) for route in found):
                break
        found.append(max(iterates, key=lambda route: route.merit))
    # Before any iteration, the stand-in on the straight line has no drift.
    found.append(jax.device_get(stage(_lines(problem, key, 0)[0], 0.0, key, key)))
    routes: list[Route] = []
    for route in sorted(found, key=lambda route: -route.merit):
        if np.isfinite(route.merit) and not any(_alike(route, other) for other in routes):
            routes.append(route)
    return routes


def _stage(
    problem: Problem, paths: int, linear: Linear, share: Array, key: Array, trial_key: Array
) -> Route:
    sde, times = problem.sde, problem.times
    pairs = int(np.clip(128 // sde.dim, 2, 16))

    def iterate(linear: Linear, key: Array) -> tuple[Linear, None]:
        z = jax.random.normal(key, (problem.steps - 1, pairs, problem.noises))
        starts = problem.ends(2 * pairs)[0]
        points = Twist(problem, linear, times).bridges(starts, jnp.concatenate([z, -z], axis=1))
        fitted = linearise(sde, times, jnp.concatenate([points, points[-1:]]))
        sound = jnp.isfinite(jnp.sum(fitted.drift, axis=1))
        fitted = jax.tree.map(
            lambda new, old: jnp.where(sound.reshape(-1, *(1,) * (new.ndim - 1)), new, old),
            fitted._replace(factor=linear.factor),
            linear,
        )
        return linear.toward(fitted, share), None

    linear = jax.lax.scan(iterate, linear, jax.random.split(key, ITERATIONS))[0]
    proposal = Twist(problem, linear, times).proposal()
    trial = walk(problem, proposal, trial_key, *problem.ends(paths)[:2])
    return Route(linear, trial, proposal.aims(problem, trial.paths))


def _lines(problem: Problem, key: Array, bends: int) -> list[Linear]:
    """Stand-ins with no slope, whose bridges follow the straight line or an arc beside it."""
    matrix, value, _ = map(np.asarray, problem.end.law.message())
    start, dim = problem.start, problem.sde.dim
    gap = np.linalg.lstsq(matrix, value - matrix @ start)[0]
    unit = np.sqrt(np.asarray(problem.sde.noise(*problem.origin).variances()) * problem.horizon)
    unit = np.where(unit > 0, unit, np.abs(gap) + unit.max())
    along = gap / unit
    reach = max(np.linalg.norm(along) / 2, 2)
    shares = np.linspace(0, 1, problem.steps + 1)[:, None]
    straight, arcs = start + shares * gap, [0 * shares * gap]
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    for index in range(bends):
        # The first pair crosses early and late. The others pass to the side.
        side = along if index == 0 else random.normal(size=dim)
        if index and along.any():
            side = side - along * (side @ along) / (along @ along)
        if np.linalg.norm(side) > 1e-6:
            size = reach * (0.6, 1.0, 0.5)[index % 3] / np.linalg.norm(side)
            arcs += [sign * size * np.sin(np.pi * shares) * side * unit for sign in (1, -1)]
    inside = jax.jit(jax.vmap(problem.sde.contains))
    slope, factor = np.zeros((len(shares), dim, dim)), np.zeros((len(shares), dim, 0))
    return [
        Linear(*(jnp.asarray(a, float) for a in (straight + arc, speed, slope, factor)))
        for arc in arcs
        for speed in [np.gradient(arc, problem.dt, axis=0)]
        if not arc.any() or np.all(inside(straight + arc))
    ]


def _alike(one: Route, other: Route) -> bool:
    """Whether the trial bridges' means stay within an SD or so of each other on every axis."""
    a, b = (np.asarray(route.trial.paths, float)[:, 1:-1] for route in (one, other))
    with np.errstate(all="ignore"):
        apart = (a.mean(axis=0) - b.mean(axis=0)) ** 2 / np.minimum(a.var(axis=0), b.var(axis=0))
    return bool(np.nan_to_num(apart).mean(axis=0).max() < 1)

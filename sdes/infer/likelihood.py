"""The likelihood of the SDE itself, as a function of its parameters.

The sampler is exact for the Euler–Maruyama chain, whose log-likelihood is off by a multiple of the
step. So it runs on grids of `steps` and of half as many, which share their noise and their compiled
code, and extrapolates to a step of 0. A third grid, half as fine again, shows what is left.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.infer.program import Point, Program, Replicate, Resolution, Term
from sdes.model.graph import Graph
from sdes.model.model import Model
from sdes.numerics.arrays import Vector
from sdes.numerics.compiling import light_jit
from sdes.smc.sweep import Edge, Sweep, lineages, sweep
from sdes.twist.backward import Filtered, algebra_of, backward
from sdes.twist.correction import Correction
from sdes.twist.quadrature import QuadratureTwist, Tables, tabulate
from sdes.twist.smoother import Forecast, Reference, settle

STRIDES = (1, 2, 4)
# The points at which one grid is linearised, and any tables. No derivative goes through them.
Fixed = tuple[Array, Tables | None]


class Likelihood(Program):
    """By the twisted particle filter."""

    def __init__(self, build: Callable[[Any], Model], graph: Graph, term: Term = None) -> None:
        super().__init__(build, graph, term)
        jit = partial(light_jit, short_sums=graph.values.shape[2] == 1)
        self._settle = jit(self._reference, static_argnums=0)
        self._filter = jit(self._filtered, static_argnums=0)
        self._tabulate = jit(self._tables, static_argnums=0)
        self._gradient = jit(jax.value_and_grad(self._value, 2), static_argnums=0)
        self._alone = jit(self._value, static_argnums=0)
        self._replicate = jit(self._summary, static_argnums=(0, 1))
        self._last: tuple[Any, list[Fixed]] = None, []

    def _function(self, resolution: Resolution, limit: float, x: Any, key: Array) -> Array:
        """2ℓ(Δt) − ℓ(2Δt)"""
        graph, correction = jax.tree.map(jnp.asarray, (self.graph, resolution.correction))

        def on_grid(stride: Array) -> Array:
            given = resolution.steps, graph, jax.lax.stop_gradient(x), stride
            points = self._reference(*given).points
            fixed = points, self._tables(*given, points) if resolution.tabled else None
            return self._value(resolution, graph, x, stride, fixed, correction, key)

        fine, coarse = jax.lax.map(on_grid, jnp.array(STRIDES[:2]))
        return fine + jnp.clip(jnp.nan_to_num(fine - coarse), -limit, limit)

    def _point(
        self, resolution: Resolution, limit: float, x: Vector, keys: Array, gradient: bool
    ) -> Point:
        def one(*given: Any) -> tuple[Array, Any]:
            return self._gradient(*given) if gradient else (self._alone(*given), x * np.nan)

        def on_grid(stride: int) -> tuple[float, Vector]:
            given = resolution.sizes, self.graph, x, stride, self._fixed(resolution, x, stride)
            found = [one(*given, resolution.correction, key) for key in keys]
            values, slopes = zip(*jax.device_get(found), strict=True)
            return float(np.mean(values)), np.mean(slopes, axis=0)

        fine, slope = on_grid(1)
        if not (limit and np.isfinite(fine)):
            return Point(fine if np.isfinite(fine) else -np.inf, slope, True)
        coarse, other = on_grid(2)
        if abs(fine - coarse) < limit:
            return Point(2 * fine - coarse, 2 * slope - other, True)
        return Point(fine + (-limit if coarse > fine else limit), slope, False)

    def forecast(self, resolution: Resolution, x: Vector) -> tuple[Forecast, Vector]:
        return jax.device_get(self._settle(resolution.steps, self.graph, x, 1)[1:])

    def means(self, resolution: Resolution, x: Vector) -> Vector:
        every = resolution.steps // resolution.kept
        points = np.asarray(self._settle(resolution.steps, self.graph, x, 1).points)
        return points[:, every::every].mean(axis=2)

    def filtered(self, resolution: Resolution, x: Vector) -> Filtered:
        given = resolution.steps, self.graph, x, 1
        return self._filter(*given, self._settle(*given).points)

    def _replicates(
        self, resolution: Resolution, x: Vector, keys: Iterable[Array], draws: int
    ) -> list[Replicate]:
        asked = resolution.steps, resolution.tabled, np.asarray(x).tobytes(), id(self.graph)
        if asked != self._last[0]:
            self._last = asked, [self._fixed(resolution, x, stride) for stride in STRIDES]
        grids, draws = (
            list(zip(STRIDES, self._last[1], strict=True)),
            min(draws, resolution.particles),
        )
        run = partial(self._replicate, resolution.sizes, draws, self.graph, x)

        def replicate(key: Array) -> Replicate:
            found = jax.device_get([run(*grid, resolution.correction, key) for grid in grids])
            (fine, fresh), (middle, _), _ = found
            stretches = np.flatnonzero(np.r_[True, fresh[:-1]])
            sums = np.add.reduceat([own.sums for own, _ in found], stretches, axis=1)
            return fine._replace(sums=sums, means=np.stack([fine.means, middle.means]))

        return [replicate(key) for key in keys]

    def _fixed(self, resolution: Resolution, x: Vector, stride: int) -> Fixed:
        points = self._settle(*(given := (resolution.steps, self.graph, x, stride))).points
        return points, self._tabulate(*given, points) if resolution.tabled else None

    def _reference(self, steps: int, graph: Graph, x: Any, stride: Array) -> Reference:
        return settle(self.build(x), graph, graph.times(steps, stride))

    def _tables(self, steps: int, graph: Graph, x: Any, stride: Array, points: Array) -> Tables:
        return tabulate(
            self.build(x), graph, self._filtered(steps, graph, x, stride, points), points
        )

    def _filtered(
        self,
        steps: int,
        graph: Graph,
        x: Any,
        stride: Array,
        points: Array,
        correction: Correction | None = None,
    ) -> Filtered:
        model, times = self.build(x), graph.times(steps, stride)
        auxiliary = jax.vmap(algebra_of(model.sde).linearise)(times, points)
        if correction:
            auxiliary = correction.auxiliary(model, graph, times, auxiliary)
        return backward(model, graph, times, auxiliary)

    def _sweep(
        self,
        resolution: Resolution,
        graph: Graph,
        x: Any,
        stride: Array,
        fixed: Fixed,
        correction: Correction | None,
        key: Array,
    ) -> Sweep:
        model, (points, tables) = self.build(x), fixed
        filtered = self._filtered(resolution.steps, graph, x, stride, points, correction)

        def edge(index: Array, node: Graph, rows: tuple[Filtered, Tables | None]) -> Edge:
            row, table = rows
            pinned = model.observation.pin(node.row, model.start)[0].all()
            twist = (
                correction.twist(model, index, node, row) if correction else row.twist(model, node)
            )
            if table is None:
                return Edge(twist, row.log_h, pinned)
            twist = QuadratureTwist(twist, table)
            return Edge(twist, lambda xs: row.log_h(xs) + table.earlier.read(xs), pinned)

        start = filtered.auxiliary.path[0, 0] if model.free_start else model.start
        sizes = resolution.particles, resolution.kept
        return sweep(graph, edge, (filtered, tables), start.ravel(), stride, key, *sizes)

    def _value(self, resolution: Resolution, graph: Graph, x: Any, *rest: Any) -> Array:
        return jnp.sum(self._sweep(resolution, graph, x, *rest).increments)

    def _summary(self, resolution: Resolution, draws: int, graph: Graph, *rest: Any) -> Any:
        """A `Replicate` of one grid with a sum for each node, and where stretches end."""
        found = self._sweep(resolution, graph, *rest)
        chosen, particles = lineages(found), resolution.particles
        states = jax.vmap(lambda states, chosen: states[:, chosen])(found.states, chosen)
        states = states.reshape(*states.shape[:3], -1, graph.values.shape[2])
        copies = jax.vmap(partial(jnp.bincount, length=particles))(chosen)
        some = states[:, :, jax.random.permutation(rest[-1], particles)[:draws]]
        states = self.build(rest[0]).natural(states)
        moments = states.mean(axis=2), states.var(axis=2)
        distinct = particles**2 / jnp.sum(copies**2, axis=1)
        summary: Any = found.increments, *moments, distinct, found.ess, jnp.moveaxis(some, 2, 0)
        return Replicate(*summary), found.fresh

"""The likelihood of the SDE itself, as a function of its parameters.

The sampler is exact for the Euler–Maruyama chain, whose log-likelihood is off by a multiple of the
step. So it runs on grids of `steps` and of half as many, which share their noise and their compiled
code, and extrapolates to a step of 0. A third grid, half as fine again, shows what is left.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.compiling import light_jit
from sdes.ends import Vector
from sdes.nodes.backward import Twist, backward
from sdes.nodes.forward import Sweep, forward, lineages
from sdes.nodes.graph import Nodes
from sdes.nodes.model import Model
from sdes.nodes.reference import Reference, settle
from sdes.nodes.step import Guide
from sdes.nodes.tables import Tables, tabulate

STRIDES = (1, 2, 4)


class Effort(NamedTuple):
    steps: int  # In each interval, on the finest grid. A multiple of 4.
    particles: int  # In a group. Even.
    kept: int = 1  # States kept from each interval. It divides steps / 2.
    guide: Guide | None = None
    tabled: bool = False  # Whether tables correct the twist.

    @property
    def sizes(self) -> "Effort":
        """What is compiled in."""
        return self._replace(guide=None)


class Aids(NamedTuple):
    """What steers the particles on one grid. The likelihood is not differentiated through it."""

    points: Array
    tables: Tables | None


class Point(NamedTuple):
    """The log-likelihood at one value of the parameters."""

    value: float
    gradient: Vector
    resolved: bool  # Whether the grids are near enough to each other.


class Group(NamedTuple):
    """What one independent group of particles found."""

    sums: Vector  # (grids, stretches): the log-likelihood of each independent stretch
    means: Vector  # (2, nodes, kept, points, axes): on the two finer grids
    variances: Vector  # (nodes, kept, points, axes)
    distinct: Vector  # (nodes,): the effective number of different draws
    ess: Vector  # (nodes,): the effective share of the particles as they arrive
    draws: Vector  # (draws, nodes, kept, points, axes), equally weighted


class Likelihood:
    """Compiled programs for one model and its data. They need float64.

    Args:
        build: The model at a vector of parameters, which is traced.
    """

    def __init__(self, build: Callable[[Any], Model], nodes: Nodes) -> None:
        self.build, self.nodes = build, nodes
        jit = partial(light_jit, short_sums=nodes.values.shape[2] == 1)
        self._settle = jit(self._reference, static_argnums=0)
        self._filter = jit(self._twist, static_argnums=0)
        self._tabulate = jit(self._tables, static_argnums=0)
        self._slope = jit(jax.value_and_grad(self._value, 2), static_argnums=0)
        self._group = jit(self._summary, static_argnums=(0, 1))
        self._last: tuple[Any, list[Aids]] = None, []

    def function(self, effort: Effort, limit: float, parameters: Array, key: Array) -> Array:
        """The log-likelihood from one group, for `jit`, `grad` and `vmap`.

        Extrapolation moves it by `limit` at most. Otherwise a search or a sampler would be drawn to
        parameters at which the coarser grid fails.
        """

        def on_grid(stride: Array) -> Array:
            fixed = jax.lax.stop_gradient(parameters)
            given = effort.steps, self.nodes, fixed, stride
            points = self._reference(*given).points
            aids = Aids(points, self._tables(*given, points) if effort.tabled else None)
            return self._value(effort, self.nodes, parameters, stride, aids, effort.guide, key)

        fine, coarse = jax.lax.map(on_grid, jnp.array(STRIDES[:2]))
        return fine + jnp.clip(jnp.nan_to_num(fine - coarse), -limit, limit)

    def point(self, effort: Effort, limit: float, parameters: Vector, keys: Array) -> Point:
        """The same with its gradient, averaged over a group for each key."""

        def on_grid(stride: int) -> tuple[float, Vector]:
            aids = self._aids(effort, parameters, stride)
            given = effort.sizes, self.nodes, parameters, stride, aids, effort.guide
            found = [self._slope(*given, key) for key in keys]
            values, gradients = zip(*jax.device_get(found), strict=True)
            return float(np.mean(values)), np.mean(gradients, axis=0)

        fine, slope = on_grid(1)
        if not (limit and np.isfinite(fine)):
            return Point(fine if np.isfinite(fine) else -np.inf, slope, True)
        coarse, other = on_grid(2)
        if abs(fine - coarse) < limit:
            return Point(2 * fine - coarse, 2 * slope - other, True)
        return Point(fine + (-limit if coarse > fine else limit), slope, False)

    def reference(self, steps: int, parameters: Vector, stride: int = 1) -> Reference:
        return self._settle(steps, self.nodes, parameters, stride)

    def twist(self, steps: int, parameters: Vector, stride: int) -> Twist:
        points = self.reference(steps, parameters, stride).points
        return self._filter(steps, self.nodes, parameters, stride, points)

    def groups(
        self, effort: Effort, parameters: Vector, keys: Iterable[Array], draws: int
    ) -> list[Group]:
        """A group for each key, with this many draws of the whole path."""
        asked = effort.steps, effort.tabled, np.asarray(parameters).tobytes(), id(self.nodes)
        if asked != self._last[0]:
            self._last = asked, [self._aids(effort, parameters, s) for s in STRIDES]
        grids = list(zip(STRIDES, self._last[1], strict=True))
        run = partial(
            self._group, effort.sizes, min(draws, effort.particles), self.nodes, parameters
        )

        def group(key: Array) -> Group:
            fine, middle, coarse = jax.device_get([run(*grid, effort.guide, key) for grid in grids])
            stretches = np.flatnonzero(np.r_[True, fine["fresh"][:-1]])
            sums = np.add.reduceat([a["gains"] for a in (fine, middle, coarse)], stretches, axis=1)
            means = np.stack([fine["mean"], middle["mean"]])
            return Group(sums, means, *(fine[k] for k in ("variance", "distinct", "ess", "draws")))

        return [group(key) for key in keys]

    def _aids(self, effort: Effort, parameters: Vector, stride: int) -> Aids:
        points = self._settle(*(given := (effort.steps, self.nodes, parameters, stride))).points
        return Aids(points, self._tabulate(*given, points) if effort.tabled else None)

    def _tables(self, steps: int, nodes: Nodes, parameters: Any, stride: Any, at: Array) -> Tables:
        twist = self._twist(steps, nodes, parameters, stride, at)
        return tabulate(self.build(parameters), nodes, twist, at)

    def _reference(self, steps: int, nodes: Nodes, parameters: Array, stride: Array) -> Reference:
        return settle(self.build(parameters), nodes, nodes.times(steps, stride))

    def _twist(self, steps: int, nodes: Nodes, parameters: Array, stride: Any, at: Array) -> Twist:
        return backward(self.build(parameters), nodes, nodes.times(steps, stride), at)

    def _sweep(
        self,
        effort: Effort,
        nodes: Nodes,
        parameters: Array,
        stride: Any,
        aids: Aids,
        guide: Guide | None,
        key: Array,
    ) -> Sweep:
        model = self.build(parameters)
        twist = backward(model, nodes, nodes.times(effort.steps, stride), aids.points)
        sizes = effort.particles, effort.kept
        return forward(model, nodes, twist, stride, key, *sizes, guide, aids.tables)

    def _value(self, effort: Effort, nodes: Nodes, parameters: Array, *rest: Any) -> Array:
        return jnp.sum(self._sweep(effort, nodes, parameters, *rest).gains)

    def _summary(self, effort: Effort, draws: int, *arguments: Any) -> dict[str, Array]:
        sweep = self._sweep(effort, *arguments)
        chosen = lineages(sweep)
        states = jax.vmap(lambda states, chosen: states[:, chosen])(sweep.states, chosen)
        copies = jax.vmap(partial(jnp.bincount, length=effort.particles))(chosen)
        some = jax.random.permutation(arguments[-1], effort.particles)[:draws]
        return {
            "gains": sweep.gains,
            "fresh": sweep.fresh,
            "ess": sweep.ess,
            "mean": states.mean(axis=2),
            "variance": states.var(axis=2),
            "distinct": effort.particles**2 / jnp.sum(copies**2, axis=1),
            "draws": jnp.moveaxis(states[:, :, some], 2, 0),
        }

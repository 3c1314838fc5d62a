"""Rounds on a graph. The intervals that need them are so many bridges, and share one network."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sdes.adjoint.method import Params
from sdes.learn.learner import Learner
from sdes.learn.targets import Targets, imitate, make_targets
from sdes.model.graph import Graph
from sdes.model.model import Model
from sdes.numerics.resampling import resample
from sdes.twist.backward import twist_along
from sdes.twist.correction import IntervalTables
from sdes.twist.learned import Learned

BUNDLE = 32  # Bridges from one start, whose weights can be compared with each other.


class LearnedIntervals(Learner):
    tables_type = IntervalTables
    traces_fineness = True

    def __init__(self, build: Callable[[Any], Model], graph: Graph, width: int, depth: int) -> None:
        super().__init__(width, depth)
        self._build = build
        self._graph = graph

    def twist(self, params: Params, tables: IntervalTables, slot: Array, fineness: Any) -> Learned:
        steps = tables.path.shape[1] - 1  # A grid needs a step before its last, to learn from.
        grid = steps, jnp.minimum(jnp.rint(1 / fineness).astype(int), steps // 2)
        model = self._build(jnp.zeros(0) if tables.parameters is None else tables.parameters)
        interval = tables.ending(slot).interval(model, self._graph, *grid)
        base = twist_along(interval, tables.auxiliary_of(slot, interval), tables.axes)
        return Learned(base, self.network(params), tables.view(slot).replace(trust=None))

    def targets(
        self, params: Params, tables: Any, fineness: Any, key: Array, paths: int, points: int
    ) -> tuple[Targets, Array]:
        """If the bundles differ in their interval or start, each has a mean weight of 1."""
        alike = tables.starts.shape[:2] == (1, 1)
        bundles, (slot_key, key) = 1 if alike else max(paths // BUNDLE, 1), jax.random.split(key)

        def bundle(slot: Array, key: Array) -> tuple[Targets, Array]:
            start_key, key = jax.random.split(key)
            starts = jnp.tile(
                jax.random.choice(start_key, tables.starts[slot]), (paths // bundles, 1)
            )
            twist = self.twist(params, tables, slot, fineness)
            targets, log_weights = make_targets(twist, key, starts, -(-points // bundles))
            level = 0 if alike else jnp.nan_to_num(jax.nn.logmeanexp(log_weights), neginf=0)
            return targets, log_weights - level

        slots = resample(slot_key, jnp.log(tables.need), bundles)
        targets, log_weights = jax.lax.map(
            lambda a: bundle(*a), (slots, jax.random.split(key, bundles))
        )
        return _joined(targets, points), log_weights.ravel()

    def imitation(
        self, params: Params, tables: Any, key: Array, shown: Any, points: int
    ) -> Targets:
        """`shown` has the slots of some intervals, and the paths and aims of each."""

        def bundle(row: tuple[Array, Array, Array, Array]) -> Targets:
            slot, paths, aims, key = row
            twist = self.twist(params, tables, slot, 1)
            return imitate(twist, key, paths, aims, -(-points // len(shown[0])))

        return _joined(jax.lax.map(bundle, (*shown, jax.random.split(key, len(shown[0])))), points)


def _joined(targets: Targets, points: int) -> Targets:
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:points], targets)

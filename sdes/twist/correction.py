"""What rounds have learned for some intervals of a graph, and how it corrects their twists."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from sdes.model.graph import Graph
from sdes.model.interval import Interval
from sdes.model.message import Information
from sdes.model.model import Model
from sdes.numerics.arrays import take
from sdes.twist.algebra import DenseAlgebra
from sdes.twist.auxiliary import Auxiliary
from sdes.twist.backward import Filtered, end_at, regridded
from sdes.twist.features import TwistTables
from sdes.twist.learned import Learned
from sdes.twist.linear import LinearTwist
from sdes.twist.protocol import Twist


class IntervalEnd(NamedTuple):
    """Where an interval lies in its graph, and what its children say of its end."""

    row: Array
    centre: Array  # (d, 1)
    later: Information  # About the centre.

    def interval(self, model: Model, graph: Graph, steps: int, stride: Array | int = 1) -> Interval:
        """As a bridge on its own."""
        node, algebra = take(jax.tree.map(jnp.asarray, graph), self.row), DenseAlgebra(model.sde)
        last = take(algebra.linearise(node.end[None], self.centre[None, None]), 0)
        length = node.end - node.begin
        dt = length * stride / steps
        jitter = algebra.jitter(model.observation, node.row, last.jacobian, last.factor, dt)
        end = end_at(model, node, jitter, self.later, self.centre)
        return Interval(
            model.sde, node.times(steps, stride), length, end, crossings=model.crossings
        )


class IntervalTables(TwistTables):
    """The tables of K intervals, which share the network and its units.

    The auxiliary drift, `mean` and `sd` have a first axis of K. That drift and its Jacobian are
    held less the model's own on the path, so that they follow a change of the parameters.
    """

    parameters: Array | None  # Those at which the rounds are made, if the model has any.
    rows: Array  # With the next three, each interval's `IntervalEnd`.
    ends: Array
    precisions: Array
    shifts: Array
    starts: Array  # (K, S, d): draws of the state at its parent
    need: Array  # (K,): its share of the rounds' paths

    def ending(self, slot: Array) -> IntervalEnd:
        later = Information(self.precisions, self.shifts)
        return take(IntervalEnd(self.rows, self.ends, later), slot)

    def view(self, slot: Array) -> TwistTables:
        return self.replace(mean=self.mean[slot], sd=self.sd[slot])

    def auxiliary_of(self, slot: Array, interval: Interval) -> Auxiliary:
        held = take(self.auxiliary, slot)
        own = pointwise(interval, held.path)
        return held._replace(drift=held.drift + own.drift, jacobian=held.jacobian + own.jacobian)


def pointwise(interval: Interval, path: Array) -> Auxiliary:
    """The model on a path (L + 1, d, 1) of even steps over the interval, and 0 where it fails."""
    times = jnp.linspace(interval.times[-1] - interval.length, interval.times[-1], len(path))
    return jax.tree.map(jnp.nan_to_num, DenseAlgebra(interval.sde).linearise(times, path[:, None]))


class Correction(Protocol):
    """A pytree that changes the twists of a graph."""

    def auxiliary(self, model: Model, graph: Graph, times: Array, found: Auxiliary) -> Auxiliary:
        """In place of the one that was `found` by the smoother."""

    def twist(self, model: Model, index: Array, node: Graph, row: Filtered) -> Twist: ...


class NetworkCorrection(NamedTuple):
    """The routes that were found, and the network. Other intervals keep their plain twist."""

    tables: IntervalTables
    params: Any
    has_new_route: Any  # Whether any route is not the smoother's.
    unsearched: Any  # If so, how many intervals there was no room to search.

    def auxiliary(self, model: Model, graph: Graph, times: Array, found: Auxiliary) -> Auxiliary:
        tables, lengths = self.tables, graph.end - graph.begin

        def one(slot: Array, row: Array) -> Auxiliary:
            end: Any = None  # It plays no part.
            interval = Interval(model.sde, times[row], lengths[row], end)
            return regridded(interval, tables.auxiliary_of(slot, interval))

        own = jax.vmap(one)(jnp.arange(len(tables.rows)), tables.rows)
        return jax.tree.map(lambda a, b: a.at[tables.rows].set(b), found, own)

    def twist(self, model: Model, index: Array, node: Graph, row: Filtered) -> Twist:
        from sdes.twist.network import corrector  # Flax is slow to import.

        tables, own = self.tables, self.tables.rows == index
        base = LinearTwist(row.interval(model, node), row.auxiliary, row.messages, tables.axes)
        view = tables.view(jnp.argmax(own)).replace(trust=tables.trust * own.any())
        return Learned(base, corrector(self.params), view)

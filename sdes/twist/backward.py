"""The backward filter: what the data beyond each step say, under the auxiliary process.

Along an interval a message is pulled back step by step. At a node, the messages of its children
and of its own row multiply (Mider, Schauer and van der Meulen, 2021).
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sdes.model.ends import Observed
from sdes.model.flow import ShapeSDE
from sdes.model.graph import Graph, ascend
from sdes.model.interval import Interval
from sdes.model.message import Information, Message
from sdes.model.model import Model
from sdes.model.observations import Row
from sdes.model.sde import SDE
from sdes.numerics.arrays import take
from sdes.twist.algebra import DenseAlgebra
from sdes.twist.auxiliary import Auxiliary
from sdes.twist.linear import LinearTwist
from sdes.twist.matheron import FlowAlgebra
from sdes.twist.protocol import Twist


def algebra_of(sde: SDE) -> DenseAlgebra:
    return FlowAlgebra(sde) if isinstance(sde, ShapeSDE) else DenseAlgebra(sde)


class Filtered(NamedTuple):
    """A row for each interval of a graph. Messages are about the auxiliary path."""

    times: Array  # (L + 1,)
    auxiliary: Auxiliary
    jitter: Array  # Of the node's columns.
    origin: Array  # Where the parent's auxiliary path ends.
    messages: Message  # (L,): after each step
    later: Information  # At the node, from its children.
    earlier: Information  # At its parent and about `origin`, from the node and all beyond it.

    def end(self, model: Model, node: Graph) -> Observed:
        end = end_at(model, node, self.jitter, self.later, self.auxiliary.path[-1])
        return replace(end, made=take(self.messages, -1))

    def interval(self, model: Model, node: Graph) -> Interval:
        length, end = node.end - node.begin, self.end(model, node)
        return Interval(model.sde, self.times, length, end, crossings=model.crossings)

    def twist(self, model: Model, node: Graph) -> Twist:
        interval = self.interval(model, node)
        return algebra_of(model.sde).twist(interval, self.auxiliary, self.messages)

    def log_h(self, xs: Array) -> Array:
        """This interval's term of its parent's `later`, at flat states."""
        return jax.vmap(lambda x: self.earlier.log(x.reshape(self.origin.shape) - self.origin))(xs)


def end_at(model: Model, node: Graph, jitter: Array, later: Information, centre: Array) -> Observed:
    return Observed(model.observation, node.row._replace(jitter=jitter), centre, (later, centre))


def pull_back(
    algebra: DenseAlgebra,
    times: Array,
    auxiliary: Auxiliary,
    end: Message,
    correct: Array | bool = True,
) -> tuple[Message, Message]:
    """The message at an interval's start, and those (L,) after each of its steps."""

    def back(message: Message, row: tuple[Array, ...]) -> tuple[Message, Message]:
        flow, shift, factor, t, dt, centre = row
        earlier = message.pull_back(flow, shift, factor)
        return algebra.corrected(t, dt * correct, centre, earlier), message

    steps = *auxiliary.steps(times), times[:-1], jnp.diff(times), auxiliary.path[:-1]
    return jax.lax.scan(back, end, steps, reverse=True)


def backward(
    model: Model,
    graph: Graph,
    times: Array,
    auxiliary: Auxiliary,
    correct: Array | bool = True,
    jitter: Array | None = None,
) -> Filtered:
    """Filters from the tips to the root.

    Args:
        times: (nodes, L + 1), the grid of `auxiliary`.
        correct: Whether the auxiliary path leads to the data, as the algebra's correction needs.
        jitter: (nodes, columns). By default, what Euler's steps need.
    """
    algebra = algebra_of(model.sde)
    if jitter is None:
        last = auxiliary.jacobian[:, -2], auxiliary.factor[:, -2], graph.last_steps(times)
        each = jax.vmap(algebra.jitter, (None, Row(0, 0, None), 0, 0, 0))
        jitter = each(model.observation, graph.row, *last)
    given = times, auxiliary, jitter
    origins = auxiliary.path[graph.parent, -1]

    def visit(
        later: Information, node: Graph, row: tuple[Array, Auxiliary, Array, Array]
    ) -> tuple[Information, tuple[Message, Information, Information]]:
        times, auxiliary, jitter, origin = row
        end = end_at(model, node, jitter, later, auxiliary.path[-1]).message()
        first, messages = pull_back(algebra, times, auxiliary, end, correct)
        earlier = Information.of(first.about(origin - auxiliary.path[0]))
        return earlier, (messages, later, earlier)

    nothing = Information(jnp.zeros((len(model.start),) * 2), jnp.zeros_like(model.start))
    return Filtered(*given, origins, *ascend(graph, visit, nothing, (*given, origins)))


def regridded(interval: Interval, tables: Auxiliary) -> Auxiliary:
    """An auxiliary drift that is tabulated over the interval, on its grid and with its noise."""

    def row(t: Array) -> Auxiliary:
        path, drift, jacobian = (interval.at(table, t) for table in tables[:3])
        return Auxiliary(path, drift, jacobian, interval.noise(t, path[:, 0]).dense())

    return jax.vmap(row)(interval.times)


def twist_along(interval: Interval, tables: Auxiliary, axes: Array | None = None) -> LinearTwist:
    """The twist of an interval on its own, from an auxiliary drift that is tabulated over it."""
    auxiliary = regridded(interval, tables)
    interval = replace(interval, end=interval.end.approximated(near := auxiliary.path[-1]))
    end = interval.end.observed()
    assert end
    last = end.approximated(near).message()
    messages = pull_back(DenseAlgebra(interval.sde), interval.times, auxiliary, last)[1]
    # Stored networks for degenerate bridges were trained without the midpoint rule.
    midpoint = interval.rooted or end.later is not None
    return LinearTwist(interval, auxiliary, messages, axes, midpoint)

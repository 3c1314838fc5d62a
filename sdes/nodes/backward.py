"""The backward filter: what the data beyond each step say, under the linear stand-in."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sdes.nodes import flows
from sdes.nodes.graph import Nodes, ascend
from sdes.nodes.model import Model, last_steps
from sdes.nodes.seen import Information
from sdes.twist.linear import Linear
from sdes.twist.message import Message


class Twist(NamedTuple):
    """A row for each interval. Messages are functions of the deviation from `linear.path`."""

    times: Array  # (L + 1,)
    linear: Linear
    blur: Array
    messages: Message  # (L,): after each step
    later: Information  # At the node, from its children.
    earlier: Information  # At its parent, from the node and all beyond it.


def backward(
    model: Model, nodes: Nodes, times: Array, points: Array, smoothed: Array | bool = True
) -> Twist:
    """Filters from the tips to the root, with the SDE linearised at `points` (nodes, L + 1, …).

    A flow's messages are tilted only if the points are `smoothed`, and so lead to the data.
    """
    linear = jax.vmap(model.stand_in)(times, points)
    blur = jax.vmap(model.blur)(linear.slope[:, -2], linear.factor[:, -2], last_steps(nodes, times))

    def back(message: Message, row: tuple[Array, ...]) -> tuple[Message, Message]:
        flow, shift, factor, t, dt, centre = row
        earlier = message.pull_back(flow, shift, factor)
        if model.is_shape:
            earlier = flows.tilted(model, t, dt * smoothed, centre, earlier)
        return earlier, message

    def visit(
        later: Information, node: Nodes, row: tuple[Array, Linear, Array]
    ) -> tuple[Information, tuple[Message, Information, Information]]:
        times, linear, blur = row
        centre = linear.path[-1]
        known, pinned = model.seen.pin(node, centre)
        here = later.given(known, pinned - centre).plus(model.seen.near(node, centre, blur))
        steps = *linear.steps(times), times[:-1], jnp.diff(times), linear.path[:-1]
        first, messages = jax.lax.scan(back, here.message(), steps, reverse=True)
        earlier = Information.of(first)
        return earlier, (messages, later, earlier)

    nothing = Information(jnp.zeros((len(model.start),) * 2), jnp.zeros_like(model.start))
    return Twist(times, linear, blur, *ascend(nodes, visit, nothing, (times, linear, blur)))

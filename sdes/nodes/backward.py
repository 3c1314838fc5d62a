"""The backward filter: what the data beyond each step say, under the linear stand-in."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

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


def backward(model: Model, nodes: Nodes, times: Array, points: Array) -> Twist:
    """Filters from the tips to the root, with the SDE linearised at `points` (nodes, L + 1, …)."""
    linear = jax.vmap(model.stand_in)(times, points)
    blur = jax.vmap(model.blur)(linear.slope[:, -2], linear.factor[:, -2], last_steps(nodes, times))

    def back(message: Message, step: tuple[Array, Array, Array]) -> tuple[Message, Message]:
        return message.pull_back(*step), message

    def visit(
        later: Information, node: Nodes, row: tuple[Array, Linear, Array]
    ) -> tuple[Information, tuple[Message, Information, Information]]:
        times, linear, blur = row
        centre = linear.path[-1]
        known, pinned = model.seen.pin(node, centre)
        here = later.given(known, pinned - centre).plus(model.seen.near(node, centre, blur))
        first, messages = jax.lax.scan(back, here.message(), linear.steps(times), reverse=True)
        earlier = Information.of(first)
        return earlier, (messages, later, earlier)

    nothing = Information(jnp.zeros((len(model.start),) * 2), jnp.zeros_like(model.start))
    return Twist(times, linear, blur, *ascend(nodes, visit, nothing, (times, linear, blur)))

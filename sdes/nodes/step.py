"""One twisted Euler step of one particle, which a network may correct."""

from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sdes.nodes.backward import Twist
from sdes.nodes.graph import Nodes
from sdes.nodes.model import Model
from sdes.triangular import product
from sdes.twist.linear import Linear
from sdes.twist.message import Message

if TYPE_CHECKING:
    from sdes.rounds.network import Cue
    from sdes.rounds.policy import Network


class Step(NamedTuple):
    """What the particles share."""

    t: Array
    dt: Array
    left: Array  # From the step's end to the next of the caller's nodes.
    linear: Linear  # At the step's start.
    message: Message
    centre: Array  # The message is about it.
    last: Array  # The reference path at the interval's end.

    @classmethod
    def along(cls, node: Nodes, row: Twist) -> "Step":
        """All the steps of an interval."""
        times, path = row.times, row.linear.path
        before = jax.tree.map(lambda a: a[:-1], row.linear)
        last = jnp.broadcast_to(path[-1], path[1:].shape)
        left = node.goal - times[1:]
        return cls(times[:-1], jnp.diff(times), left, before, row.messages, path[1:], last)


class Guide(NamedTuple):
    """One network for all intervals, and the units in which it sees them."""

    params: Any
    centre: Array  # (d,): of the state
    scale: Array  # (d,): of the state
    pace: Array  # (d,): of the drift
    horizon: Array  # A usual interval.
    bend: Array  # How much the drift's slope varies, times that.

    def network(self) -> "Network":
        return import_module("sdes.nodes.rounds").network(self.params)  # Flax is slow to import.

    def cue(self, step: Step, x: Array, drift: Array, factor: Array, pull: Array) -> "Cue":
        """The state, where it is bound, its drift, what the twist misses of that, and its pull."""
        from sdes.rounds.network import Cue

        linear, share = step.linear, step.dt / self.horizon
        missed = drift - linear.drift - product(linear.slope, x - linear.path)
        missed /= jnp.maximum(jnp.sum(factor**2, axis=1, keepdims=True), 1e-100)
        views = [
            (x[:, 0] - self.centre) / self.scale,
            (step.last[:, 0] - self.centre) / self.scale,
            drift[:, 0] / self.pace,
            product(factor.T, missed)[:, 0] * jnp.sqrt(self.horizon) / 4,
            pull[:, 0] / jnp.sqrt(share) / 4,
        ]
        padded = jnp.stack([jnp.pad(a, (0, max(factor.shape) - len(a))) for a in views])
        cue = Cue((step.left + step.dt) / self.horizon, share, self.bend, padded)
        return jax.tree.map(lambda a: jnp.asarray(a, jnp.float32), cue)


def advance(
    model: Model, guide: Guide | None, step: Step, x: Array, z: Array
) -> tuple[Array, Array, "Cue | None"]:
    """The new state, with the particle's own σ; the log of its weight; and the network's cue.

    The message took the noise up to the next node to be the stand-in's. That share of each row's
    variance is rescaled to the particle's noise, which makes this the bridge of Durham and Gallant
    when the node is exact.
    """
    t, dt, left, linear, message, centre, _ = step
    x = _finite_slope(x)
    drift, factor = model.drift(t, x), model.factor(t, x)
    mean = x + drift * dt
    own, assumed = (
        jnp.sum(product(message.matrix, a) ** 2, axis=1) for a in (factor, linear.factor)
    )
    variance = 1 + (own - assumed) * (left / jnp.maximum(left * assumed, 1))
    message = message.about(mean - centre)._replace(variance=jnp.maximum(variance, 0.01))
    kick = message.twist(factor * jnp.sqrt(dt))
    # A CPU takes float64 logarithms one by one: for each particle, a third of the step's cost.
    precision = float if model.sde.is_additive(t, x.ravel()) else jnp.float32
    log_det, w, cue = jnp.log(jnp.diagonal(kick.spread).astype(precision)), z, None
    if guide:
        cue = guide.cue(step, x, drift, factor, kick.offset)
        shift, log_scale = (jnp.where(left > dt / 2, a, 0) for a in guide.network()(cue))
        w, log_det = shift[:, None] + jnp.exp(log_scale)[:, None] * z, log_det + log_scale
    noise = kick.offset + product(kick.spread, w)
    new = mean + product(factor, noise) * jnp.sqrt(dt)
    gain = jnp.sum(z**2 - noise**2) / 2 + z.shape[1] * jnp.sum(log_det)
    valid = model.holds(t + dt, new) & jnp.isfinite(gain)
    return jnp.where(valid, new, x), jnp.where(valid, gain, -jnp.inf), cue


def arrive(model: Model, node: Nodes, row: Twist, x: Array) -> tuple[Array, Array]:
    """The state at a node, and the log of the node's own density times its children's messages."""
    centre = row.linear.path[-1]
    possible = jnp.isfinite(model.seen.log_density(node, jax.lax.stop_gradient(x), row.blur))
    gain = model.seen.log_density(node, jnp.where(possible, x, centre), row.blur)
    x = model.seen.pin(node, x)[1]
    return x, jnp.where(possible, gain + row.later.log(x - centre), -jnp.inf)


@jax.custom_vjp
def _finite_slope(x: Array) -> Array:
    """x. A particle where the model has no derivative, as √max(x, 0) at 0, passes none back."""
    return x


_finite_slope.defvjp(lambda x: (x, None), lambda _, g: (jnp.where(jnp.isfinite(g), g, 0),))

"""The forward sampler: a particle filter whose steps the backward filter twists.

The weights are exact for the Euler–Maruyama chain, whatever the twist: the product of their means
estimates its likelihood without bias. A particle is the walk's whole stack, and particles are
resampled at nodes. Resampling keeps each weight's derivative (Ścibior and Wood, 2021), so the
gradient of the estimate is a consistent estimate of the gradient.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sdes import weights
from sdes.nodes import flows
from sdes.nodes.backward import Twist
from sdes.nodes.graph import Nodes
from sdes.nodes.model import Model
from sdes.twist.message import Message

# Resample once the effective share is under 1/1.1. Grids then resample at much the same nodes,
# which keeps their errors alike.
_UNEVEN = 1.1


class Sweep(NamedTuple):
    """A row for each node."""

    gains: Array  # They sum to the log-likelihood.
    fresh: Array  # Whether all that follows is independent of all before.
    ancestors: Array  # (particles,): which go on from the node.
    states: Array  # (kept, particles, points, axes): at even times, the last at the node.


def forward(
    model: Model, nodes: Nodes, twist: Twist, stride: Array, key: Array, particles: int, kept: int
) -> Sweep:
    """One group of particles, in antithetic pairs. Grids that share a key share their noise."""
    steps, noises = twist.times.shape[1] - 1, twist.linear.factor.shape[-1]
    noises *= 1 + model.is_shape
    start = twist.linear.path[0, 0] if model.free_start else model.start
    even = jnp.full(particles, -jnp.log(particles))

    def interval(xs: Array, node: Nodes, row: Twist, key: Array) -> tuple[Array, Array, Array]:
        def step(state: tuple[Array, Array, Array], inputs: Any) -> tuple[Any, Array]:
            xs, gains, noise = state
            t, dt, z, message, centre, frozen = inputs

            def move() -> tuple[Array, Array, Array]:
                half = (noise + z) / jnp.sqrt(stride)
                zs = jnp.concatenate([half, -half])
                if model.is_shape:
                    left, last = node.end - (t + dt), row.linear.path[-1]
                    new, gain = flows.steps(model, t, dt, left, message, centre, last, xs, zs)
                else:
                    new, gain = jax.vmap(
                        lambda x, z: _step(model, t, dt, node.goal, message, centre, frozen, x, z)
                    )(xs, zs)
                return new, gains + gain, jnp.zeros_like(noise)

            state = jax.lax.cond(dt > 0, move, lambda: (xs, gains, noise + z))
            return state, state[0]

        shape = steps, particles // 2, noises, start.shape[1]
        normals = jax.random.normal(key, shape, jnp.float32).astype(float)
        inputs = (
            *(row.times[:-1], jnp.diff(row.times), normals, row.messages),
            *(row.linear.path[1:], row.linear.factor[:-1]),
        )
        state = xs, jnp.zeros(particles), jnp.zeros(shape[1:])
        (xs, gains, _), path = jax.lax.scan(step, state, inputs)
        return xs, gains, path[steps // kept - 1 :: steps // kept]

    def arrive(node: Nodes, row: Twist, before: Array, x: Array) -> tuple[Array, Array]:
        """The node's own density, and its children's messages in place of the one just used."""
        centre = row.linear.path[-1]
        possible = jnp.isfinite(model.seen.log_density(node, jax.lax.stop_gradient(x), row.blur))
        gain = model.seen.log_density(node, jnp.where(possible, x, centre), row.blur)
        x = model.seen.pin(node, x)[1]
        gain += row.later.log(x - centre) - before
        return x, jnp.where(possible, gain, -jnp.inf)

    @jax.checkpoint
    def visit(state: tuple[Array, Array], inputs: Any) -> tuple[tuple[Array, Array], Sweep]:
        stack, log_weights = state
        index, node, row = inputs
        path_key, choice_key = jax.random.split(jax.random.fold_in(key, index))
        firsts = stack[node.source]
        before = jax.vmap(row.earlier.log)(firsts - row.linear.path[:1]) * (index > 0)
        xs, moved, path = interval(firsts, node, row, path_key)
        xs, arrived = jax.vmap(lambda b, x: arrive(node, row, b, x))(before, xs)
        stack, log_weights = stack.at[node.target].set(xs), log_weights + moved + arrived

        alive = jnp.isfinite(log_weights).any()
        log_weights = jnp.where(alive, log_weights, even)
        gain = jax.nn.logsumexp(log_weights)
        log_weights -= gain
        fresh = model.seen.pin(node, start)[0].all() & (node.target == 0)

        def resample() -> tuple[Array, Array, Array]:
            chosen = weights.resample(choice_key, jax.lax.stop_gradient(log_weights), particles)
            kept = log_weights[chosen] - jax.lax.stop_gradient(log_weights[chosen])
            return stack[:, chosen], even + jnp.where(fresh, 0, kept), chosen

        uneven = particles * jnp.sum(jnp.exp(2 * log_weights)) > _UNEVEN
        stack, log_weights, ancestors = jax.lax.cond(
            uneven | fresh | (index == len(nodes) - 1),
            resample,
            lambda: (stack, log_weights, jnp.arange(particles, dtype=jnp.int32)),
        )
        gain = jnp.where(alive, gain, -jnp.inf)
        return (stack, log_weights), Sweep(gain, fresh, ancestors, path.at[-1].set(xs))

    stack = jnp.broadcast_to(start, (nodes.depth, particles, *start.shape))
    return jax.lax.scan(visit, (stack, even), (jnp.arange(len(nodes)), nodes, twist))[1]


def lineages(sweep: Sweep) -> Array:
    """(nodes, particles): the particle that each equally weighted draw of the whole path was."""
    everyone = jnp.arange(sweep.ancestors.shape[1], dtype=sweep.ancestors.dtype)

    def back(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        ancestors, fresh = row
        return (ancestors[jnp.where(fresh, everyone, later)],) * 2

    return jax.lax.scan(back, everyone, (sweep.ancestors, sweep.fresh), reverse=True)[1]


def _step(
    model: Model,
    t: Array,
    dt: Array,
    goal: Array,
    message: Message,
    centre: Array,
    frozen: Array,
    x: Array,
    z: Array,
) -> tuple[Array, Array]:
    """A twisted Euler step with the particle's own σ, and the log of its weight.

    The message took the noise up to the next node to be `frozen`. That share of each row's variance
    is rescaled to the particle's noise, which makes this the bridge of Durham and Gallant when the
    node is exact.
    """
    x = _finite_slope(x)
    mean, factor, left = x + model.drift(t, x) * dt, model.factor(t, x), goal - (t + dt)
    own, assumed = (jnp.sum((message.matrix @ a) ** 2, axis=1) for a in (factor, frozen))
    variance = 1 + (own - assumed) * left / jnp.maximum(left * assumed, 1)
    message = message.about(mean - centre)._replace(variance=jnp.maximum(variance, 0.01))
    kick = message.twist(factor * jnp.sqrt(dt))
    noise = kick.offset + kick.spread @ z
    new = mean + factor @ noise * jnp.sqrt(dt)
    # A CPU takes float64 logarithms one at a time, which would be a third of the step's cost.
    log_det = jnp.sum(jnp.log(jnp.diagonal(kick.spread).astype(jnp.float32)))
    gain = jnp.sum(z**2 - noise**2) / 2 + z.shape[1] * log_det
    valid = model.holds(t + dt, new) & jnp.isfinite(gain)
    return jnp.where(valid, new, x), jnp.where(valid, gain, -jnp.inf)


@jax.custom_vjp
def _finite_slope(x: Array) -> Array:
    """x. A particle where the model has no derivative, as √max(x, 0) at 0, passes none back."""
    return x


_finite_slope.defvjp(lambda x: (x, None), lambda _, g: (jnp.where(jnp.isfinite(g), g, 0),))

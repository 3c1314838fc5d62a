"""The forward sampler: a particle filter whose steps the backward filter twists.

The weights are exact for the Euler–Maruyama chain, whatever the twist: the product of their means
estimates its likelihood without bias. A particle is the walk's whole stack, and particles are
resampled at nodes. Resampling keeps each weight's derivative (Ścibior and Wood, 2021), so the
gradient of the estimate is a consistent estimate of the gradient.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sdes import weights
from sdes.nodes import flows
from sdes.nodes.backward import Twist
from sdes.nodes.graph import Nodes
from sdes.nodes.model import Model
from sdes.nodes.step import Guide, Step, advance, arrive
from sdes.nodes.tables import Tables

# Resample once the effective share is under 1/1.1. Grids then resample at much the same nodes,
# which keeps their errors alike.
_UNEVEN = 1.1


class Sweep(NamedTuple):
    """A row for each node."""

    gains: Array  # They sum to the log-likelihood.
    fresh: Array  # Whether all that follows is independent of all before.
    ess: Array  # The effective share of the particles as they arrive.
    ancestors: Array  # (particles,): which go on from the node.
    states: Array  # (kept, particles, points, axes): at even times, the last at the node.


def forward(
    model: Model,
    nodes: Nodes,
    twist: Twist,
    stride: Array,
    key: Array,
    particles: int,
    kept: int,
    guide: Guide | None = None,
    tables: Tables | None = None,
) -> Sweep:
    """One group of particles, in antithetic pairs. Grids that share a key share their noise."""
    steps, noises = twist.times.shape[1] - 1, twist.linear.factor.shape[-1]
    noises *= 1 + model.is_shape
    start = twist.linear.path[0, 0] if model.free_start else model.start
    even = jnp.full(particles, -jnp.log(particles))

    def interval(
        xs: Array, node: Nodes, row: Twist, table: Any, key: Array
    ) -> tuple[Array, Array, Array]:
        def take(state: tuple[Array, Array, Array], inputs: Any) -> tuple[Any, Array]:
            xs, gains, noise = state
            step, z, tabled = inputs

            def move() -> tuple[Array, Array, Array]:
                half = (noise + z) / jnp.sqrt(stride)
                zs = jnp.concatenate([half, -half])
                if model.is_shape:
                    t, dt, ahead = step.t, step.dt, (step.message, step.centre, step.last)
                    new, gain = flows.steps(model, t, dt, node.end - (t + dt), *ahead, xs, zs)
                elif tabled:
                    new, gain = jax.vmap(partial(tabled.advance, model, step))(xs, zs)
                else:
                    new, gain, _ = jax.vmap(partial(advance, model, guide, step))(xs, zs)
                return new, gains + gain, jnp.zeros_like(noise)

            state = jax.lax.cond(step.dt > 0, move, lambda: (xs, gains, noise + z))
            return state, state[0]

        shape = steps, particles // 2, noises, start.shape[1]
        normals = jax.random.normal(key, shape, jnp.float32).astype(float)
        state = xs, jnp.zeros(particles), jnp.zeros(shape[1:])
        inputs = Step.along(node, row), normals, table and table.steps
        (xs, gains, _), path = jax.lax.scan(take, state, inputs)
        return xs, gains, path[steps // kept - 1 :: steps // kept]

    @jax.checkpoint
    def visit(state: tuple[Array, Array], inputs: Any) -> tuple[tuple[Array, Array], Sweep]:
        stack, log_weights = state
        index, node, row, table = inputs
        path_key, choice_key = jax.random.split(jax.random.fold_in(key, index))
        firsts = stack[node.source]
        before = jax.vmap(row.earlier.log)(firsts - row.linear.path[:1]) * (index > 0)
        xs, moved, path = interval(firsts, node, row, table, path_key)
        xs, arrived = jax.vmap(partial(arrive, model, node, row))(xs)
        if table:
            arrived += jax.vmap(table.later.log)(xs)
            before += jax.vmap(table.earlier.log)(firsts) * (index > 0)
        stack, log_weights = stack.at[node.target].set(xs), log_weights + moved + arrived - before

        alive = jnp.isfinite(log_weights).any()
        log_weights = jnp.where(alive, log_weights, even)
        gain = jax.nn.logsumexp(log_weights)
        log_weights -= gain
        fresh = model.seen.pin(node, start)[0].all() & (node.target == 0)

        def resample() -> tuple[Array, Array, Array]:
            chosen = weights.resample(choice_key, jax.lax.stop_gradient(log_weights), particles)
            kept = log_weights[chosen] - jax.lax.stop_gradient(log_weights[chosen])
            return stack[:, chosen], even + jnp.where(fresh, 0, kept), chosen

        unevenness = particles * jnp.sum(jnp.exp(2 * log_weights))
        stack, log_weights, ancestors = jax.lax.cond(
            (unevenness > _UNEVEN) | fresh | (index == len(nodes) - 1),
            resample,
            lambda: (stack, log_weights, jnp.arange(particles, dtype=jnp.int32)),
        )
        gain = jnp.where(alive, gain, -jnp.inf)
        sweep = Sweep(gain, fresh, alive / unevenness, ancestors, path.at[-1].set(xs))
        return (stack, log_weights), sweep

    stack = jnp.broadcast_to(start, (nodes.depth, particles, *start.shape))
    return jax.lax.scan(visit, (stack, even), (jnp.arange(len(nodes)), nodes, twist, tables))[1]


def lineages(sweep: Sweep) -> Array:
    """(nodes, particles): the particle that each equally weighted draw of the whole path was."""
    everyone = jnp.arange(sweep.ancestors.shape[1], dtype=sweep.ancestors.dtype)

    def back(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        ancestors, fresh = row
        return (ancestors[jnp.where(fresh, everyone, later)],) * 2

    return jax.lax.scan(back, everyone, (sweep.ancestors, sweep.fresh), reverse=True)[1]

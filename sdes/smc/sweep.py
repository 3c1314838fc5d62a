"""The sampler down a graph: a twisted particle filter (Whiteley and Lee, 2014).

A particle is the walk's whole stack, and particles are resampled at nodes. On arriving at a node a
particle is credited with the messages of all its children, and each child's interval takes its own
back. So the product of the mean weights is unbiased for the Euler–Maruyama chain's likelihood.

What is not seen changes nothing. Beyond the last data no particle is weighed, and one that leaves
the domain stays for good at its edge.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sdes.model.crossing import at_edge
from sdes.model.graph import Graph
from sdes.numerics.normals import normal
from sdes.smc.sampler import propagate, select
from sdes.twist.protocol import Twist

# Resample once the effective share is under this. Grids then resample at much the same nodes,
# which keeps their errors alike.
RESAMPLE_BELOW = 1 / 1.1


class Edge(NamedTuple):
    """How to cross the interval that ends at a node."""

    twist: Twist
    log_h: Callable[[Array], Array]  # What states (n, d) at its parent were credited for it.
    pinned: Array  # Whether the node's state is known exactly.


class Sweep(NamedTuple):
    """A row for each node."""

    increments: Array  # They sum to the log-likelihood.
    fresh: Array  # Whether all that follows is independent of all before.
    ess: Array  # The effective share of the particles as they arrive.
    ancestors: Array  # (particles,): which go on from the node.
    states: Array  # (kept, particles, d): at even times, the last at the node.


def sweep(
    graph: Graph,
    edge: Callable[[Array, Graph, Any], Edge],
    rows: Any,
    start: Array,
    stride: Array,
    key: Array,
    particles: int,
    kept: int,
) -> Sweep:
    """One population, in antithetic pairs. Grids that share a key share their Brownian paths.

    Args:
        edge: Builds an `Edge` from a node's index, the node and its part of `rows`.
        stride: 1, 2 or 4. Only every so many steps take any time.
    """
    even = jnp.full(particles, -jnp.log(particles))

    @jax.checkpoint
    def visit(state: tuple[Array, ...], inputs: Any) -> tuple[tuple[Array, ...], Sweep]:
        (stack, absorbed, log_weights), (index, node, _) = state, inputs
        (twist, log_h, pinned), starts = edge(*inputs), stack[node.source]
        path_key, choice_key = jax.random.split(jax.random.fold_in(key, index))
        normals = _normals(path_key, twist, particles, stride)
        floors = _floors(choice_key, twist, node, particles)
        states, moved = propagate(twist, path_key, starts, normals, floors=floors)
        states = states[(every := len(states) // kept) - 1 :: every]
        if twist.interval.crossings:
            given = twist, node.end, states, jnp.isneginf(moved)
            states = jax.lax.cond(node.informed, lambda: given[2], partial(_stopped, *given))
        states = jnp.where(absorbed[node.source][None, :, None], starts[None], states)
        stopped = ~node.informed & (absorbed[node.source] | jnp.isneginf(moved))
        log_weights += jnp.where(node.informed, moved, 0) - log_h(starts) * (index > 0)

        alive = jnp.isfinite(log_weights).any()
        log_weights = jnp.where(alive, log_weights, even)
        increment = jax.nn.logsumexp(log_weights)
        share = alive / (particles * jnp.sum(jnp.exp(2 * (log_weights - increment))))
        fresh = pinned & (node.target == 0)
        due = (share < RESAMPLE_BELOW) | fresh | (index == len(graph) - 1)
        ancestors, log_weights = select(choice_key, log_weights - increment, due)
        stack = stack.at[node.target].set(states[-1])[:, ancestors]
        absorbed = absorbed.at[node.target].set(stopped)[:, ancestors]
        increment = jnp.where(alive, increment, -jnp.inf)
        found = Sweep(increment, fresh, share, ancestors, states)
        return (stack, absorbed, jnp.where(fresh, even, log_weights)), found

    stack = jnp.broadcast_to(start, (graph.depth, particles, len(start)))
    first = stack, jnp.zeros(stack.shape[:2], bool), even
    return jax.lax.scan(visit, first, (jnp.arange(len(graph)), graph, rows))[1]


def lineages(found: Sweep) -> Array:
    """(nodes, particles): the particle that each equally weighted draw of the whole path was."""
    everyone = jnp.arange(found.ancestors.shape[1], dtype=found.ancestors.dtype)

    def back(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        ancestors, fresh = row
        return (ancestors[jnp.where(fresh, everyone, later)],) * 2

    return jax.lax.scan(back, everyone, (found.ancestors, found.fresh), reverse=True)[1]


def _floors(key: Array, twist: Twist, node: Graph, particles: int) -> Array | float:
    """In a forecast, a path's weight is its chance of having stayed. A uniform draw decides."""
    if not twist.interval.crossings:
        return -jnp.inf
    return jnp.where(node.informed, -jnp.inf, -jax.random.exponential(key, (particles,)))


def _stopped(twist: Twist, t: Array, states: Array, lost: Array) -> Array:
    """The states (kept, particles, d), with each lost path at the edge from when it was lost."""
    edges = jax.vmap(partial(at_edge, twist.interval.sde, t))(jax.lax.stop_gradient(states[-1]))
    since = lost[None] & jnp.all(states == states[-1:], axis=2)
    return jnp.where(since[..., None], jax.lax.stop_gradient(edges)[None], states)


def _normals(key: Array, twist: Twist, particles: int, stride: Array) -> Array:
    """(L, particles, noises). A step that takes time gets the noise of those before it."""
    shape = twist.interval.steps, particles // 2, twist.noises
    z = normal(key, shape, jnp.float32)
    total = sum((stride > lag) * jnp.roll(z, lag, axis=0).astype(float) for lag in range(4))
    return jnp.hstack([total, -total]) / jnp.sqrt(stride)

"""The sampler: sequential Monte Carlo along one interval, whose steps a twist proposes.

Importance sampling is the case that never resamples. The mean weight is unbiased for the chain's
likelihood of the end, whatever the twist.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sdes.numerics.resampling import ess, resample
from sdes.twist.protocol import Twist

RESAMPLE_BELOW = 0.5  # The effective share. Each resampling adds noise, and costs early diversity.


class Particles(NamedTuple):
    states: Array  # (L, n, d): after each step
    log_weights: Array  # (n,)


def propagate(
    twist: Twist,
    key: Array,
    starts: Array,
    normals: Array | None = None,
    looks: int = 0,
    floors: Array | float = -jnp.inf,
) -> Particles:
    """Weighted paths from `starts` (n, d) to the end of the twist's interval.

    Args:
        normals: (L − 1, n, noises), which drive the steps before the last, or (L, n, noises),
            which drive all. Any others are drawn.
        looks: How often along the way resampling is considered. It goes by the weight so far
            times the twist's guess h of the weight to come.
        floors: (n,). A guarded path stops once its log weight has fallen to this.
    """
    steps, shape = twist.interval.steps, (len(starts), twist.noises)
    count = steps - (not twist.proposes_last)
    path_key, end_key = jax.random.split(key)
    everyone = jnp.arange(len(starts), dtype=jnp.int32)

    def look(k: Array, xs: Array, so_far: Array) -> tuple[Array, Array]:
        log_h = twist.log_h(k, xs, jnp.isfinite(so_far))
        due = ess(so_far + log_h) < RESAMPLE_BELOW
        parents, whole = select(jax.random.fold_in(end_key, k), so_far + log_h, due)
        return parents, whole - log_h[parents]

    def unless_lost(
        xs: Array, so_far: Array, new: Array, log_weights: Array
    ) -> tuple[Array, Array]:
        """A guarded path stays where it was lost. Others go on, so that each bridge has its end."""
        if twist.interval.guarded:
            new = jnp.where((so_far > floors)[:, None], new, xs)
            log_weights = jnp.where(so_far + log_weights > floors, log_weights, -jnp.inf)
        return new, log_weights

    def step(state: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[Any, Any]:
        (xs, so_far), (k, source), parents = state, inputs, None
        if looks:
            due = (k > 0) & (k % max(count // looks, 1) == 0)
            parents, so_far = jax.lax.cond(due, look, lambda *_: (everyone, state[1]), k, *state)
            xs = xs[parents]
        zs = jax.random.normal(source, shape) if normals is None else source
        xs, log_weights = unless_lost(xs, so_far, *twist.propose(k, xs, zs))
        return (xs, so_far + log_weights), (xs, parents)

    sources = jax.random.split(path_key, count) if normals is None else normals[:count]
    first = starts, jnp.zeros(len(starts))
    (xs, so_far), (middle, parents) = jax.lax.scan(step, first, (jnp.arange(count), sources))
    if looks:
        lines = (middle, parents)
        middle = jax.lax.scan(lambda i, a: (a[1][i], a[0][i]), everyone, lines, reverse=True)[1]
    if normals is None or len(normals) < steps:
        normals = jax.random.normal(end_key, (1, *shape))
    ends, log_weights = unless_lost(xs, so_far, *twist.land(end_key, xs, normals[-1]))
    return Particles(jnp.concatenate([middle[: steps - 1], ends[None]]), so_far + log_weights)


def select(key: Array, log_weights: Array, due: Array) -> tuple[Array, Array]:
    """The particles that go on and their log weights: resampled if it is `due`, else as they are.

    The mean weight stays, and each weight keeps its derivative (Ścibior and Wood, 2021), so the
    gradient of a likelihood estimate is a consistent estimate of the gradient.
    """

    def resampled() -> tuple[Array, Array]:
        chosen = resample(key, jax.lax.stop_gradient(log_weights), len(log_weights))
        level = jax.lax.stop_gradient(jax.nn.logmeanexp(log_weights) - log_weights[chosen])
        return chosen, level + log_weights[chosen]

    unchanged = jnp.arange(len(log_weights), dtype=jnp.int32), log_weights
    return jax.lax.cond(due & jnp.isfinite(log_weights).any(), resampled, lambda: unchanged)

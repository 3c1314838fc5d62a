"""Importance weights, held as logarithms. A lost path has the log weight −∞."""

import jax
import jax.numpy as jnp
from jax import Array


@jax.jit
def ess(log_weights: Array) -> Array:
    """The effective sample share (Σw)² / (n Σw²), from 0 to 1."""
    share = 1 / (len(log_weights) * jnp.sum(jax.nn.softmax(log_weights) ** 2))
    return jnp.clip(jnp.nan_to_num(share), 0, 1)


@jax.jit
def log_mean(log_weights: Array) -> tuple[Array, Array]:
    """The logarithm of the mean weight, and its standard error by the delta method."""
    variance = (1 / ess(log_weights) - 1) / max(len(log_weights) - 1, 1)
    return jax.nn.logmeanexp(log_weights), jnp.sqrt(variance)


def resample(key: Array, log_weights: Array, n: int) -> Array:
    """Systematic resampling: n sorted indices, each path chosen ⌊nw⌋ or ⌈nw⌉ times."""
    cumulative = jnp.cumsum(jax.nn.softmax(log_weights))
    # A parallel sum can round up over a weight of zero, which must never be chosen.
    cumulative = jax.lax.cummax(jnp.where(jnp.isfinite(log_weights), cumulative, 0))
    levels = (jnp.arange(n) + 1 - jax.random.uniform(key)) / n
    return jnp.searchsorted(cumulative, jnp.minimum(levels, 1) * cumulative[-1])


@jax.jit
def metropolis(key: Array, log_weights: Array) -> Array:
    """The states of an independence Metropolis–Hastings chain that is offered each path in turn."""

    def step(held: Array, offer: tuple[Array, Array]) -> tuple[Array, Array]:
        index, level = offer
        held = jnp.where(jnp.log(level) < log_weights[index] - log_weights[held], index, held)
        return held, held

    offers = jnp.arange(len(log_weights)), jax.random.uniform(key, log_weights.shape)
    return jax.lax.scan(step, jnp.argmax(jnp.isfinite(log_weights)), offers)[1]

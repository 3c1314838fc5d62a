"""Resampling by weights that are held as logarithms. A lost path has the log weight −∞."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.numerics.arrays import Vector


@jax.jit
def ess(log_weights: Array) -> Array:
    """The effective sample share (Σw)² / (n Σw²), from 0 to 1."""
    share = 1 / (len(log_weights) * jnp.sum(jax.nn.softmax(log_weights) ** 2))
    return jnp.clip(jnp.nan_to_num(share), 0, 1)


def resample(key: Array, log_weights: Array, n: int) -> Array:
    """Systematic resampling: n sorted indices, each path chosen ⌊nw⌋ or ⌈nw⌉ times."""
    cumulative = jnp.cumsum(jax.nn.softmax(log_weights))
    # A parallel sum can round up over a weight of zero, which must never be chosen.
    cumulative = jax.lax.cummax(jnp.where(jnp.isfinite(log_weights), cumulative, 0))
    levels = (jnp.arange(n) + 1 - jax.random.uniform(key)) / n
    return jnp.searchsorted(cumulative, jnp.minimum(levels, 1) * cumulative[-1])


def merit(log_weights: Vector) -> float:
    """The median log weight: log p, less about the proposal's divergence from the target.

    The share of lost paths counts against it.
    """
    kept = np.asarray(log_weights, float)[np.isfinite(log_weights)]
    return float(np.median(kept) + np.log(len(kept) / len(log_weights))) if len(kept) else -np.inf

"""What importance weights estimate, and how well. A lost path has the log weight −∞."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.numerics.arrays import Vector
from sdes.numerics.resampling import ess, merit

NORMAL_IQR = 1.35  # The interquartile range of a normal law, in SDs.


class WeightStats(NamedTuple):
    """A summary of one draw's log weights."""

    merit: float
    spread: float  # Their SD, by their quartiles.
    ess: float
    log_density: float
    paths: float

    @classmethod
    def of(cls, log_weights: Vector) -> "WeightStats":
        kept, n = np.asarray(log_weights, float)[np.isfinite(log_weights)], len(log_weights)
        if not len(kept):
            return cls(-np.inf, np.inf, 0, -np.inf, n)
        weights = np.exp(kept - kept.max())
        spread = np.subtract(*np.quantile(kept, [0.75, 0.25])) / NORMAL_IQR
        share = weights.sum() ** 2 / (n * weights @ weights)
        return cls(merit(log_weights), spread, share, kept.max() + np.log(weights.sum() / n), n)

    @classmethod
    def pooled(cls, draws: list["WeightStats"]) -> "WeightStats":
        """Several draws of one size, as one."""
        merits, spreads, shares, levels, paths = np.transpose(draws)
        means = np.exp(levels - levels.max())
        share = means.mean() ** 2 / np.mean(means**2 / shares)
        level = levels.max() + np.log(means.mean())
        return cls(merits.mean(), spreads.mean(), share, level, paths.sum())


@jax.jit
def log_mean(log_weights: Array) -> tuple[Array, Array]:
    """log w̄, and its standard error √((1/ess − 1)/(n − 1)) by the delta method."""
    variance = (1 / ess(log_weights) - 1) / max(len(log_weights) - 1, 1)
    return jax.nn.logmeanexp(log_weights), jnp.sqrt(variance)


@jax.jit
def metropolis(key: Array, log_weights: Array) -> Array:
    """The states of an independence Metropolis–Hastings chain that is offered each path in turn."""

    def step(held: Array, offer: tuple[Array, Array]) -> tuple[Array, Array]:
        index, level = offer
        held = jnp.where(jnp.log(level) < log_weights[index] - log_weights[held], index, held)
        return held, held

    offers = jnp.arange(len(log_weights)), jax.random.uniform(key, log_weights.shape)
    return jax.lax.scan(step, jnp.argmax(jnp.isfinite(log_weights)), offers)[1]

"""What importance weights estimate, and how well. A lost path has the log weight −∞."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import softmax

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


def pareto_k(log_weights: Vector) -> float:
    """The shape k̂ of the weights' upper tail. Their variance is finite only if it is below ½.

    The generalised Pareto law is fitted to the largest min(n/5, 3√n) by Zhang and Stephens's (2009)
    rule, and drawn a little towards ½ (Vehtari, Simpson, Gelman, Yao and Gabry, 2024).
    """
    logs, n = np.sort(np.asarray(log_weights, float)), len(log_weights)
    logs = logs[-int(np.ceil(min(n / 5, 3 * n**0.5))) - 1 :]
    with np.errstate(all="ignore"):
        excess = np.exp(logs[1:] - logs[-1]) - np.exp(logs[0] - logs[-1])
        if (m := len(excess := excess[excess > 0])) < 5:
            return math.nan
        grid = np.arange(size := 30 + int(m**0.5)) + 0.5
        thetas = 1 / excess[-1] + (1 - np.sqrt(size / grid)) / (3 * excess[int(m / 4 + 0.5) - 1])
        shapes = np.log1p(-thetas[:, None] * excess).mean(axis=1)
        theta = softmax(m * (np.log(-thetas / shapes) - shapes - 1)) @ thetas
    return float((np.log1p(-theta * excess).sum() + 5) / (m + 10))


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

"""Scores ∇ₓ log p(t, x; T, y) in closed form, for the bundled models that have one.

Each function takes the horizon and all the arguments of the model of the same name.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.model.problem import Score
from sdes.model.sde import SDE
from sdes.models import benes as benes_model


def brownian(horizon: float, dim: int, sigma: float) -> Score:
    return lambda t, x, y: (y - x) / (sigma**2 * (horizon - t))


def ou(horizon: float, dim: int, rate: float, mean: float, sigma: float) -> Score:
    if rate == 0:
        return brownian(horizon, dim, sigma)

    def score(t: Array, x: Array, y: Array) -> Array:
        decay = jnp.exp(-rate * (horizon - t))
        variance = -(sigma**2) * jnp.expm1(-2 * rate * (horizon - t)) / (2 * rate)
        return decay * (y - mean - decay * (x - mean)) / variance

    return score


def benes(horizon: float, dim: int, rotate: bool) -> Score:
    drift = benes_model.benes(dim, rotate).drift
    return lambda t, x, y: (y - x) / (horizon - t) - drift(t, x)


def gbm(horizon: float, dim: int, growth: float, sigma: float) -> Score:
    def score(t: Array, x: Array, y: Array) -> Array:
        return (jnp.log(y / x) / (horizon - t) - growth + sigma**2 / 2) / (sigma**2 * x)

    return score


def seasonal(horizon: float, dim: int, rate: float, swing: float, period: float) -> Score:
    nodes, weights = np.polynomial.legendre.leggauss(32 + int(8 * horizon / abs(period)))

    def score(t: Array, x: Array, y: Array) -> Array:
        tau = horizon - t
        before = tau * (nodes + 1) / 2
        noise = 1 + swing * jnp.sin(2 * jnp.pi * (horizon - before) / period)
        variance = tau / 2 * jnp.sum(weights * (noise * jnp.exp(-rate * before)) ** 2)
        decay = jnp.exp(-rate * tau)
        return decay * (y - decay * x) / variance

    return score


def radial_ou(horizon: float, push: float, rate: float) -> Score:
    """p ∝ m^−ν exp(−m²/2v) I_ν(my/v) in x, with OU's mean m and variance v, and ν = push − ½."""

    def score(t: Array, x: Array, y: Array) -> Array:
        tau = horizon - t
        decay = jnp.exp(-rate * tau)
        variance = -jnp.expm1(-2 * rate * tau) / (2 * rate) if rate else tau
        ratio = _bessel_ratio(push - 0.5, decay * x * y / variance)
        return decay * (y * ratio - decay * x) / variance

    return score


def backward(sde: SDE, reverse: SDE, score: Score) -> Score:
    """∇ₓ log p(0, y; T − u, x) at the reversed time u, from the score of a reversible SDE.

    Its reversed bridges are its own bridges with the ends exchanged, so their drifts agree.
    """

    def reversed_score(u: Array, x: Array, y: Array) -> Array:
        gap = sde.ito_drift(u, x) - reverse.ito_drift(u, x)
        return score(u, x, y) + sde.noise(u, x).root().precision(gap)

    return reversed_score


def _bessel_ratio(order: float, z: Array) -> Array:
    """I_{ν+1}(z) / I_ν(z), by downward recurrence from Amos's (1974) bound at a high order."""
    top = order + 64
    bound = z / (top + 0.5 + jnp.sqrt(z**2 + (top + 1) ** 2))
    return jax.lax.fori_loop(0, 64, lambda k, r: z / (2 * (top - k) + z * r), bound)


SCORES: dict[str, Callable[..., Score]] = {
    f.__name__: f for f in (brownian, ou, benes, gbm, seasonal, radial_ou)
}
REVERSIBLE = SCORES.keys() - {"seasonal"}

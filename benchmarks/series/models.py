"""The models that the benchmarks fit, and data simulated from them."""

import jax.numpy as jnp
import numpy as np

from sdes import SDE

POINT_A = {"r": 2.936, "K": 207.89, "sigma": 0.5807}
TITS_START = 151.16


def cir(kappa=0.3, alpha=0.05, sigma=0.1):
    return SDE(
        1,
        lambda t, x: kappa * (alpha - x),
        lambda t, x: sigma * jnp.sqrt(x),
        domain=lambda x: x > 0,
    )


def logistic(r, K, sigma):
    return SDE(1, lambda t, x: r * x * (1 - x / K), lambda t, x: sigma * x, domain=lambda x: x > 0)


def lorenz63(s=10.0, r=28.0, b=8 / 3):
    def drift(t, state):
        x, y, z = state
        return jnp.array([s * (y - x), x * (r - z) - y, x * y - b * z])

    return SDE(3, drift, lambda t, x: 3.0)


def simulate(drift, diffusion, start, gap, rows, rng, steps=1000):
    """States at `rows` times `gap` apart, by Euler steps far finer than any fit takes."""
    x, dt, states = np.array(start, float), gap / steps, [np.array(start, float)]
    for _ in range(rows - 1):
        for z in rng.normal(size=(steps, *x.shape)):
            x = x + drift(x) * dt + diffusion(x) * dt**0.5 * z
        states.append(x)
    return np.array(states)


def populations(rows, rng):
    """A yearly series from the logistic model at point A."""
    r, size, sigma = POINT_A.values()
    return simulate(
        lambda n: r * n * (1 - n / size), lambda n: sigma * n, TITS_START, 1, rows, rng, 200
    )

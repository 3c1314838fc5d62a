"""The models of the hard problems that are not bundled. The jobs beside this file name them."""

import jax
import jax.numpy as jnp
import numpy as np

from sdes import SDE


def wells(dim):
    """Independent double wells, rotated so that every coordinate moves with every other."""
    r = rotation(dim)
    return SDE(dim, lambda t, x: r @ (3 * (r.T @ x) * (1 - (r.T @ x) ** 2)), lambda t, x: 1.0)


def rotation(dim):
    """The orthonormal cosine transform."""
    k = np.arange(dim)
    return np.cos(np.pi * np.outer(k + 0.5, k) / dim) * np.sqrt(np.where(k, 2, 1) / dim)


def lorenz63(sigma=3.0):
    def drift(t, s):
        x, y, z = s
        return jnp.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])

    return SDE(3, drift, lambda t, x: sigma)


def lotka_volterra(birth=0.5, predation=0.0025, death=0.3):
    """The chemical Langevin equation: three reactions drive two species."""
    change = jnp.array([[1.0, -1, 0], [0, 1, -1]])

    def rates(x):
        return jnp.array([birth * x[0], predation * x[0] * x[1], death * x[1]])

    return SDE(
        2,
        lambda t, x: change @ rates(x),
        lambda t, x: change * jnp.sqrt(rates(x)),
        domain=lambda x: x > 0,
    )


def cir(kappa=0.5, alpha=0.06, sigma=0.15):
    return SDE(
        1,
        lambda t, x: kappa * (alpha - x),
        lambda t, x: sigma * jnp.sqrt(x),
        domain=lambda x: x > 0,
    )


def wright_fisher(selection=10.0):
    return SDE(
        1,
        lambda t, x: selection * x * (1 - x),
        lambda t, x: jnp.sqrt(x * (1 - x)),
        domain=lambda x: (x > 0) & (x < 1),
    )


def heston(kappa=2.0, theta=0.04, xi=0.3, rho=-0.7):
    """The state is the log price and the variance."""
    mix = jnp.array([[1, 0], [xi * rho, xi * (1 - rho**2) ** 0.5]])
    return SDE(
        2,
        lambda t, x: jnp.array([-x[1] / 2, kappa * (theta - x[1])]),
        lambda t, x: jnp.sqrt(x[1]) * mix,
        domain=lambda x: x[1] > 0,
    )


def fitzhugh_nagumo(chi=0.1, gamma=1.5, alpha=0.8, sigma=0.3):
    """Noise enters the second coordinate only."""

    def drift(t, x):
        v, w = x
        return jnp.array([(v - w - v**3) / chi, gamma * v - w + alpha])

    return SDE(2, drift, lambda t, x: jnp.array([[0.0], [sigma]]))


# No default was chosen on the models below.


def three_holes(beta=3.0):
    """Two deep wells. One route is straight and high, the other bends through a shallow well."""

    def potential(point):
        x, y = point
        bumps = (3, 0, 1 / 3), (-3, 0, 5 / 3), (-5, 1, 0), (-5, -1, 0)
        walls = (x**4 + (y - 1 / 3) ** 4) / 5
        return walls + sum(h * jnp.exp(-((x - a) ** 2) - (y - b) ** 2) for h, a, b in bumps)

    return SDE(2, lambda t, x: -jax.grad(potential)(x), lambda t, x: (2 / beta) ** 0.5)


def schloegl():
    """The chemical Langevin equation of a switch, stable near 85 and 565 molecules."""

    def rates(x):
        return 0.015 * x**2 + 200, x**3 / 60_000 + 3.5 * x

    return SDE(
        1,
        lambda t, x: jnp.subtract(*rates(x)),
        lambda t, x: jnp.sqrt(jnp.add(*rates(x))),
        domain=lambda x: x > 0,
    )


def kuramoto(dim=12, coupling=2.0, sigma=0.7):
    """Phases on a ring, each drawn to its two neighbours."""

    def drift(t, x):
        return coupling * (jnp.sin(jnp.roll(x, 1) - x) + jnp.sin(jnp.roll(x, -1) - x))

    return SDE(dim, drift, lambda t, x: sigma)

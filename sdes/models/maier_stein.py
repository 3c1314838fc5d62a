import jax.numpy as jnp
from jax import Array

from sdes.model.sde import SDE


def maier_stein(beta: float = 10.0, epsilon: float = 0.1) -> SDE:
    """Wells at (±1, 0) (Maier and Stein, 1993). Above beta 4, crossings take two routes."""

    def drift(t: Array, x: Array) -> Array:
        u, v = x
        return jnp.array([u - u**3 - beta * u * v**2, -(1 + u**2) * v])

    return SDE(dim=2, drift=drift, diffusion=lambda t, x: epsilon**0.5)

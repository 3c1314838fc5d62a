import jax.numpy as jnp
from jax import Array

from sdes.model.sde import SDE


def lorenz96(dim: int = 40, forcing: float = 8.0, sigma: float = 1.0) -> SDE:
    """Waves that travel round a ring of sites, chaotic at this forcing (Lorenz, 1996)."""

    def drift(t: Array, x: Array) -> Array:
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + forcing

    return SDE(dim=dim, drift=drift, diffusion=lambda t, x: sigma)

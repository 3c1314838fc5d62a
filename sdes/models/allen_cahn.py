import jax.numpy as jnp
from jax import Array

from sdes.model.sde import SDE


def allen_cahn(
    dim: int = 32, coupling: float = 4.0, stiffness: float = 2.0, sigma: float = 0.7
) -> SDE:
    """A ring of double wells, each drawn to its neighbours. A flip can begin at any site."""

    def drift(t: Array, x: Array) -> Array:
        return coupling * (jnp.roll(x, 1) - 2 * x + jnp.roll(x, -1)) + stiffness * (x - x**3)

    return SDE(dim=dim, drift=drift, diffusion=lambda t, x: sigma)

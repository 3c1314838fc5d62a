import jax.numpy as jnp

from sdes.model.sde import SDE


def brownian(dim: int = 1, sigma: float = 1.0) -> SDE:
    """dX = σ dW"""
    return SDE(
        dim=dim,
        drift=lambda t, x: jnp.zeros_like(x),
        diffusion=lambda t, x: sigma,
        adjoint=lambda t, x: (jnp.zeros_like(x), 0.0),
    )

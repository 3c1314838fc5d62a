import jax.numpy as jnp

from sdes.model.sde import SDE


def seasonal(dim: int = 1, rate: float = 1.0, swing: float = 0.6, period: float = 1.0) -> SDE:
    """dX = −rate X dt + (1 + swing sin(2πt/period)) dW: noise that changes with the time."""
    return SDE(
        dim=dim,
        drift=lambda t, x: -rate * x,
        diffusion=lambda t, x: 1 + swing * jnp.sin(2 * jnp.pi * t / period),
    )

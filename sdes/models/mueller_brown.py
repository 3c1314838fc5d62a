import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.model.sde import SDE

# Four terms, each depth · exp(a u² + b u v + c v²), with (u, v) measured from its centre.
DEPTH = np.array([-200.0, -100, -170, 15])
A, B, C = np.array([[-1, -1, -6.5, 0.7], [0, 0, 11, 0.6], [-10, -10, -6.5, 0.7]])
CENTRES = np.array([[1, 0, -0.5, -1], [0, 0.5, 1.5, 1]])


def potential(x: Array) -> Array:
    u, v = x[:, None] - CENTRES
    return jnp.sum(DEPTH * jnp.exp(A * u**2 + B * u * v + C * v**2))


def mueller_brown(sigma: float = 5.0) -> SDE:
    """Overdamped Langevin dynamics on the surface of Müller and Brown (1979), with three wells."""
    return SDE(dim=2, drift=lambda t, x: -jax.grad(potential)(x), diffusion=lambda t, x: sigma)

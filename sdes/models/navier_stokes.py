import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.model.field import Field


def navier_stokes(points: int = 64, viscosity: float = 0.02, sigma: float = 0.25) -> Field:
    """dω = (viscosity Δω − v · ∇ω) dt + σ dW: vorticity on a periodic square. W is smooth."""
    kx, ky = np.meshgrid(
        np.fft.fftfreq(points, 1 / points), np.arange(points // 2 + 1), indexing="ij"
    )
    stream = 1 / np.maximum(kx**2 + ky**2, 1)
    unaliased = np.maximum(abs(kx), ky) < points / 3

    def advection(t: Array, vorticity: Array) -> Array:
        modes, shape = jnp.fft.rfft2(vorticity), vorticity.shape
        symbols = ky * stream, -kx * stream, kx, ky
        u, v, along_x, along_y = (jnp.fft.irfft2(1j * k * modes, shape) for k in symbols)
        return -jnp.fft.irfft2(unaliased * jnp.fft.rfft2(u * along_x + v * along_y), shape)

    return Field(
        shape=(points, points),
        length=(2 * np.pi, 2 * np.pi),
        linear=lambda k: -viscosity * (k[0] ** 2 + k[1] ** 2),
        drift=advection,
        diffusion=lambda t, vorticity: sigma,
        spectrum=lambda k: ((square := k[0] ** 2 + k[1] ** 2) > 0) * (1 + square / 16) ** -1.5,
    )

"""A time-conditioned, U-shaped Fourier neural operator (after Yang et al., 2024).

It reads the landmarks as samples of a function of their place along the outline. Its parameters
act on Fourier modes and on single points, so they serve any number of landmarks.
"""

import jax.numpy as jnp
from flax import nnx
from jax import Array

from sdes.adjoint.mlp import CLOCK_SIZE, clock

MODES = 12  # At the finest level; each level down has half the modes and half the points.


class FourierLayer(nnx.Module):
    """Mixes channels mode by mode and point by point, and can change the number of points."""

    def __init__(self, inputs: int, outputs: int, modes: int, rngs: nnx.Rngs) -> None:
        zeros = nnx.initializers.zeros_init()
        start = rngs.params.normal((2, modes, inputs, outputs)) / (2 * inputs**0.5)
        self.spectral = nnx.Param(start)
        self.local = nnx.Linear(inputs, outputs, rngs=rngs)
        self.timing = nnx.Linear(CLOCK_SIZE, modes + outputs, kernel_init=zeros, rngs=rngs)

    def __call__(self, time: Array, values: Array, points: int) -> Array:
        real, imaginary = self.spectral[...]
        gains, shift = jnp.split(self.timing(time), [len(real)])
        kept = min(len(real), (min(len(values), points) + 1) // 2)
        cosines, sines = _basis(len(values), kept)
        a, b = (basis.T @ values * (1 + gains[:kept, None]) for basis in (cosines, sines))

        def mix(modes: Array, weights: Array) -> Array:
            return jnp.einsum("ki,kio->ko", modes, weights[:kept]) / len(values)

        cosines, sines = _basis(points, kept)
        mixed = cosines @ (mix(a, real) + mix(b, imaginary))
        mixed += sines @ (mix(b, real) - mix(a, imaginary))
        return nnx.gelu(mixed + _resampled(self.local(values), points) + shift[None])


class Operator(nnx.Module):
    """`depth` layers down and as many up, joined level by level. It starts at zero."""

    def __init__(self, inputs: int, outputs: int, width: int, depth: int, rngs: nnx.Rngs) -> None:
        modes = [max(MODES >> level, 2) for level in range(depth)]
        self.lift = nnx.Linear(inputs, width, rngs=rngs)
        self.down = nnx.List([FourierLayer(width, width, m, rngs) for m in modes])
        self.up = nnx.List([FourierLayer(2 * width, width, m, rngs) for m in reversed(modes)])
        self.project = nnx.Linear(
            2 * width, outputs, kernel_init=nnx.initializers.zeros_init(), rngs=rngs
        )

    def __call__(self, remaining: Array, values: Array) -> Array:
        time, levels = clock(remaining), [self.lift(values)]
        for depth, layer in enumerate(self.down):
            levels.append(layer(time, levels[-1], max(len(values) >> depth, 1)))
        h = levels[-1]
        for layer in self.up:
            h = layer(time, jnp.concatenate([h, levels.pop()], axis=1), len(levels[-1]))
        return self.project(jnp.concatenate([h, levels.pop()], axis=1))


def _basis(points: int, modes: int) -> tuple[Array, Array]:
    """With so few modes, a product with these is quicker than a fast Fourier transform."""
    angles = 2 * jnp.pi * jnp.outer(jnp.arange(points) / points, jnp.arange(modes))
    return jnp.cos(angles), jnp.sin(angles)


def _resampled(values: Array, points: int) -> Array:
    """Trigonometric interpolation of periodic `values` at `points` evenly spaced places."""
    if points == len(values):
        return values
    modes = (min(points, len(values)) + 1) // 2
    scale = jnp.where(jnp.arange(modes) == 0, 1, 2)[None] / len(values)
    pairs = zip(_basis(points, modes), _basis(len(values), modes), strict=True)
    return sum((new * scale) @ old.T for new, old in pairs) @ values

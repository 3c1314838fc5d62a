"""A network over pairs of neighbouring landmarks, which needs no order among them.

It sees only lengths and angles, and answers with multiples of the vectors that it was given. So it
turns and permutes with the shape, in 2-D and 3-D alike.
"""

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array
from numpy.typing import NDArray

from sdes.adjoint.mlp import MLP
from sdes.numerics.arrays import Vector

NEIGHBOURS = 6
_VECTORS = 4


def neighbours(shapes: Vector) -> NDArray[np.intp]:
    """For each landmark, those that come nearest to it in any of `shapes`: (n, k)."""
    distances = np.linalg.norm(shapes[:, :, None] - shapes[:, None], axis=-1).min(axis=0)
    return np.argsort(distances, axis=1, kind="stable")[:, 1 : NEIGHBOURS + 1]


class Pairs(nnx.Module):
    def __init__(self, width: int, depth: int, rngs: nnx.Rngs) -> None:
        self.message = MLP(_VECTORS * (_VECTORS + 1) // 2 + 2, _VECTORS, width, depth, rngs)

    def __call__(
        self, remaining: Array, x: Array, y: Array, z: Array, near: NDArray[np.intp]
    ) -> Array:
        """x and y are in kernel widths, and z is y − x in standard deviations."""
        apart, aim = ((v[:, None] - v[near]) / 2 for v in (x, y))
        vectors = [apart, aim, (z[:, None] - z[near]) / 2, (z[:, None] + z[near]) / 2]
        dots = [jnp.sum(a * b, axis=-1) for i, a in enumerate(vectors) for b in vectors[i:]]
        now, then = dots[0], dots[_VECTORS]
        features = [jnp.arcsinh(dot) for dot in dots] + [jnp.exp(-now), jnp.exp(-then)]
        gains = self.message(remaining, jnp.stack(features, axis=-1))
        reach = jnp.exp(-now / 4) + jnp.exp(-then / 4)
        pushes = sum(gains[..., i, None] * vector for i, vector in enumerate(vectors))
        return jnp.sum(reach[..., None] * pushes, axis=1) / 4

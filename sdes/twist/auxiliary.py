"""The auxiliary process: a linear SDE near the true one, whose filter is exact."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Auxiliary(NamedTuple):
    """dX = (drift + jacobian (X − path)) dt + factor dW, with a row for each time of a grid."""

    path: Array  # (L + 1, points, axes)
    drift: Array  # (L + 1, points, axes)
    jacobian: Array  # (L + 1, points, points)
    factor: Array  # (L + 1, points, noises)

    def steps(self, times: Array) -> tuple[Array, Array, Array]:
        """Φ, b and F of each Euler step u′ = Φu + b + Fε of the deviation u from `path`."""
        dt, one = jnp.diff(times)[:, None, None], jnp.eye(self.path.shape[1])[None]
        shift = self.drift[:-1] * dt - jnp.diff(self.path, axis=0)
        return one + self.jacobian[:-1] * dt, shift, self.factor[:-1] * jnp.sqrt(dt)

    def toward(self, other: "Auxiliary", share: Array | float) -> "Auxiliary":
        """A blend of two drifts, as functions of the state, and of their noises."""
        path = self.path + share * (other.path - self.path)
        mine, theirs = (
            a._replace(path=path, drift=a.drift + a.jacobian @ (path - a.path))
            for a in (self, other)
        )
        return jax.tree.map(lambda a, b: a + share * (b - a), mine, theirs)

"""A model for the benchmarks: the cell's drift, with full noise that depends on the state."""

import jax.numpy as jnp

from sdes import SDE
from sdes.models.cell import cell


def build() -> SDE:
    def diffusion(t, x):
        own = 1 + 0.3 * jnp.tanh(x)
        return 0.1 * jnp.array(
            [[own[0], 0.3 * x[1] / (1 + x[0] ** 2)], [0.2 * jnp.sin(x[0]), own[1]]]
        )

    return SDE(2, cell().drift, diffusion)

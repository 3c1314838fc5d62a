from jax import Array

from sdes.model.sde import SDE


def cell(sigma: float = 0.1) -> SDE:
    """Two genes that each excite themselves and inhibit the other (Wang et al., 2011)."""

    def drift(t: Array, x: Array) -> Array:
        active = x**4 / (2**-4 + x**4)
        return active + (1 - active[::-1]) - x

    return SDE(dim=2, drift=drift, diffusion=lambda t, x: sigma)

"""The mathematics of diffusion bridges: pure JAX and Flax, with no input or output."""

from sdes.model.field import Field
from sdes.model.sde import SDE

__all__ = ["SDE", "Field"]

"""The mathematics of diffusion bridges: pure JAX and Flax, with no input or output."""

from sdes.sde import SDE

__all__ = ["SDE"]

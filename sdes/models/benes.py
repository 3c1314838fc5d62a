import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.model.sde import SDE
from sdes.numerics.arrays import Vector


def benes(dim: int = 1, rotate: bool = False) -> SDE:
    """dX = R tanh(RᵀX) dt + dW: non-linear, yet its transition density is known.

    R is the identity or, with `rotate`, a fixed rotation that couples all coordinates.
    """
    turn = rotation(dim) if rotate else None

    def adjoint(t: Array, x: Array) -> tuple[Array, Array]:
        pull = jnp.tanh(x if turn is None else x @ turn)
        return -(pull if turn is None else pull @ turn.T), jnp.sum(pull**2) - dim

    return SDE(dim, lambda t, x: -adjoint(t, x)[0], lambda t, x: 1.0, adjoint=adjoint)


def rotation(dim: int) -> Vector:
    """A uniformly random orthogonal matrix, from the generator whose stream NumPy keeps fixed."""
    q, r = np.linalg.qr(np.random.RandomState(0).normal(size=(dim, dim)))
    return q * np.sign(np.diagonal(r))

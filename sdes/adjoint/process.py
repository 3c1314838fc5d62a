"""The adjoint process of Milstein, Schoenmakers and Spokoiny (2004).

Run from y for a time τ = T − t with drift α and noise σ, and weighted by exp ∫c, it has the
density p(t, ·; T, y).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.model.noise import Diagonal
from sdes.model.sde import SDE
from sdes.numerics.calculus import Field, derivative, divergence, over_axes
from sdes.numerics.triangular import TINY


def coefficients(sde: SDE, t: Array, x: Array) -> tuple[Array, Array]:
    """α = div Σ − f and c = ½ div div Σ − div f, from the model's closed form if it has one."""
    if sde.adjoint is None:
        return automatic(sde, t, x)
    alpha, c = sde.adjoint(t, x)
    return jnp.asarray(alpha, x.dtype), jnp.asarray(c, x.dtype)


def automatic(sde: SDE, t: Array, x: Array) -> tuple[Array, Array]:
    """α and c by automatic differentiation.

    div f takes d derivatives of the drift. The noise takes none if it is additive, 2d if it is
    scalar or diagonal, and d² if it is a matrix.
    """
    alpha, c = -sde.ito_drift(t, x), -divergence(lambda x: sde.ito_drift(t, x), x)
    if sde.is_additive(t, x):
        return alpha, c
    diagonal = isinstance(sde.noise(t, x), Diagonal)
    terms = _diagonal_terms if diagonal else _tiny_terms if len(x) <= TINY else _matrix_terms
    first, second = terms(sde, t, x)
    return alpha + first, c + second / 2


def _diagonal_terms(sde: SDE, t: Array, x: Array) -> tuple[Array, Array]:
    def along(e: Array) -> Array:
        slope = derivative(lambda x: jnp.sum(e * sde.noise(t, x).variances()), e)
        return jnp.stack([slope(x), derivative(slope, e)(x)])

    slopes, curvatures = over_axes(along, x).T
    return slopes, jnp.sum(curvatures)


def _tiny_terms(sde: SDE, t: Array, x: Array) -> tuple[Array, Array]:
    """Entry by entry, and by symmetry only those on and below the diagonal."""
    axes, units = range(len(x)), np.eye(len(x), dtype=x.dtype)

    def slope(i: int, j: int) -> Field:
        return derivative(lambda x: sde.noise(t, x).covariance(units[j])[i], units[j])

    pairs = [(i, j) for i in axes for j in range(i + 1)]
    second = sum((1 + (i != j)) * derivative(slope(i, j), units[i])(x) for i, j in pairs)
    return jnp.stack([sum(slope(i, j)(x) for j in axes) for i in axes]), jnp.asarray(second)


def _matrix_terms(sde: SDE, t: Array, x: Array) -> tuple[Array, Array]:
    def div_covariance(x: Array) -> Array:
        columns = over_axes(lambda e: derivative(lambda x: sde.noise(t, x).covariance(e), e)(x), x)
        return jnp.sum(columns, axis=0)

    return div_covariance(x), divergence(div_covariance, x)

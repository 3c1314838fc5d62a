"""Derivatives by forward-mode differentiation, without holding a whole Jacobian."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

Field = Callable[[Array], Array]
_AT_ONCE = 32  # Coordinates differentiated together: bounds the memory in high dimension.


def derivative(field: Field, direction: Array) -> Field:
    """x ↦ (direction · ∇) field(x)"""
    return lambda x: jax.jvp(field, (x,), (direction,))[1]


def over_axes(function: Field, x: Array) -> Array:
    """`function` of each unit vector of x's space, stacked."""

    def along(i: Array) -> Array:
        return function(jax.nn.one_hot(i, len(x), dtype=x.dtype))

    if len(x) <= 3:
        return jnp.stack([function(unit) for unit in jnp.eye(len(x), dtype=x.dtype)])
    return jax.lax.map(along, jnp.arange(len(x)), batch_size=_AT_ONCE)


def divergence(field: Field, x: Array) -> Array:
    """Σᵢ ∂ᵢ fieldᵢ(x)"""
    return jnp.sum(over_axes(lambda e: jnp.sum(e * derivative(field, e)(x)), x))

"""A linear function that stands in for a matrix, which is never formed."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
from jax import Array


@dataclass(frozen=True)
class Operator:
    """`operator @ columns` applies it, and `rows @ operator` applies its transpose to each."""

    function: Callable[[Array], Array]
    like: Array  # An argument.

    ndim = None

    def __matmul__(self, columns: Array) -> Array:
        return jax.vmap(self.function, 1, 1)(columns)

    def __rmatmul__(self, rows: Array) -> Array:
        return jax.vmap(jax.vjp(self.function, self.like)[1])(rows)[0]

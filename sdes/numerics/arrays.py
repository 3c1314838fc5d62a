"""Arrays on the host, and tables with a row for each time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

Vector = NDArray[np.floating[Any]]


def from_end(table: Array, position: Array) -> Array:
    """Linear interpolation, `position` rows before the last.

    It is counted from the end, so that what vanishes there keeps its relative precision.
    """
    table, last = jnp.asarray(table), len(table) - 1
    position = jnp.clip(position, 0, last)
    below = jnp.minimum(jnp.floor(position), last - 1)
    row, share = last - below.astype(int), position - below
    return (1 - share) * table[row] + share * table[row - 1]


def take(tree: Any, index: Any) -> Any:
    """`array[index]` of every array of a pytree."""
    return jax.tree.map(lambda a: a[index], tree)


def is_traced(*values: Any) -> bool:
    return any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(values))


def is_tracing() -> bool:
    """Whether operations are being staged, as under `jit`, even on arrays that are not traced."""
    return is_traced(jnp.add(0, 0))


def as_key(key: Any) -> Array:
    """A JAX key, from one or from a seed."""
    is_seed = jnp.issubdtype(jnp.result_type(key), jnp.integer) and not jnp.ndim(key)
    return jax.random.key(key) if is_seed else key

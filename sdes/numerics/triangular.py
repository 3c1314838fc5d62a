"""Cholesky factors and solves that are safe under `vmap` on a CPU.

jaxlib 0.10 splits a batch of LAPACK calls over the threads that also run the program, and waits
for them. When as many such batches are under way as there are cores, it hangs for good. Here a
batch of matrices is taken one at a time instead. The derivatives are given apart, since those of
`custom_vmap` have no transpose, and the wrong shape if an argument is batched and its tangent not.

Tiny matrices need no LAPACK: their arithmetic is written out, and fuses over a whole batch.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import solve_triangular

from sdes.numerics.compiling import on_cpu

TINY = 3  # The most rows of a matrix whose arithmetic is written out.
RIDGE = 1e-5  # Of each column's square: well above the rounding of single precision.


def product(left: Array, right: Array) -> Array:
    """left @ right"""
    if (
        (left.ndim, right.ndim) != (2, 2)
        or not 0 < max(*left.shape, *right.shape) <= TINY
        or not len(right)
    ):
        return left @ right
    return jnp.asarray(sum(left[:, k, None] * right[None, k] for k in range(len(right))))


def apply(matrix: Array, v: Array) -> Array:
    """matrix @ v, for a vector."""
    if max(matrix.shape) > TINY:
        return matrix @ v
    return jnp.stack([sum(row[j] * v[j] for j in range(len(v))) for row in map(list, matrix)])


def cholesky(matrix: Array) -> Array:
    if len(matrix) > TINY:
        return _cholesky(matrix)
    zero, lower = jnp.zeros_like(matrix[0, 0]), dict[tuple[int, int], Array]()
    for i in (axis := range(len(matrix))):
        for j in range(i + 1):
            rest = matrix[i, j] - sum(lower[i, k] * lower[j, k] for k in range(j))
            lower[i, j] = jnp.sqrt(rest) if i == j else rest / lower[j, j]
    return jnp.array([[lower.get((i, j), zero) for j in axis] for i in axis])


def solve(lower: Array, values: Array) -> Array:
    """L⁻¹ values"""
    if len(lower) > TINY:
        return _solve(lower, values)
    rows: list[Array] = []
    for i in range(len(lower)):
        rows.append((values[i] - sum(lower[i, j] * rows[j] for j in range(i))) / lower[i, i])
    return jnp.stack(rows)


def solve_twice(lower: Array, values: Array) -> Array:
    """(LLᵀ)⁻¹ values"""
    if len(lower) > TINY:
        return _solve_twice(lower, values)
    return solve(lower.T[::-1, ::-1], solve(lower, values)[::-1])[::-1]


def invert(lower: Array) -> Array:
    """L⁻¹, by halves: products of matrices are twice as quick as a solve."""
    if len(lower) <= 32:
        return solve(lower, jnp.eye(len(lower), dtype=lower.dtype))
    half = len(lower) // 2
    first, second = invert(lower[:half, :half]), invert(lower[half:, half:])
    across = -second @ (lower[half:, :half] @ first)
    return jnp.block([[first, jnp.zeros_like(across.T)], [across, second]])


def _one_matrix_at_a_time(function: Callable[..., Array]) -> Callable[..., Array]:
    safe = custom_vmap(function)

    @safe.def_vmap
    def rule(size: int, batched: Sequence[bool], *arrays: Array) -> tuple[Array, bool]:
        if not batched[0] or not on_cpu():
            axes = [0 if b else None for b in batched]
            return jax.vmap(function, axes, axis_size=size)(*arrays), True

        def one(i: Array) -> Array:
            return safe(
                *(jnp.asarray(a)[i] if b else a for a, b in zip(arrays, batched, strict=True))
            )

        return jax.lax.map(one, jnp.arange(size)), True

    return safe


@jax.custom_jvp
@_one_matrix_at_a_time
def _cholesky(matrix: Array) -> Array:
    return jnp.linalg.cholesky(matrix, symmetrize_input=False)


@_cholesky.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    lower = _cholesky(*primals)
    inner = _solve(lower, _solve(lower, *tangents).T)
    return lower, lower @ (jnp.tril(inner) - jnp.diag(jnp.diagonal(inner)) / 2)


_forwards = _one_matrix_at_a_time(lambda a, b: solve_triangular(a, b, lower=True))
_backwards = _one_matrix_at_a_time(lambda a, b: solve_triangular(a, b, lower=True, trans=1))


def _solve(lower: Array, values: Array) -> Array:
    return jax.lax.custom_linear_solve(
        lambda x: jnp.tril(lower) @ x,
        values.astype(jnp.result_type(lower, values)),
        solve=lambda _, b: _forwards(lower, b),
        transpose_solve=lambda _, b: _backwards(lower, b),
    )


def _solve_twice(lower: Array, values: Array) -> Array:
    return jax.lax.custom_linear_solve(
        lambda x: jnp.tril(lower) @ (jnp.tril(lower).T @ x),
        values.astype(jnp.result_type(lower, values)),
        solve=lambda _, b: _backwards(lower, _forwards(lower, b)),
        symmetric=True,
    )


def least_squares(matrix: Array, value: Array) -> Array:
    """The small x (m,) that brings `matrix` (d, m) times x near `value`, even if it is singular."""
    gram = product(matrix.T, matrix)
    squares = jnp.diagonal(gram)
    ridge = jnp.where(squares > 0, RIDGE * (squares + RIDGE**2 * jnp.sum(squares)), 1)
    return solve_twice(cholesky(gram + jnp.diag(ridge)), apply(matrix.T, value))

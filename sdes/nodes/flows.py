"""What the filter and the sampler add for a flow, whose covariance K(x) changes with the shape.

A message ĥ takes K to be that of the reference path. With r = ∇ log ĥ and H = −∇² log ĥ, a path's
log weight then grows at the rate ½ tr[(K(x) − K(reference)) (r rᵀ − H)]. The filter takes in the
part of this that is linear in x, and each step leans towards the rest. Weights stay exact.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from sdes.compiling import on_cpu
from sdes.nodes.model import Model
from sdes.triangular import cholesky, solve, solve_twice
from sdes.twist.message import Message

_MANY = 48  # Points. With more, a CPU is quicker with one particle at a time, in its cache.


def tilted(model: Model, t: Array, dt: Array, centre: Array, message: Message) -> Message:
    """The message times exp(gᵀ(x − centre)), where g is the slope of (rᵀf + ½ rᵀK r) dt.

    The reference path then settles on a geodesic, where it would else be nearly straight.
    """
    r = message.matrix.T @ message.value

    def energy(x: Array) -> Array:
        return jnp.sum(r * (model.drift(t, x) + model.covariance(t, x) @ r / 2)) * dt

    change = jnp.linalg.solve(message.matrix.T, jax.grad(energy)(centre))
    # Far from the geodesic r is too large, and would feed on itself.
    share = 16 * jnp.sum(change**2) / (jnp.sum(message.value**2) + 1e-12)
    return message._replace(value=message.value + change / jnp.sqrt(jnp.maximum(share, 1)))


def steps(
    model: Model,
    t: Array,
    dt: Array,
    left: Array,
    message: Message,
    centre: Array,
    last: Array,
    xs: Array,
    zs: Array,
) -> tuple[Array, Array]:
    """A twisted Euler step of each particle, and the log of its weight.

    The message, about `centre`, is read as a view y of the new state with an error of covariance S.
    A plain step is corrected for it (Matheron's rule), which takes two Cholesky factors and no
    product of matrices. `left` is the time from the step's end to the node, which is near `last`.
    """
    root, log_det = _inverse(message.matrix)
    error, precision = root @ root.T, message.matrix.T @ message.matrix
    view, middle = centre + root @ message.value, (centre + last) / 2
    frozen, pull = model.covariance(t, middle), message.matrix.T @ message.value

    def to_come(x: Array) -> Array:
        """The log weight still to be gained on this interval, less what the tilt took in."""
        r = pull - precision @ (x - centre)
        away = x - centre + left / 2 * frozen @ (r - pull)
        change = model.covariance(t, middle + away) - frozen
        rate = jnp.sum(r * (change @ r)) - x.shape[1] * jnp.sum(change * precision)
        return left * (rate / 2 - jnp.sum(slope * away))

    slope = jax.grad(lambda x: jnp.sum(pull * (model.covariance(t, x) @ pull)) / 2)(middle)

    @jax.checkpoint
    def step(x: Array, z: Array) -> tuple[Array, Array]:
        mean, noise = x + model.drift(t, x) * dt, model.covariance(t, x) * dt
        lower = cholesky(jax.lax.stop_gradient(total := noise + error))
        lean = jax.grad(to_come)(mean + noise @ solve_twice(lower, view - mean))
        lean = jax.lax.stop_gradient(lean / jnp.sqrt(1 + jnp.sum(lean * (noise @ lean)) / 16))
        y, plain = view + error @ lean, mean + cholesky(noise) @ z[: len(x)]
        misses = jnp.hstack([y - mean, y - plain - root @ z[len(x) :]])
        solved, spread = _solve(total, lower, misses)
        new = plain + noise @ solved[:, x.shape[1] :]
        squares = (message.matrix @ (y - new)) ** 2 - (y - mean) * solved[:, : x.shape[1]]
        gain = jnp.sum(squares) / 2 + x.shape[1] * (log_det - spread / 2)
        valid = model.holds(t + dt, new) & jnp.isfinite(gain)
        return jnp.where(valid, new, x), jnp.where(valid, gain, -jnp.inf)

    if len(centre) > _MANY and on_cpu():
        return jax.lax.map(lambda pair: step(*pair), (xs, zs))
    return jax.vmap(step)(xs, zs)


@jax.custom_jvp
def _inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse and the log of its determinant, from one factorisation."""
    factors = lu_factor(matrix)
    return lu_solve(factors, jnp.eye(len(matrix))), -jnp.log(abs(jnp.diagonal(factors[0]))).sum()


@_inverse.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    inverse, log_det = _inverse(*primals)
    change = inverse @ tangents[0]
    return (inverse, log_det), (-change @ inverse, -jnp.trace(change))


@jax.custom_jvp
def _solve(matrix: Array, lower: Array, values: Array) -> tuple[Array, Array]:
    """matrix⁻¹ values and log det matrix, given its Cholesky factor, which needs no derivative."""
    return solve_twice(lower, values), 2 * jnp.sum(jnp.log(jnp.diagonal(lower)))


@_solve.defjvp
def _(primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]) -> Any:
    (solved, log_det), (change, _, moved) = _solve(*primals), tangents
    half = solve(primals[1], jnp.eye(len(change)))
    slopes = solve_twice(primals[1], moved - change @ solved), jnp.sum(half.T @ half * change)
    return (solved, log_det), slopes

"""The likeliest way from a shape to the end of a flow, for one that is perturbed as it goes.

With momenta p, the points q move by q̇ = C(q) p + d and the momenta by ṗ = −∇ₓ½ pᵀC(q) p − e, and
y − q(T) = ε² p(T). That is Hamilton's equation for an inexact match, and p(0) is the score. The
noise enters through G = ∫ C dt + ε², the covariance of the end:

- C is blurred by how far each pair of points strays from the way;
- d is the drift that a step's noise gives by changing the next steps' covariance;
- e is the gradient of the log determinant of G, and of d.

The way is held at the nodes of Gauss's rule, and improved by a few sweeps of these equations.
Every matrix is n × n, and serves all axes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.model.flow import Kernel
from sdes.numerics.triangular import cholesky, invert

NODES = 2
SWEEPS = 3
DAMPING = 0.6  # The share of a sweep's move that is made. Tight folds make the whole overshoot.


def _collocation() -> tuple[np.ndarray, ...]:
    """Graph and weights on [0, 1], and the weights of the integral from 0 to each node."""
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    nodes, powers = (nodes[:, None] + 1) / 2, np.arange(1, NODES + 1)
    return nodes[:, 0], weights / 2, nodes**powers / powers @ np.linalg.inv(nodes ** (powers - 1))


_AT, _WHOLE, _BEFORE = _collocation()


class Way(NamedTuple):
    detour: Array  # (NODES, n, D): from the straight line to the way
    force: Array  # (NODES, n, D): −ṗ


class Aim(NamedTuple):
    way: Way
    momentum: Array  # (n, D): after the first step, which moves the points by `first` times it
    later: Array  # G, less the first step's covariance
    lower: Array  # G's Cholesky factor
    upper: Array  # That factor's inverse, transposed
    level: Array  # log p(t, x; T, y), up to a term that depends on the time alone


def aim(
    kernel: Kernel, sd: float, x: Array, y: Array, first: Array, dt: Array, left: Array, way: Way
) -> Aim:
    """From x (n, D), with one Euler step of covariance `first` and the time `left` after it.

    `way` is a guess, and `sd` is ε.
    """
    (n, dim), squared = x.shape, kernel.amplitude**2
    own = sd**2 + kernel.nugget**2 * left
    # An Euler step has the covariance of its beginning, which draws every integral back a little.
    span = jnp.maximum(left - dt, 0)
    when = dt + span * _AT.copy()  # JAX fails if it meets one array in both precisions.
    shares = when / (dt + left + sd**2 / (2 * squared))
    line = x[None] + shares[:, None, None] * (y - x)[None]
    q = line + way.detour
    unshared = 1 - _bell(_squares(q) / (4 * kernel.width**2))
    blurred = kernel.width**2 + (squared * when * (1 - shares))[:, None, None] * unshared
    height, steep = squared * jnp.sqrt(kernel.width**2 / blurred) ** dim, 1 / (2 * blurred)

    def covariances(q: Array) -> Array:
        return height * _bell(_squares(q) * steep / 2)

    def whole(values: Array) -> Array:
        return left * sum(weight * value for weight, value in zip(_WHOLE, values, strict=True))

    c = covariances(q)
    later = whole(c) + own * jnp.eye(n)
    lower = cholesky(first + later)
    upper = _held(invert(lower).T)
    precision = upper @ upper.T
    # The share of the noise that the end reveals is I − ε² G⁻¹. That ties each point to the others.
    revealed, slopes = jnp.eye(n) - sd**2 * precision, c * steep
    tied = slopes * (when / (dt + left))[:, None, None]
    each = _held(jnp.diagonal(revealed))
    outward, inward = (tied * (mine - revealed)[None] for mine in (each[None], each[:, None]))
    drift = _toward(outward, q)

    def momenta(c: Array, force: Array, last: Array) -> tuple[Array, Array, Array]:
        """Those at the end, at the nodes and after the first step, that reach y."""
        gained, total = span * _blend(_WHOLE[None] - _BEFORE, force), whole(force)
        reach = first @ (last + total) + whole(c @ (last[None] + gained) + drift) + own * last
        last += precision @ (y - x - reach)
        return last, last[None] + gained, last + total

    last, p, _ = momenta(c, way.force, jnp.zeros_like(x))
    # The gradient in q of pᵀd − ½ tr G⁻¹C, for each axis.
    turning = sum(
        (outward * a[:, :, None] - inward * a[:, None]) * (b[:, None] - b[:, :, None])
        for a, b in zip(_axes(p), _axes(q), strict=True)
    )
    noise_force = _toward(turning * steep - dim * precision[None] * slopes, q)
    noise_force += inward @ p - jnp.sum(outward, axis=2, keepdims=True) * p
    begun = q

    def sweep(state: Any, _: Any) -> tuple[Any, tuple[Array, Array]]:
        q, force, last = state
        c = covariances(q)
        last, p, _ = momenta(c, force, last)
        kinetic = _toward(sum(a[:, :, None] * a[:, None] for a in _axes(p)) * c * steep, q)
        change = kinetic + noise_force - force
        force += change * _at_most(left**2 * jnp.sum(change**2), jnp.sum(p**2))
        last, p, momentum = momenta(c, force, last)
        speed, step = c @ p, first @ momentum
        move = (x + step)[None] + span * _blend(_BEFORE, speed + drift) - q
        move *= _at_most(jnp.sum(move**2, axis=-1, keepdims=True), kernel.width**2)
        # Less the action along q, and its change to first order in the move.
        rates = kinetic * move + noise_force * (q + move - begun) - p * speed / 2
        level = jnp.sum(whole(rates) - (momentum * step + own * last**2) / 2)
        return (q + DAMPING * move, force, last), (momentum, level)

    (q, force, _), (momentum, level) = jax.lax.scan(sweep, (q, way.force, last), length=SWEEPS)
    volume = dim * jnp.sum(jnp.log(jnp.diagonal(lower)))
    return Aim(Way(q - line, force), momentum[-1], later, lower, upper, level[-1] - volume)


def _axes(vectors: Array) -> list[Array]:
    return [_held(vectors[..., axis]) for axis in range(vectors.shape[-1])]


def _held(values: Array) -> Array:
    """As an array of its own. Read in place with a stride, it would make n² operations slow."""
    return jax.lax.optimization_barrier(values)


def _blend(weights: np.ndarray, values: Array) -> Array:
    return jnp.stack(
        [sum(w * value for w, value in zip(row, values, strict=True)) for row in weights]
    )


def _squares(q: Array) -> Array:
    return jnp.asarray(sum((a[:, :, None] - a[:, None]) ** 2 for a in _axes(q)))


def _bell(exponent: Array) -> Array:
    """Far tails are cut off, since products of denormal numbers are slow."""
    return jnp.exp(-jnp.minimum(exponent, 30))


def _toward(weights: Array, q: Array) -> Array:
    """Σⱼ weightsᵢⱼ (qⱼ − qᵢ) at each node."""
    q -= q[:, :1]
    sums = weights @ jnp.concatenate([q, jnp.ones_like(q[..., :1])], axis=-1)
    return sums[..., :-1] - sums[..., -1:] * q


def _at_most(squared: Array, limit: Array | float) -> Array:
    """A factor that leaves a small length as it is, and keeps a large one within √limit."""
    return (1 + (squared / (limit + 1e-20)) ** 2) ** -0.25

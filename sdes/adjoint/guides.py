"""Closed-form guides: one for any SDE, and two for a Kunita flow, whose landmarks move together.

For short times, log p ≈ −dist(x, y)²/2τ in the metric Σ⁻¹, plus a term from its volume. The
last two are right to first order in y − x beyond the plain guide's Σ⁻¹(y − x)/τ, and differ in how
they fail further out. They use the grid's limit, C = a² exp(−‖xᵢ − xⱼ‖²/4w²).
"""

import jax.numpy as jnp
from jax import Array

from sdes.model.flow import Kernel
from sdes.model.problem import Problem, Score
from sdes.numerics.triangular import cholesky, solve_twice


def plain_guide(problem: Problem) -> Score:
    """Σ⁻¹((y − x)/τ − f), which makes the drift (y − x)/τ: right to leading order as τ → 0."""
    sde = problem.sde

    def score(t: Array, x: Array, y: Array) -> Array:
        pull = (y - x) / (problem.horizon - t) - sde.ito_drift(t, x)
        return sde.noise(t, x).root().precision(pull)

    return score


def averaged(kernel: Kernel, tau: Array, x: Array, y: Array) -> Array:
    """The score of a Gaussian whose covariance is averaged along the straight line to y.

    Each pair's kernel is blurred by how far the pair strays from that line. It stays bounded
    when landmarks nearly meet, so it suits sparse ones that move far.
    """
    shares, weights = (0, 1 / 2, 1), (1 / 6, 2 / 3, 1 / 6)  # Simpson's rule
    last = _covariance(kernel, y)
    stray = tau / 4 * jnp.maximum(kernel.amplitude**2 - last[0], 0)
    along = _covariance(kernel, x), _covariance(kernel, (x + y) / 2, stray), last
    inverse = _inverse(sum(w * c for w, (c, _) in zip(weights, along, strict=True)))
    gradient = sum(w * (1 - u) * s for u, w, (_, s) in zip(shares, weights, along, strict=True))
    momentum = inverse @ (y - x)
    force = _pulled(momentum @ momentum.T / tau - x.shape[1] * inverse, gradient)
    return momentum / tau + force - inverse @ jnp.sum(gradient, axis=2).T


def geodesic(kernel: Kernel, tau: Array, x: Array, y: Array) -> Array:
    """The score that sets off along the geodesic to y, to second order.

    It keeps the fine structure of a nearly singular Σ, so it suits dense outlines.
    """
    (covariance, gradient), gap = _covariance(kernel, x), y - x
    inverse = _inverse(covariance)
    momentum = inverse @ gap
    change = jnp.sum(gradient * (gap.T[:, :, None] - gap.T[:, None]), axis=0)
    force = _pulled(momentum @ momentum.T / tau - x.shape[1] * inverse, gradient)
    return (
        momentum / tau + (force - inverse @ (change @ momentum / tau + gradient.sum(axis=2).T)) / 2
    )


def _covariance(kernel: Kernel, x: Array, widening: Array | float = 0.0) -> tuple[Array, Array]:
    """C (n, n), and the derivative of Cᵢⱼ in xᵢ (D, n, n). `widening` is added to w²."""
    gaps, squared_width = x.T[:, :, None] - x.T[:, None], kernel.width**2 + widening
    height = kernel.amplitude**2 * (kernel.width**2 / squared_width) ** (len(gaps) / 2)
    shared = height * jnp.exp(-jnp.minimum(jnp.sum(gaps**2, axis=0) / (4 * squared_width), 30))
    return shared + kernel.nugget**2 * jnp.eye(len(x)), -(shared / squared_width)[None] * gaps / 2


def _inverse(matrix: Array | float) -> Array:
    lower = cholesky(jnp.asarray(matrix))
    return solve_twice(lower, jnp.eye(len(lower)))


def _pulled(weights: Array, gradient: Array | float) -> Array:
    """½ ∇ Σᵢⱼ weightsᵢⱼ Cᵢⱼ, for symmetric weights."""
    return jnp.sum(weights[None] * gradient, axis=2).T

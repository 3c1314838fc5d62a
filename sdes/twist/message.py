"""What is seen later, as a Gaussian likelihood of the state now.

A message is held as a linear observation, which is the square root of the usual information form
H = RᵀR and F = Rᵀv. So it may be exact or partial, and it keeps its precision in float32. States
are deviations from a reference path, for the same reason.

A state may be a matrix of points by axes. One message then acts alike on every axis, and only its
value has a column for each.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sdes.triangular import cholesky, product, solve


class Message(NamedTuple):
    """ĥ(x) ∝ N(value; matrix x, diag variance). A variance of 0 is an exact observation."""

    matrix: Array  # (p, d)
    value: Array  # (p,)
    variance: Array  # (p,)

    def about(self, centre: Array) -> "Message":
        """The same message, as a function of x − centre."""
        return self._replace(value=self.value - product(self.matrix, centre))

    def pull_back(self, flow: Array, shift: Array, factor: Array) -> "Message":
        """The message one step earlier, if x′ = flow x + shift + factor ε. Its variances are 1."""
        seen = product(self.matrix, factor)
        lower = cholesky(product(seen, seen.T) + jnp.diag(self.variance))
        matrix, value = (
            solve(lower, a) for a in (product(self.matrix, flow), self.about(shift).value)
        )
        return Message(matrix, value, jnp.ones_like(self.variance))

    def twist(self, factor: Array) -> "Kick":
        """The law of ε given the message, if x′ = m + factor ε. No variance may be 0."""
        scale = jax.lax.rsqrt(self.variance)
        matrix = scale[:, None] * self.matrix
        seen, one = product(matrix, factor), jnp.eye(factor.shape[1], dtype=factor.dtype)
        spread = solve(cholesky(one + product(seen.T, seen)), one).T
        gain = product(spread, product(seen, spread).T)
        return Kick(product(gain * scale[None], self.value), product(gain, matrix), spread)


class Kick(NamedTuple):
    """A step's twisted noise: ε = offset − slope m + spread z, for a standard normal z.

    It is the noise that is twisted, not the state, so Σ is never inverted and may be singular.
    """

    offset: Array  # (m,)
    slope: Array  # (m, d)
    spread: Array  # (m, m), triangular

    def mean(self, m: Array) -> Array:
        return self.offset - self.slope @ m

    @property
    def log_det(self) -> Array:
        return jnp.sum(jnp.log(jnp.diagonal(self.spread)))

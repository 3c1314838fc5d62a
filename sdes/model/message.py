"""What is seen later, as a Gaussian likelihood ĥ of the state now.

A message is held as a linear observation, which is the square root of the usual information form.
So it may be exact or partial, and it keeps its precision in float32. States are deviations from a
reference path, for the same reason.

A state is a matrix of n points by axes. A shape has two or three axes, and any other model one. A
message acts alike on every axis, and only its value has a column for each.

The operations are those of backward filtering and forward guiding (Mider, Schauer and van der
Meulen, 2021). In many dimensions, Φ and F may be an `Operator` in place of a matrix.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sdes.numerics.triangular import cholesky, product, solve

# Added to a precision, as a share of its diagonal, so that a singular one has a root.
FAINT = {"float32": (1e-6, 1e-30), "float64": (1e-10, 1e-60)}


class TwistedNoise(NamedTuple):
    """The noise of a step with the mean m, given a message: ε = offset − jacobian m + spread z.

    It is the noise that is twisted, not the state, so Σ is never inverted and may be singular.
    """

    offset: Array  # (noises, axes)
    jacobian: Array  # (noises, n)
    spread: Array  # (noises, noises), upper triangular

    def mean(self, m: Array) -> Array:
        return self.offset - product(self.jacobian, m)


class Message(NamedTuple):
    """ĥ(x) ∝ N(v; Rx, V), with V diagonal. A variance of 0 is an exact observation."""

    matrix: Array  # R: (p, n)
    value: Array  # v: (p, axes)
    variance: Array  # V: (p,)

    def about(self, centre: Array) -> "Message":
        """The same message, as a function of x − centre."""
        return self._replace(value=self.value - product(self.matrix, centre))

    def log(self, x: Array) -> Array:
        """log N(v; Rx, V). No variance may be 0."""
        variance = self.variance[:, None]
        return -jnp.sum(self.about(x).value ** 2 / variance + jnp.log(2 * jnp.pi * variance)) / 2

    def pull_back(self, flow: Any, shift: Array, factor: Any) -> "Message":
        """The message one step earlier, if x′ = Φx + b + Fε.

        With LLᵀ = RFFᵀRᵀ + V it is (L⁻¹RΦ, L⁻¹(v − Rb), I).

        Args:
            flow: Φ, (n, n).
            shift: b, (n, axes).
            factor: F, (n, noises).
        """
        _, lower = self._through(factor)
        matrix = solve(lower, product(self.matrix, flow))
        return Message(matrix, solve(lower, self.about(shift).value), jnp.ones_like(self.variance))

    def twist(self, factor: Array) -> TwistedNoise:
        """The law of ε given the message, if x′ = m + Fε. No variance may be 0.

        With B = V^(−½) RF, its covariance is C = (I + BᵀB)⁻¹ and its mean CBᵀ V^(−½) (v − Rm).
        """
        scale = jax.lax.rsqrt(self.variance)
        matrix = scale[:, None] * self.matrix
        seen, one = product(matrix, factor), jnp.eye(factor.shape[1], dtype=factor.dtype)
        spread = solve(cholesky(one + product(seen.T, seen)), one).T
        gain = product(spread, product(seen, spread).T)
        return TwistedNoise(product(gain * scale[None], self.value), product(gain, matrix), spread)

    def condition(self, mean: Array, factor: Array, z: Array) -> tuple[Array, Array]:
        """A draw of x′ = m + Fε given the message, and log N(v; Rm, LLᵀ). V may be 0.

        With B = RF and LLᵀ = BBᵀ + V, ε = z + BᵀL⁻ᵀ(L⁻¹(v − Rm) − (L + V^½)⁻¹Bz) for standard
        normal z (noises, axes). That is Andrews's (1968) square root of the Kalman update.
        """
        noise, miss, lower = self._updated(mean, factor, z)
        log_scale = jnp.log(2 * jnp.pi * jnp.diagonal(lower) ** 2)[:, None]
        return mean + product(factor, noise), -jnp.sum(miss**2 + log_scale) / 2

    def twisted(self, mean: Array, factor: Array, z: Array) -> tuple[Array, Array]:
        """That ε, and log N(ε; 0, I) less its own log density. No variance may be 0."""
        noise, _, lower = self._updated(mean, factor, z)
        log_det = jnp.sum(jnp.log(self.variance) / 2 - jnp.log(jnp.diagonal(lower)))
        return noise, jnp.sum((z - noise) * (z + noise)) / 2 + z.shape[1] * log_det

    def _updated(self, mean: Array, factor: Array, z: Array) -> tuple[Array, Array, Array]:
        seen, lower = self._through(factor)
        noisy = self.variance > 0
        error = jnp.diag(noisy * jnp.sqrt(jnp.where(noisy, self.variance, 1)))
        miss = solve(lower, self.about(mean).value)
        left = miss - solve(lower + error, product(seen, z))
        return z + product(solve(lower, seen).T, left), miss, lower

    def _through(self, factor: Array) -> tuple[Array, Array]:
        seen = product(self.matrix, factor)
        return seen, cholesky(product(seen, seen.T) + jnp.diag(self.variance))


class Information(NamedTuple):
    """log ĥ(x) = −½ xᵀHx + sᵀx: the form in which messages add at a node."""

    precision: Array  # H = RᵀV⁻¹R: (n, n)
    shift: Array  # s = RᵀV⁻¹v: (n, axes)

    @classmethod
    def of(cls, message: Message) -> "Information":
        weighed = message.matrix.T / message.variance[None]
        return cls(weighed @ message.matrix, weighed @ message.value)

    def plus(self, other: "Information") -> "Information":
        return Information(self.precision + other.precision, self.shift + other.shift)

    def log(self, x: Array) -> Array:
        return jnp.sum(x * (self.shift - product(self.precision, x) / 2))

    def about(self, centre: Array) -> "Information":
        """The same but for a constant, as a function of x − centre."""
        return self._replace(shift=self.shift - self.precision @ centre)

    def given(self, known: Array, x: Array) -> "Information":
        """As a function of the other coordinates, when the `known` ones are those of x."""
        free = ~known[:, None]
        shift = self.about(jnp.where(free, 0, x)).shift
        return Information(self.precision * (free & free.T), shift * free)

    def message(self) -> Message:
        share, least = FAINT[self.precision.dtype.name]
        share *= len(self.precision) > 1
        lower = cholesky(self.precision + jnp.diag(share * jnp.diagonal(self.precision) + least))
        return Message(lower.T, solve(lower, self.shift), jnp.ones(len(lower)))

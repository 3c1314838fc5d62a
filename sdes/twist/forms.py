"""The form of a step's noise: its scale and, in many dimensions, its skew and its coupling.

What a Gaussian step with independent coordinates leaves out grows with their number. A form has
a number for each term and coordinate, in units in which its square is a divergence.
"""

import jax
import jax.numpy as jnp
from jax import Array

from sdes.numerics.pytree import Pytree

PARTNERS = 3  # The earlier sites whose noise each site can take a share of.
_KNEE, _MEAN = 3.0, 3.1555  # Past this z² is made straight; the mean of hypot(z, _KNEE).
_SKEW = 2 * _KNEE / 3**0.5  # The steepest slope of the skew's term.


def count(sites: int) -> int:
    return 1 if sites == 1 else 2 + PARTNERS


class Plain(Pytree):
    """A log scale for each coordinate."""

    def terms(self, z: Array) -> Array:
        """(terms, m): the derivative of the noise in each number of the form, at 0."""
        return z[None]

    def apply(self, form: Array, z: Array) -> tuple[Array, Array]:
        """The noise, and the log of its determinant in z."""
        return jnp.exp(form) * z, jnp.sum(form)

    def undo(self, form: Array, noise: Array) -> Array:
        return noise * jnp.exp(-form)


class Coupled(Plain):
    """Partners come earlier, so the map is triangular. `links` is the strength of each pair."""

    def __init__(self, links: Array) -> None:
        near = jnp.tril(links + links @ links / 4 + links @ links @ links / 16, -1)
        strengths, partners = jax.lax.top_k(near, PARTNERS)
        self._partners, self._present = partners.T, 2**0.5 * (strengths.T > 0)

    def terms(self, z: Array) -> Array:
        skew = _SKEW * (jnp.hypot(z, _KNEE) - _MEAN)
        return jnp.vstack([z, skew, self._present * z[self._partners]])

    def apply(self, form: Array, z: Array) -> tuple[Array, Array]:
        log_scale, rest = self._split(form)
        steep = rest[0] * _SKEW * z / jnp.hypot(z, _KNEE)
        noise = z + sum(rest * self.terms(z)[1:])
        return jnp.exp(log_scale) * noise, jnp.sum(log_scale + jnp.log1p(steep))

    def undo(self, form: Array, noise: Array) -> Array:
        log_scale, rest = self._split(form)
        z = plain = noise * jnp.exp(-log_scale)
        for _ in range(4):
            z = plain - sum(rest * self.terms(z)[1:])
        return z

    def _split(self, form: Array) -> tuple[Array, Array]:
        """The skew is kept small enough for the map to rise."""
        rows = form.reshape(2 + PARTNERS, -1)
        return rows[0], jnp.vstack([jnp.clip(rows[1], -0.8 / _SKEW, 0.8 / _SKEW), rows[2:]])

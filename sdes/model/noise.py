"""The noise σ at one point, as a linear map that keeps its structure. Σ = σσᵀ."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from sdes.numerics.triangular import (
    TINY,
    apply,
    cholesky,
    least_squares,
    product,
    solve,
    solve_twice,
)


class Noise(ABC):
    """A map σ from m independent noises to d coordinates."""

    @property
    @abstractmethod
    def size(self) -> int:
        """m"""

    @abstractmethod
    def apply(self, z: Array) -> Array:
        """σz"""

    @abstractmethod
    def covariance(self, v: Array) -> Array:
        """Σv"""

    @abstractmethod
    def variances(self) -> Array:
        """The diagonal of Σ."""

    @abstractmethod
    def root(self) -> "Root":
        """A square factor of Σ."""

    def dense(self) -> Array:
        """σ as a matrix (d, m)."""
        return jax.vmap(self.apply, 1, 1)(jnp.eye(self.size))

    def factor(self) -> Array:
        """A factor of Σ that acts alike on each axis of a state: (points, noises)."""
        return self.dense()

    def solve(self, v: Array) -> Array:
        """The small z that brings σz near v, whatever the units of the coordinates."""
        sd = jnp.sqrt(jnp.where((variances := self.variances()) > 0, variances, 1))
        return least_squares(self.dense() / sd[:, None], v / sd)

    def is_degenerate(self) -> Array:
        """Whether Σ is singular to working precision, whatever the units of the coordinates."""
        unexplained = self.root().pivots() ** 2 / self.variances()
        return ~jnp.all(unexplained > 16 * jnp.finfo(unexplained.dtype).eps)


class Root(Noise):
    """A triangular L with LLᵀ = Σ."""

    def root(self) -> "Root":
        return self

    @abstractmethod
    def whiten(self, v: Array) -> Array:
        """L⁻¹v"""

    @abstractmethod
    def precision(self, v: Array) -> Array:
        """Σ⁻¹v"""

    @abstractmethod
    def pivots(self) -> Array:
        """The diagonal of L."""

    def log_density(self, v: Array, dt: Array) -> Array:
        """log N(v; 0, Σ dt)"""
        scale = jnp.log(jnp.abs(self.pivots())) + jnp.log(2 * jnp.pi * dt) / 2
        return -jnp.sum(self.whiten(v) ** 2 / (2 * dt) + scale)


@dataclass(frozen=True)
class Diagonal(Root):
    scale: Array

    @property
    def size(self) -> int:
        return len(self.scale)

    def apply(self, z: Array) -> Array:
        return self.scale * z

    def covariance(self, v: Array) -> Array:
        return self.scale**2 * v

    def variances(self) -> Array:
        return self.scale**2

    def solve(self, v: Array) -> Array:
        return jnp.where(self.scale == 0, 0, v / jnp.where(self.scale == 0, 1, self.scale))

    def whiten(self, v: Array) -> Array:
        return v / self.scale

    def precision(self, v: Array) -> Array:
        return v / self.scale**2

    def pivots(self) -> Array:
        return self.scale


@dataclass(frozen=True)
class Dense(Noise):
    matrix: Array

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    def apply(self, z: Array) -> Array:
        return apply(self.matrix, z)

    def covariance(self, v: Array) -> Array:
        return apply(self.matrix, apply(self.matrix.T, v))

    def variances(self) -> Array:
        if max(self.matrix.shape) > TINY:
            return jnp.sum(self.matrix**2, axis=1)
        return jnp.stack([sum(entry**2 for entry in row) for row in map(list, self.matrix)])

    def root(self) -> Root:
        dim, size = self.matrix.shape
        if size < dim:  # Singular for certain, which rounding could hide from Cholesky.
            return Triangular(jnp.zeros((dim, dim), self.matrix.dtype))
        return Triangular(cholesky(self.matrix @ self.matrix.T))


@dataclass(frozen=True)
class Triangular(Root):
    """An n × n factor that acts alike on each of the d/n axes of a state of n points."""

    lower: Array
    axes: int = 1

    @property
    def size(self) -> int:
        return len(self.lower) * self.axes

    def apply(self, z: Array) -> Array:
        return product(self.lower, z.reshape(-1, self.axes)).ravel()

    def covariance(self, v: Array) -> Array:
        return self.apply(self.lower.T @ v.reshape(-1, self.axes))

    def variances(self) -> Array:
        return jnp.repeat(jnp.sum(self.lower**2, axis=1), self.axes)

    def factor(self) -> Array:
        return self.lower

    def solve(self, v: Array) -> Array:
        return self.whiten(v)

    def whiten(self, v: Array) -> Array:
        return solve(self.lower, v.reshape(-1, self.axes)).ravel()

    def precision(self, v: Array) -> Array:
        return solve_twice(self.lower, v.reshape(-1, self.axes)).ravel()

    def pivots(self) -> Array:
        return jnp.repeat(jnp.diagonal(self.lower), self.axes)

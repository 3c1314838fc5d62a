"""The noise σ at one point, as a linear map that keeps its structure. Σ = σσᵀ."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from sdes.triangular import TINY, cholesky, solve, solve_twice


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

    def is_degenerate(self) -> Array:
        """Whether Σ is singular to working precision, whatever the units of the coordinates."""
        unexplained = self.root().pivots() ** 2 / self.variances()
        return ~jnp.all(unexplained > 16 * jnp.finfo(unexplained.dtype).eps)


class Root(ABC):
    """A triangular L with LLᵀ = Σ."""

    @abstractmethod
    def apply(self, z: Array) -> Array:
        """Lz"""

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
class Diagonal(Noise, Root):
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

    def root(self) -> Root:
        return self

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
        return _product(self.matrix, z)

    def covariance(self, v: Array) -> Array:
        return _product(self.matrix, _product(self.matrix, v, transposed=True))

    def variances(self) -> Array:
        if max(self.matrix.shape) > TINY:
            return jnp.sum(self.matrix**2, axis=1)
        return jnp.stack([sum(entry**2 for entry in row) for row in _entries(self.matrix)])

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

    def apply(self, z: Array) -> Array:
        return (self.lower @ z.reshape(-1, self.axes)).ravel()

    def whiten(self, v: Array) -> Array:
        return solve(self.lower, v.reshape(-1, self.axes)).ravel()

    def precision(self, v: Array) -> Array:
        return solve_twice(self.lower, v.reshape(-1, self.axes)).ravel()

    def pivots(self) -> Array:
        return jnp.repeat(jnp.diagonal(self.lower), self.axes)


def _product(matrix: Array, v: Array, transposed: bool = False) -> Array:
    """A tiny one is written out, and then fuses over a batch where a library call would not."""
    if max(matrix.shape) > TINY:
        return v @ matrix if transposed else matrix @ v
    rows = zip(*_entries(matrix), strict=True) if transposed else _entries(matrix)
    return jnp.stack([sum(entry * v[j] for j, entry in enumerate(row)) for row in rows])


def _entries(matrix: Array) -> list[list[Array]]:
    return [[matrix[i][j] for j in range(matrix.shape[1])] for i in range(len(matrix))]

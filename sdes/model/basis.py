"""A field on a grid as real coefficients of modes e_k that are orthonormal in L²."""

import math
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from sdes.numerics.arrays import Vector

Boundary = Literal["periodic", "dirichlet", "neumann"]


@dataclass(frozen=True)
class Basis:
    """The point with index j is at j × length / shape. Arrays end in the grid's axes.

    Periodic modes are Hartley's, cos k·x + sin k·x. The others are products of sines or of cosines.
    The sine with k = 0 is no mode, and a point on that boundary is always 0.
    """

    shape: tuple[int, ...]
    length: tuple[float, ...]
    boundary: Boundary = "periodic"

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shape), 0))

    @property
    def points(self) -> list[Vector]:
        return [np.arange(n) * side / n for n, side in zip(self.shape, self.length, strict=True)]

    @property
    def orders(self) -> list[NDArray[np.int_]]:
        """The number of each mode along each axis."""
        half = self.boundary == "periodic"
        return [(np.arange(n) + n // 2 * half) % n - n // 2 * half for n in self.shape]

    @cached_property
    def waves(self) -> tuple[Vector, ...]:
        """The angular wave numbers: an array of the grid's shape for each axis."""
        turn = np.pi * (1 + (self.boundary == "periodic"))
        each = (turn * order / side for order, side in zip(self.orders, self.length, strict=True))
        return tuple(np.meshgrid(*each, indexing="ij"))

    @cached_property
    def live(self) -> NDArray[np.bool_]:
        """Which modes there are, and which points are free."""
        return np.all(np.indices(self.shape) > 0, axis=0) | (self.boundary != "dirichlet")

    @property
    def log_jacobian(self) -> float:
        """log |∂ modes / ∂ values|, over those."""
        cell = math.prod(self.length) / math.prod(self.shape)
        skew = sum(math.log(n) / n for n in self.shape) * (self.boundary == "neumann")
        return float(self.live.sum() * (math.log(cell) + skew) / 2)

    def analyse(self, values: Array) -> Array:
        if self.boundary == "periodic":
            return self._hartley(values) * (math.prod(self.length) ** 0.5 / math.prod(self.shape))
        for axis, n, side in zip(self.axes, self.shape, self.length, strict=True):
            values = jnp.moveaxis(values, axis, -1)
            if self.boundary == "neumann":  # The value at the far side leaves no mode of order n.
                values = _times(values, np.r_[0.5, np.ones(n - 1)])
                far = -jnp.sum(_times(values, (-1.0) ** (n - np.arange(n))), -1, keepdims=True)
                values = jnp.concatenate([values, far], axis=-1)
            values = jnp.moveaxis(
                _times(self._sums(values, n), _heights(n, side) * side / n), -1, axis
            )
        return values

    def synthesise(self, modes: Array) -> Array:
        if self.boundary == "periodic":
            return self._hartley(modes) / math.prod(self.length) ** 0.5
        for axis, n, side in zip(self.axes, self.shape, self.length, strict=True):
            modes = _times(jnp.moveaxis(modes, axis, -1), _heights(n, side))
            modes = jnp.moveaxis(self._sums(modes, n), -1, axis)
        return modes

    def at(self, places: Vector) -> Vector:
        """(p, *shape): every mode at places (p, axes)."""
        phases = [np.multiply.outer(x, k) for x, k in zip(places.T, self.waves, strict=True)]
        if self.boundary == "periodic":
            return np.sin(sum(phases) + np.pi / 4) * (2 / math.prod(self.length)) ** 0.5
        heights = reduce(np.multiply.outer, map(_heights, self.shape, self.length))
        return heights * math.prod(map(np.sin if self.boundary == "dirichlet" else np.cos, phases))

    def multiply(self, symbol: Array, modes: Array) -> Array:
        """An operator with this symbol. Its imaginary part exchanges the modes k and −k."""
        real = jnp.real(symbol) * modes
        return real - jnp.imag(symbol) * self.mirrored(modes) if jnp.iscomplexobj(symbol) else real

    def mirrored(self, modes: Array) -> Array:
        """At −k."""
        return jnp.roll(jnp.flip(modes, self.axes), (1,) * len(self.axes), self.axes)

    def shared(self, other: "Basis") -> tuple[Any, Any]:
        """The index of the modes that both have: in its own arrays, and in the other's."""
        pairs = zip(self.orders, other.orders, strict=True)
        own, theirs = zip(
            *(np.intersect1d(*pair, return_indices=True)[1:] for pair in pairs), strict=True
        )
        return (..., *np.ix_(*own)), (..., *np.ix_(*theirs))

    def carried(self, modes: Array, other: "Basis") -> Array:
        """The modes of another grid, cut off or filled up with zeros."""
        own, theirs = self.shared(other)
        empty = jnp.zeros(modes.shape[: -len(self.shape)] + self.shape, modes.dtype)
        return empty.at[own].set(modes[theirs])

    def _hartley(self, values: Array) -> Array:
        half, others = jnp.fft.rfftn(values, axes=self.axes), self.axes[:-1]
        rest = jnp.flip((half.real + half.imag)[..., 1 : (self.shape[-1] + 1) // 2], self.axes)
        rest = jnp.roll(rest, (1,) * len(others), others) if others else rest
        return jnp.concatenate([half.real - half.imag, rest], axis=-1)

    def _sums(self, values: Array, n: int) -> Array:
        """Σⱼ valuesⱼ sin(πjk/n), or with the cosine, for k < n."""
        sums = jnp.fft.rfft(values, 2 * n)[..., :n]
        return _times(-sums.imag, np.arange(n) > 0) if self.boundary == "dirichlet" else sums.real


class SmallBasis(Basis):
    """Its transforms are matrices, which for a few points are quicker to compile and to run."""

    @cached_property
    def matrices(self) -> tuple[Vector, Vector]:
        """(modes, points), and its inverse."""
        places = np.stack(np.meshgrid(*self.points, indexing="ij"), axis=-1)
        values = self.at(places.reshape(-1, len(self.shape))).reshape(self.live.size, -1).T
        return values, np.linalg.pinv(values)

    def analyse(self, values: Array) -> Array:
        return self._through(values, self.matrices[1])

    def synthesise(self, modes: Array) -> Array:
        return self._through(modes, self.matrices[0])

    def _through(self, given: Array, matrix: Vector) -> Array:
        return (given.reshape(-1, len(matrix)) @ matrix.astype(given.dtype)).reshape(given.shape)


def _heights(n: int, side: float) -> Vector:
    return np.sqrt(np.r_[1, np.full(n - 1, 2)] / side)


def _times(values: Array, factors: Any) -> Array:
    return values * jnp.broadcast_to(jnp.asarray(factors, values.dtype), values.shape)

"""How a state is seen: exactly, or with Gaussian, Poisson or the user's own noise."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from numpy.typing import NDArray

from sdes.model.message import Information, Message
from sdes.numerics.arrays import Vector
from sdes.numerics.pytree import Pytree
from sdes.numerics.triangular import product

LEAST_RATE = 0.5  # Of a count's Gaussian approximation, whose variance would else vanish.
STIRLING = 30  # The count from which three terms of Stirling's series are right to 1e-10.
FURTHEST_PEAK = 10.0  # In SDs. A log density with a slope and no curvature is bent to peak there.
LARGE = 2**18  # Entries of a matrix whose decomposition takes too long for the digits it saves.


def pseudo_inverse(matrix: Vector) -> Vector:
    """Most observations pick coordinates, and theirs needs no decomposition."""
    if np.array_equal(gram := matrix @ matrix.T, np.eye(len(matrix))):
        return matrix.T
    return matrix.T @ np.linalg.pinv(gram) if matrix.size > LARGE else np.linalg.pinv(matrix)


class Row(NamedTuple):
    """What was seen at one time."""

    values: Any  # (columns, axes)
    seen: Any  # (columns,): the others are missing
    jitter: Any = 0.0  # (columns,): a least variance, which stands in for an exact value's 0


@dataclass(frozen=True, eq=False)
class Observation(Pytree, ABC):
    """The law g(y | x) of a row, given a state x (points, axes). Its columns measure Rx."""

    _static: ClassVar[tuple[str, ...]] = ("matrix", "noiseless")
    is_gaussian: ClassVar[bool] = False  # Whether `near` is exact.
    newton_steps: ClassVar[int] = 2  # In which iterating `near` finds the mode of g times a prior.

    matrix: Vector  # R: (columns, points)

    @abstractmethod
    def log_density(self, y: Row, x: Array) -> Array:
        """log g(y | x)"""

    @abstractmethod
    def near(self, y: Row, x: Array) -> Message:
        """A Gaussian approximation of g near x, as a function of the deviation from x."""

    @abstractmethod
    def repeated(self, times: int) -> "Observation":
        """For so many specimens in a row, side by side. Only the first may have exact values."""

    def suggests(self, values: Vector) -> Vector:
        """Roughly the Rx that would give values (…, columns), or NaN where that is not known."""
        return values if self.is_gaussian else np.nan * values

    def deviance(self, y: Row, x: Array, others: Array) -> Array:
        """2 log (g(y′ | x) / g(y | x)) for the likeliest y′. With normal errors it is Σz².

        A density may be only for whole numbers, or have no peak. So y′ is sought, column by column,
        among Rx, its rounding and `others` (n, columns, axes), which are values from the data.
        """
        expected = jnp.resize(self._measure(x), y.values.shape)
        tried = jnp.concatenate([jnp.stack([expected, jnp.round(expected)]), others])

        def gain(column: Array, values: Array) -> Array:
            changed = y._replace(values=jnp.where(column[:, None], values, y.values))
            return jnp.nan_to_num(self.log_density(changed, x) - self.log_density(y, x), posinf=0)

        def best(i: Array) -> Array:
            return jnp.max(
                jax.vmap(gain, (None, 0))(jnp.arange(len(y.seen)) == i, tried), initial=0
            )

        return 2 * jnp.sum(jax.lax.map(best, jnp.arange(len(y.seen))))

    @property
    def exact(self) -> NDArray[np.bool_]:
        """Which columns have no noise."""
        return np.zeros(len(self.matrix), bool)

    def pin(self, y: Row, x: Array) -> tuple[Array, Array]:
        """Which coordinates the row gives exactly, and the nearest state to x that agrees."""
        if not len(columns := np.flatnonzero(self.exact)):
            return jnp.zeros(len(x), bool), x
        matrix, seen = self.matrix[columns], jnp.asarray(y.seen)[columns]
        inverse = pseudo_inverse(matrix)
        known = jnp.isclose((inverse * matrix.T) @ seen.astype(x.dtype), 1)
        old, new = (
            product(jnp.asarray(inverse), jnp.where(seen[:, None], values, 0))
            for values in (product(jnp.asarray(matrix), x), y.values[columns])
        )
        return known, x - old + new

    def _measure(self, x: Array) -> Array:
        return product(jnp.asarray(self.matrix), x)

    def _normal(self, y: Row, x: Array, scale: ArrayLike, variance: Array) -> Message:
        seen = jnp.asarray(y.seen)[:, None]
        matrix = jnp.reshape(scale, (-1, 1)) * seen * self.matrix
        return Message(matrix, y.values * seen, jnp.where(y.seen, variance, 1)).about(x)

    def _tiled(self, each: Any, times: int) -> tuple[Vector, Array]:
        each = jnp.broadcast_to(each, len(self.matrix))
        return np.tile(self.matrix, (times, 1)), jnp.tile(each, times)


@dataclass(frozen=True, eq=False)
class Gaussian(Observation):
    """y ~ N(Rx, sd²), with one sd or one for each column. The `noiseless` columns are exact."""

    is_gaussian = True

    sd: ArrayLike = 0.0
    noiseless: bool | tuple[bool, ...] = False

    @property
    def exact(self) -> NDArray[np.bool_]:
        return np.broadcast_to(self.noiseless, len(self.matrix))

    def log_density(self, y: Row, x: Array) -> Array:
        variance = self._variance(y)[:, None]
        terms = (y.values - self._measure(x)) ** 2 / variance + jnp.log(2 * jnp.pi * variance)
        return -jnp.sum(terms, where=y.seen[:, None]) / 2

    def near(self, y: Row, x: Array) -> Message:
        return self._normal(y, x, 1.0, self._variance(y))

    def deviance(self, y: Row, x: Array, others: Array) -> Array:
        message = self.near(y, x)
        return jnp.sum(message.value**2 / message.variance[:, None])

    def repeated(self, times: int) -> "Gaussian":
        exact = self.exact.tolist() + [False] * len(self.matrix) * (times - 1)
        return Gaussian(*self._tiled(self.sd, times), tuple(exact))

    def _variance(self, y: Row) -> Array:
        return jnp.where(y.seen, jnp.asarray(self.sd) ** 2 + y.jitter, 1)


@dataclass(frozen=True, eq=False)
class Poisson(Observation):
    """y ~ Poisson(scale · Rx). Where that is negative, the rate is 0."""

    scale: ArrayLike = 1.0

    def log_density(self, y: Row, x: Array) -> Array:
        """As y log(rate/y) − (rate − y) − log(y! eʸ/yʸ), whose terms stay small for a large y."""
        count, rate = y.values[:, 0], jnp.maximum(self._rate(x), jnp.finfo(x.dtype).tiny)
        n = jnp.maximum(count, 1)
        gap = (rate - n) / n
        log_ratio = jnp.where(abs(gap) < 0.5, jnp.log1p(gap.clip(-0.5)), jnp.log(rate) - jnp.log(n))
        stirling = jnp.log(2 * jnp.pi * n) / 2 + 1 / (12 * n) - 1 / (360 * n**3)
        constant = jnp.where(n < STIRLING, gammaln(n + 1) + n - n * jnp.log(n), stirling)
        return jnp.sum(jnp.where(count > 0, n * (log_ratio - gap) - constant, -rate), where=y.seen)

    def near(self, y: Row, x: Array) -> Message:
        """N(y; rate, rate at x): a step of Fisher scoring."""
        return self._normal(y, x, self.scale, jnp.maximum(self._rate(x), LEAST_RATE))

    def suggests(self, values: Vector) -> Vector:
        return np.maximum(values, LEAST_RATE) / np.asarray(self.scale)

    def repeated(self, times: int) -> "Poisson":
        return Poisson(*self._tiled(self.scale, times))

    def _rate(self, x: Array) -> Array:
        return self._measure(x)[:, 0] * self.scale


@dataclass(frozen=True, eq=False)
class Density(Observation):
    """`function(y, x)` is the log density of a row: a term for each column, or their sum."""

    newton_steps = 12

    function: Callable[[Array, Array], ArrayLike]

    def log_density(self, y: Row, x: Array) -> Array:
        values, seen = (a.reshape(-1, len(self.matrix)) for a in (y.values, y.seen))
        terms = jax.vmap(lambda row: jnp.asarray(self.function(row, x[:, 0])))(values)
        return jnp.sum(terms, where=seen if terms.ndim > 1 else seen.any(axis=1))

    def near(self, y: Row, x: Array) -> Message:
        """The second-order expansion of log g, with its curvature made negative."""
        gradient = jax.grad(lambda x: self.log_density(y, x[:, None]))
        shift, precision = gradient(x[:, 0]), -jax.jacfwd(gradient)(x[:, 0])
        usable = jnp.isfinite(jnp.sum(precision) + jnp.sum(shift))
        shift, precision = jnp.where(usable, shift, 0), jnp.where(usable, precision, 0)
        values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(precision))
        precision -= (vectors * jnp.minimum(values, 0)[None]) @ vectors.T
        precision += jnp.outer(shift, shift) / FURTHEST_PEAK**2
        return Information(precision, shift[:, None]).message()

    def repeated(self, times: int) -> "Density":
        return self

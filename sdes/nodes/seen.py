"""How a node's values are seen: exactly, or with Gaussian, Poisson or the user's own noise."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlogy
from jax.typing import ArrayLike
from numpy.typing import NDArray

from sdes.nodes.graph import Nodes
from sdes.triangular import cholesky, solve
from sdes.twist.message import Message


class Information(NamedTuple):
    """log ĥ(x) = −½ xᵀ precision x + shiftᵀ x: the form in which messages add at a node."""

    precision: Array  # (n, n)
    shift: Array  # (n, axes)

    @classmethod
    def of(cls, message: Message) -> "Information":
        weighed = message.matrix.T / message.variance[None]
        return cls(weighed @ message.matrix, weighed @ message.value)

    def plus(self, other: "Information") -> "Information":
        return Information(self.precision + other.precision, self.shift + other.shift)

    def log(self, x: Array) -> Array:
        return jnp.sum(x * (self.shift - self.precision @ x / 2))

    def given(self, known: Array, x: Array) -> "Information":
        """As a function of the other coordinates, when the `known` ones are those of x."""
        free = ~known[:, None]
        shift = self.shift - self.precision @ jnp.where(free, 0, x)
        return Information(self.precision * (free & free.T), shift * free)

    def message(self) -> Message:
        """With a faint pull to 0, which gives a singular precision a root that has a derivative."""
        faint = 1e-10 * jnp.diagonal(self.precision) + 1e-60
        lower = cholesky(self.precision + jnp.diag(faint))
        return Message(lower.T, solve(lower, self.shift), jnp.ones(len(lower)))


@dataclass(frozen=True)
class Seen(ABC):
    """The law of a node's values given the state x. Each column belongs to one coordinate.

    `blur` is a least variance for each coordinate, which stands in for an exact value's 0.
    """

    coordinates: NDArray[np.intp]

    @abstractmethod
    def log_density(self, node: Nodes, x: Array, blur: Array) -> Array: ...

    @abstractmethod
    def near(self, node: Nodes, x: Array, blur: Array) -> Information:
        """A Gaussian approximation, as a function of the deviation from x."""

    @abstractmethod
    def repeated(self, times: int) -> "Seen":
        """For so many specimens at a node, side by side. Only the first may have exact values."""

    def _tiled(self, each: Any, times: int) -> Array:
        return jnp.tile(jnp.broadcast_to(each, self.coordinates.shape), times)

    @property
    def exact(self) -> NDArray[np.bool_]:
        """Which columns have no noise."""
        return np.zeros(len(self.coordinates), bool)

    def pin(self, node: Nodes, x: Array) -> tuple[Array, Array]:
        """Which coordinates the node gives exactly, and x with those values."""
        columns = np.flatnonzero(self.exact)
        places, seen = self.coordinates[columns], node.seen[columns]
        values = jnp.where(seen[:, None], node.values[columns], x[places])
        return jnp.zeros(len(x), bool).at[places].set(seen), x.at[places].set(values)

    def _normal(self, node: Nodes, x: Array, scale: Array, variance: Array) -> Information:
        matrix = (scale * node.seen)[:, None] * np.eye(len(x))[self.coordinates]
        return Information.of(Message(matrix, node.values, variance).about(x))


@dataclass(frozen=True)
class Gaussian(Seen):
    """y ~ N(x, sd²), with one sd or one for each column. The `noiseless` columns are exact."""

    sd: ArrayLike = 0.0
    noiseless: bool | tuple[bool, ...] = False

    @property
    def exact(self) -> NDArray[np.bool_]:
        return np.broadcast_to(self.noiseless, len(self.coordinates))

    def log_density(self, node: Nodes, x: Array, blur: Array) -> Array:
        variance = self._variance(blur)[:, None]
        terms = (node.values - x[self.coordinates]) ** 2 / variance + jnp.log(2 * jnp.pi * variance)
        return -jnp.sum(terms, where=node.seen[:, None]) / 2

    def near(self, node: Nodes, x: Array, blur: Array) -> Information:
        return self._normal(node, x, jnp.ones(()), self._variance(blur))

    def repeated(self, times: int) -> "Gaussian":
        exact = self.exact.tolist() + [False] * len(self.coordinates) * (times - 1)
        return Gaussian(np.tile(self.coordinates, times), self._tiled(self.sd, times), tuple(exact))

    def _variance(self, blur: Array) -> Array:
        return jnp.asarray(self.sd) ** 2 + blur[self.coordinates]


@dataclass(frozen=True)
class Poisson(Seen):
    """y ~ Poisson(scale · x). Where x is negative, the rate is 0."""

    scale: ArrayLike = 1.0

    def log_density(self, node: Nodes, x: Array, blur: Array) -> Array:
        y, rate = node.values[:, 0], jnp.maximum(self.scale * x[self.coordinates, 0], 1e-300)
        return jnp.sum(xlogy(y, rate) - rate - gammaln(y + 1), where=node.seen)

    def near(self, node: Nodes, x: Array, blur: Array) -> Information:
        rate = self.scale * x[self.coordinates, 0]
        return self._normal(node, x, jnp.asarray(self.scale), jnp.maximum(rate, 0.5))

    def repeated(self, times: int) -> "Poisson":
        return Poisson(np.tile(self.coordinates, times), self._tiled(self.scale, times))


@dataclass(frozen=True)
class Density(Seen):
    """`function(y, x)` is the log density of a row: a term for each column, or their sum."""

    function: Callable[[Array, Array], ArrayLike]

    def log_density(self, node: Nodes, x: Array, blur: Array) -> Array:
        ys, seen = (a.reshape(-1, len(self.coordinates)) for a in (node.values, node.seen))
        terms = jax.vmap(lambda y: jnp.asarray(self.function(y, x[:, 0])))(ys)
        return jnp.sum(terms, where=seen if terms.ndim > 1 else seen.any(axis=1))

    def repeated(self, times: int) -> "Density":
        return self

    def near(self, node: Nodes, x: Array, blur: Array) -> Information:
        slope = jax.grad(lambda x: self.log_density(node, x[:, None], blur))
        shift, curve = slope(x[:, 0]), -jax.jacfwd(slope)(x[:, 0])
        usable = jnp.isfinite(jnp.sum(curve) + jnp.sum(shift))
        shift, curve = jnp.where(usable, shift, 0), jnp.where(usable, curve, 0)
        values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(curve))
        curve -= (vectors * jnp.minimum(values, 0)[None]) @ vectors.T
        # A slope with no curvature is no Gaussian: it is bent to peak ten SDs away at most.
        return Information(curve + jnp.outer(shift, shift) / 100, shift[:, None])

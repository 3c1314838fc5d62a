"""End conditions: a law for the end point, and the meaning it is given."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from numpy.typing import NDArray

from sdes.noise import Noise, Triangular
from sdes.triangular import cholesky
from sdes.twist.message import Message

Vector = NDArray[np.floating[Any]]
MAX_ATOMS = 512  # How many points stand for a law in the start's mixture.


class Law(ABC):
    """A distribution π of end points."""

    is_measured: ClassVar[bool] = False  # Whether it is only the likelihood of a measurement.

    @abstractmethod
    def draw(self, key: Array, n: int) -> Array:
        """n independent end points."""

    def atoms(self) -> Array | None:
        """Equally likely points that stand for π, or None where a Gaussian does so better."""
        return self.draw(jax.random.key(0), MAX_ATOMS)

    def candidates(self, key: Array) -> Array:
        """Points whose empirical law is π on average."""
        return self.draw(key, MAX_ATOMS)

    def land(self, key: Array, mean: Array, noise: Noise, dt: Array) -> tuple[Array, Array]:
        """The last step: y and a log weight that make it a draw from π(y) N(y; mean, Σ dt)."""
        candidate_key, choice_key = jax.random.split(key)
        ys, root = self.candidates(candidate_key), noise.root()
        logs = jax.vmap(lambda y: root.log_density(y - mean, dt))(ys)
        return ys[jax.random.categorical(choice_key, logs)], jax.nn.logmeanexp(logs)

    def observed(self) -> "Observed | None":
        """π as a Gaussian measurement of the last state, if it is one."""
        return None

    def message(self) -> Message:
        seen = self.observed()
        assert seen
        parts = seen.matrix, seen.value, seen.sd**2 + seen.blur**2
        return Message(*(jnp.asarray(part, float) for part in parts))


@dataclass(frozen=True)
class Point(Law):
    value: Vector

    def draw(self, key: Array, n: int) -> Array:
        return jnp.broadcast_to(jnp.asarray(self.value), (n, len(self.value)))

    def candidates(self, key: Array) -> Array:
        return self.draw(key, 1)

    def observed(self) -> "Observed":
        return Observed(np.eye(len(self.value)), self.value, 0 * self.value, self.value)


@dataclass(frozen=True)
class Box(Law):
    low: Vector
    high: Vector

    def draw(self, key: Array, n: int) -> Array:
        low, high = jnp.asarray(self.low)[None], jnp.asarray(self.high)[None]
        return low + (high - low) * jax.random.uniform(key, (n, len(self.low)))


@dataclass(frozen=True)
class Circle(Law):
    centre: Vector
    radius: float

    def draw(self, key: Array, n: int) -> Array:
        return self._at(jax.random.uniform(key, (n,)))

    def atoms(self) -> Array:
        return self.candidates(jax.random.key(0))

    def candidates(self, key: Array) -> Array:
        return self._at((jnp.arange(MAX_ATOMS) + jax.random.uniform(key)) / MAX_ATOMS)

    def _at(self, turns: Array) -> Array:
        angles = 2 * jnp.pi * turns
        unit = jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1)
        return jnp.asarray(self.centre)[None] + self.radius * unit


@dataclass(frozen=True)
class Samples(Law):
    points: Vector

    def draw(self, key: Array, n: int) -> Array:
        return jax.random.choice(key, jnp.asarray(self.points), (n,))

    def atoms(self) -> Array:
        return self.candidates(jax.random.key(0))

    def candidates(self, key: Array) -> Array:
        few = len(self.points) <= MAX_ATOMS
        return jnp.asarray(self.points) if few else self.draw(key, MAX_ATOMS)


@dataclass(frozen=True)
class Normal(Law):
    mean: Vector
    sd: Vector

    def draw(self, key: Array, n: int) -> Array:
        z = jax.random.normal(key, (n, len(self.mean)))
        return jnp.asarray(self.mean)[None] + jnp.asarray(self.sd)[None] * z

    def atoms(self) -> None:
        return None

    def land(self, key: Array, mean: Array, noise: Noise, dt: Array) -> tuple[Array, Array]:
        """Proposes from the product of the two Gaussians, which is exact for diagonal noise."""
        step = noise.variances() * dt
        gain = step / (step + self.sd**2)
        centre, sd = mean + gain * (self.mean - mean), jnp.sqrt(gain) * self.sd
        y = centre + sd * jax.random.normal(key, mean.shape)
        ratio = jnp.sum(norm.logpdf(y, self.mean, self.sd) - norm.logpdf(y, centre, sd))
        return y, ratio + noise.root().log_density(y - mean, dt)

    def observed(self) -> "Observed":
        return Observed(np.eye(len(self.mean)), self.mean, self.sd, self.mean)


@dataclass(frozen=True)
class Observed(Law):
    """A measurement: `value` is `matrix` times the last state, with errors of SD `sd`, or none.

    It is only a likelihood, since it may leave some directions free.
    """

    is_measured = True
    matrix: Vector
    value: Vector
    sd: Vector
    near: Vector  # A state of the domain, from which `draw` takes what is not seen.
    blur: Vector | float = 0.0  # The error by which paths are weighed, of a value that is exact.

    def draw(self, key: Array, n: int) -> Array:
        """One state that agrees with the measurement, n times."""
        gap = np.linalg.lstsq(self.matrix, self.value - self.matrix @ self.near)[0]
        return Point(self.near + gap).draw(key, n)

    def land(self, key: Array, mean: Array, noise: Noise, dt: Array) -> tuple[Array, Array]:
        """A free step and a made-up measurement of it, moved by that one's miss."""
        matrix, value, variance = self.message()
        step_key, error_key = jax.random.split(key)
        cross = jax.vmap(noise.covariance)(matrix) * dt
        root = Triangular(cholesky(cross @ matrix.T + jnp.diag(variance)))
        free = mean + noise.apply(jax.random.normal(step_key, (noise.size,))) * dt**0.5
        seen = matrix @ free + self.sd * jax.random.normal(error_key, value.shape)
        y = free + root.precision(value - seen) @ cross
        y += np.linalg.pinv(self.matrix * (self.sd == 0)[:, None]) @ (value - matrix @ y)
        return y, root.log_density(value - matrix @ mean, jnp.ones(()))

    def observed(self) -> "Observed":
        return self


@dataclass(frozen=True)
class End:
    """What a bridge is conditioned on.

    With `weighted` false, each bridge draws y from `law` and is pinned to it, so the end law is
    π itself and the score is s(t, x; y). With `weighted` true, π is a likelihood: the score is
    ∇log ∫ p(t, x; T, y) π(dy), and the end law is proportional to π(y) p(0, start; T, y).
    """

    law: Law
    weighted: bool = False

    @property
    def is_point(self) -> bool:
        return isinstance(self.law, Point)

    @property
    def is_input(self) -> bool:
        """Whether the score takes the end point as an argument."""
        return not (self.weighted or self.is_point)

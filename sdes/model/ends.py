"""End conditions: a law for the end point, and the meaning it is given."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from sdes.model.message import Information, Message
from sdes.model.noise import Noise
from sdes.model.observations import Gaussian, Observation, Row, pseudo_inverse
from sdes.numerics.arrays import Vector
from sdes.numerics.pytree import Pytree

MAX_ATOMS = 512  # How many points stand for a law in the start's mixture.


class Law(Pytree, ABC):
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

    def land(
        self, key: Array, z: Array, mean: Array, noise: Noise, dt: Array
    ) -> tuple[Array, Array]:
        """The last step: y and a log weight that make it a draw from π(y) N(y; mean, Σ dt).

        Its randomness is the key, or the step's standard normals z.
        """
        candidate_key, choice_key = jax.random.split(key)
        ys, root = self.candidates(candidate_key), noise.root()
        logs = jax.vmap(lambda y: root.log_density(y - mean, dt))(ys)
        return ys[jax.random.categorical(choice_key, logs)], jax.nn.logmeanexp(logs)

    def observed(self) -> "Observed | None":
        """π as an observation of the last state, if it is one."""
        return None

    def approximated(self, near: Array) -> Self:
        """The same law, with any Gaussian approximation of it made near this state."""
        return self


@dataclass(frozen=True)
class Point(Law):
    value: Vector

    def draw(self, key: Array, n: int) -> Array:
        return jnp.broadcast_to(jnp.asarray(self.value), (n, len(self.value)))

    def land(
        self, key: Array, z: Array, mean: Array, noise: Noise, dt: Array
    ) -> tuple[Array, Array]:
        y = jnp.broadcast_to(self.value, mean.shape)
        return y, noise.root().log_density(y - mean, dt)

    def observed(self) -> "Observed":
        return Observed.whole(self.value[:, None], 0.0)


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
    _static = ("sd",)

    mean: Vector
    sd: Vector

    def draw(self, key: Array, n: int) -> Array:
        z = jax.random.normal(key, (n, len(self.mean)))
        return jnp.asarray(self.mean)[None] + jnp.asarray(self.sd)[None] * z

    def atoms(self) -> None:
        return None

    def land(
        self, key: Array, z: Array, mean: Array, noise: Noise, dt: Array
    ) -> tuple[Array, Array]:
        """Proposes from the product of the two Gaussians, which is exact for diagonal noise."""
        step = noise.variances() * dt
        gain = step / (step + self.sd**2)
        centre, sd = mean + gain * (self.mean - mean), jnp.sqrt(gain) * self.sd
        y = centre + sd * jax.random.normal(key, mean.shape)
        ratio = jnp.sum(norm.logpdf(y, self.mean, self.sd) - norm.logpdf(y, centre, sd))
        return y, ratio + noise.root().log_density(y - mean, dt)

    def observed(self) -> "Observed":
        return Observed.whole(self.mean[:, None], self.sd)


@dataclass(frozen=True)
class Observed(Law):
    """The likelihood g(y | x) ĥ(x) of what is seen at the end, and of all that is seen after it.

    It is no distribution, since it may leave some directions free.

    Attributes:
        near: A state (points, axes) near which g is approximated.
        later: ĥ, as a function of the deviation from a centre, and that centre.
    """

    is_measured = True

    observation: Observation
    row: Row
    near: Any
    later: tuple[Information, Array] | None = None
    made: Message | None = None  # Its `message`, if a filter has made that already.

    @classmethod
    def whole(cls, state: Any, sd: Any) -> Self:
        """A view of a whole state (points, axes), with Gaussian errors or, if `sd` is 0, none."""
        gaussian = Gaussian(np.eye(len(state)), sd, not np.any(sd))
        return cls(gaussian, Row(state, np.ones(len(state), bool)), state)

    def draw(self, key: Array, n: int) -> Array:
        """One state that roughly agrees with what was seen, n times."""
        matrix, value, _ = self.message()
        gap: Any
        if self.observation.is_gaussian:
            gap = pseudo_inverse(self.observation.matrix) @ value
        else:
            gap = jnp.linalg.lstsq(matrix, value)[0]
        return Point((self.near + gap).ravel()).draw(key, n)

    def observed(self) -> Self:
        return self

    def approximated(self, near: Array) -> Self:
        return replace(self, near=near, made=None)

    def message(self) -> Message:
        """Its Gaussian approximation, as a function of the deviation from `near`."""
        if self.made is not None:
            return self.made
        near = jnp.asarray(self.near)
        own = self.observation.near(self.row, near)
        if self.later is None:
            return own
        (later, centre), (known, pinned) = self.later, self.observation.pin(self.row, near)
        later = later.about(near - centre).given(known, pinned - near)
        return later.plus(Information.of(own)).message()

    def weigh(self, x: Array) -> tuple[Array, Array]:
        """x (points, axes) with any exact values put in, and log g(y | x) ĥ(x)."""
        density = self.observation.log_density
        possible = jnp.isfinite(density(self.row, jax.lax.stop_gradient(x)))
        log_weight = density(self.row, jnp.where(possible, x, self.near))
        x = self.observation.pin(self.row, x)[1]
        if self.later is not None:
            log_weight += self.later[0].log(x - self.later[1])
        return x, jnp.where(possible, log_weight, -jnp.inf)

    def land(
        self, key: Array, z: Array, mean: Array, noise: Noise, dt: Array
    ) -> tuple[Array, Array]:
        """The step given the message, weighted by what the message misses."""
        message, shape = self.message(), np.shape(self.near)
        step = mean.reshape(shape) - self.near, noise.factor() * jnp.sqrt(dt)
        deviation, log_weight = message.condition(*step, z.reshape(-1, shape[1]))
        if self.observation.is_gaussian and self.later is None:
            return self.observation.pin(self.row, self.near + deviation)[1].ravel(), log_weight
        x, own = self.weigh(self.near + deviation)
        return x.ravel(), log_weight + own - message.log(deviation)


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

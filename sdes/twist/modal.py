"""What the twists of many dimensions share: steps of any `dynamics`, and no d × d matrix."""

from abc import abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sdes.model.dynamics import dynamics_of
from sdes.model.interval import Interval
from sdes.twist.protocol import Twist


class ModalTwist(Twist):
    _static = (*Twist._static, "dynamics")

    def __init__(self, interval: Interval) -> None:
        self.interval = interval
        self.dynamics = dynamics_of(interval.sde)

    @property
    def noises(self) -> int:
        sde, t = self.interval.sde, self.interval.times[0]
        return jax.eval_shape(lambda: jnp.zeros(sde.noise(t, jnp.zeros(sde.dim)).size)).size

    @abstractmethod
    def log_message(self, k: Any, c: Array) -> Array:
        """log ĥ of the modes before the k-th step, but for a constant."""

    @abstractmethod
    def last(self, x: Array, z: Array) -> tuple[Array, Array]:
        """The last step, and its log weight with that of the end."""

    def landings(self, key: Array, xs: Array, zs: Array) -> tuple[Array, Array]:
        return self.each(self.last, xs, zs)

    def score(self, k: Array, x: Array) -> Array:
        return jax.grad(lambda x: self.log_message(k, self.dynamics.modes(x)))(x)

    def log_h(self, k: Array, xs: Array, alive: Array) -> Array:
        return jax.vmap(lambda x: self.log_message(k, self.dynamics.modes(x)))(xs)

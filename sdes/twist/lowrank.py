"""The twist toward p sensors in many dimensions. Its messages have p rows.

A message goes back through a step by p vector–Jacobian products. Where the steps are exact, it is
found afresh from the sensors at each, so that many sensors need no table.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sdes.model.interval import Interval
from sdes.model.message import Message
from sdes.numerics.arrays import take
from sdes.numerics.operator import Operator
from sdes.twist.modal import ModalTwist


class LowRankTwist(ModalTwist):
    """Each step's noise is conditioned on the next message, under the auxiliary path's own noise.

    Args:
        sensors: Of the modes. A variance of 0 is an exact value.
        path: (n, d), the modes at even times, about which the steps are linearised.
        missed: (n, d), the drift that they miss on average where bridges go.
    """

    def __init__(self, interval: Interval, sensors: Message, path: Array, missed: Array) -> None:
        super().__init__(interval)
        self._sensors = sensors
        self._path = path
        self._messages = None
        if self.dynamics.is_exact:
            return

        def back(later: Message, k: Array) -> tuple[Message, Message]:
            (t, dt), centre = interval.step(k), self._centre(k)
            step = partial(self.dynamics.mean, t, dt)
            shift = step(centre) + interval.at(missed, t) * dt - self._centre(k + 1)
            flow, factor = Operator(step, centre), self._factor(t, dt, centre)
            return (later.pull_back(flow, shift[:, None], factor),) * 2

        end = sensors.about(self._centre(interval.steps)[:, None])
        self._messages = jax.lax.scan(back, end, jnp.arange(interval.steps), reverse=True)[1]

    def log_message(self, k: Any, c: Array) -> Array:
        return self._message(k).log(c[:, None])

    def move(self, k: Array, x: Array, z: Array) -> tuple[Array, Array]:
        (t, dt), c = self.interval.step(k), self.dynamics.modes(x)
        mean, factor = self.dynamics.mean(t, dt, c), self._factor(t, dt, self._centre(k))
        noise, log_weight = self._message(k + 1).twisted(mean[:, None], factor, z[:, None])
        return self.dynamics.state(mean + self.dynamics.push(t, dt, c, noise[:, 0])), log_weight

    def last(self, x: Array, z: Array) -> tuple[Array, Array]:
        """Conditioned on the sensors under the path's own noise."""
        given = *self.interval.step(self.interval.steps - 1), self.dynamics.modes(x)
        mean, factor = self.dynamics.mean(*given)[:, None], self._factor(*given)
        new, log_weight = self._sensors.condition(mean, factor, z[:, None])
        return self.dynamics.state(new[:, 0]), log_weight

    def _message(self, k: Any) -> Message:
        """Before the k-th step, of the modes themselves."""
        if self._messages is not None:
            return take(self._messages, k).about(-self._centre(k)[:, None])
        t, zero = self.interval.times[k], 0 * self._path[0]
        given = t, self.interval.times[-1] - t, zero
        flow = Operator(partial(self.dynamics.diagonal, *given), zero)
        return self._sensors.pull_back(flow, zero[:, None], self._factor(*given))

    def _centre(self, k: Any) -> Array:
        return self.interval.at(self._path, self.interval.times[k])

    def _factor(self, t: Array, dt: Array, c: Array) -> Any:
        return Operator(partial(self.dynamics.push, t, dt, c), jnp.zeros(self.noises, c.dtype))

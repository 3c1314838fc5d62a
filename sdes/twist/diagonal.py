"""The twist toward an exact end, where each mode has a scalar filter of its own.

It is exact if the drift is linear and, with the noise, diagonal in the modes.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.model.ends import Point
from sdes.model.interval import Interval
from sdes.model.noise import Diagonal
from sdes.model.problem import Problem
from sdes.numerics.compiling import once_jit
from sdes.twist.modal import ModalTwist


def is_diagonal(problem: Problem) -> bool:
    """Whether an SDE is linear, and each of its coordinates moves on its own."""
    sde, (t, x) = problem.sde, problem.origin
    if not (isinstance(sde.noise(t, x), Diagonal) and sde.is_linear(t, x)):
        return False

    def apart(t: Array) -> Array:
        v = jnp.asarray(np.random.default_rng(0).uniform(1, 2, sde.dim), x.dtype)
        product = jax.linearize(partial(sde.ito_drift, t), x)[1]
        return jnp.allclose(product(v), product(jnp.ones_like(v)) * v, 1e-4, 0)

    return bool(once_jit(jax.vmap(apart))(problem.times[:: -(-problem.steps // 4)]).all())


class DiagonalTwist(ModalTwist):
    """log ĥ = Σ (su − au²/2), in the deviation u of the modes from the end's.

    Through a step u′ = Φu + b + σz, with g = 1/(1 + aσ²), it becomes a ← ΦᵀΦ ga and
    s ← Φᵀ g (s − ab). The step's z is twisted to N(gσ(s − am), g), where m is its true mean.
    """

    def __init__(self, interval: Interval) -> None:
        super().__init__(interval)
        assert isinstance(interval.end, Point)
        self._end = jnp.asarray(interval.end.value)
        self._centre = centre = self.dynamics.modes(self._end)

        def through(k: Any, precision: Array, shift: Array) -> tuple[Array, Array]:
            given = *interval.step(k), centre
            missed = shift - precision * (self.dynamics.mean(*given) - centre)
            back = jax.vjp(partial(self.dynamics.diagonal, *given), centre)[1]
            return self.dynamics.decay(*given) * precision, back(missed)[0]

        def back(later: tuple[Array, Array], k: Array) -> tuple[Any, Any]:
            gain = 1 / (1 + later[0] * self._sds(k) ** 2)
            return through(k, gain * later[0], gain * later[1]), later

        variances = self._sds(last := interval.steps - 1) ** 2
        final = through(last, jnp.where(variances > 0, 1 / variances, 0), 0 * centre)
        first, others = jax.lax.scan(back, final, jnp.arange(last), reverse=True)
        self._precisions, self._shifts = (jnp.vstack(a) for a in zip(first, others, strict=True))

    def log_message(self, k: Any, c: Array) -> Array:
        u = c - self._centre
        return jnp.sum(u * (self._shifts[k] - self._precisions[k] * u / 2))

    def move(self, k: Array, x: Array, z: Array) -> tuple[Array, Array]:
        c = self.dynamics.modes(x)
        mean = self.dynamics.mean(*self.interval.step(k), c)
        noise, log_weight = self.twisted(k, c, mean, z)
        return self.dynamics.state(mean + self._sds(k) * noise), log_weight

    def twisted(self, k: Array, c: Array, mean: Array, z: Array) -> tuple[Array, Array]:
        """The step's noise, and its log weight."""
        noise, log_weights = self._each_mode(k, mean, z)
        return noise, jnp.sum(log_weights)

    def last(self, x: Array, z: Array) -> tuple[Array, Array]:
        """The density of the end's values."""
        k = self.interval.steps - 1
        mean = self.dynamics.mean(*self.interval.step(k), self.dynamics.modes(x))
        sds = jnp.where(live := (sds := jnp.abs(self._sds(k))) > 0, sds, 1)
        scale = jnp.sum(jnp.log(sds * np.sqrt(2 * np.pi)), where=live) - self.dynamics.log_jacobian
        return self._end, -jnp.sum(((self._centre - mean) / sds) ** 2, where=live) / 2 - scale

    def _each_mode(self, k: Array, mean: Array, z: Array) -> tuple[Array, Array]:
        sds, precision = self._sds(k), self._precisions[k + 1]
        pull, excess = self._shifts[k + 1] - precision * (mean - self._centre), precision * sds**2
        noise = sds * pull / (1 + excess) + z * jax.lax.rsqrt(1 + excess)
        return noise, ((z - noise) * (z + noise) - jnp.log1p(excess)) / 2

    def _sds(self, k: Any) -> Array:
        return self.dynamics.sds(*self.interval.step(k), self._centre)

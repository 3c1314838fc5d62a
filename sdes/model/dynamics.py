"""One step of a chain, as a mean and a linear map of standard normals, in modal coordinates.

That is all that weights need, and it forms no matrix.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import jax
import jax.numpy as jnp
from jax import Array

from sdes.model.field import Equation, equation_of
from sdes.model.sde import SDE
from sdes.numerics.tracing import depends_on, is_pointwise

TERMS = 14  # Of the series of φ, which is used where |z| < 1.


@dataclass(frozen=True, eq=False)
class Euler:
    """c′ = c + f Δt + σz √Δt. The modes c are the coordinates themselves. All arrays are flat."""

    sde: SDE

    log_jacobian = 0.0  # Of `modes`.
    is_exact = False  # Whether a step of any length is the SDE's own transition.

    def modes(self, x: Array) -> Array:
        return x

    def state(self, c: Array) -> Array:
        return c

    def mean(self, t: Array, dt: Array, c: Array) -> Array:
        return c + self.sde.ito_drift(t, c) * dt

    def explicit(self, t: Array, x: Array) -> Array:
        """The part of the drift that takes Euler's step, which its rates can make unstable."""
        return self.sde.ito_drift(t, x)

    def push(self, t: Array, dt: Array, c: Array, z: Array) -> Array:
        return self.sde.noise(t, c).apply(z) * jnp.sqrt(dt)

    def diagonal(self, t: Array, dt: Array, c: Array, v: Array) -> Array:
        """Φv, for the part Φ of the mean's Jacobian at c that is diagonal, but for turns."""
        return jax.jvp(partial(self.mean, t, dt), (c,), (jnp.ones_like(c),))[1] * v

    def decay(self, t: Array, dt: Array, c: Array) -> Array:
        """ΦᵀΦ, which is diagonal."""
        return self.diagonal(t, dt, c, jnp.ones_like(c)) ** 2

    def sds(self, t: Array, dt: Array, c: Array) -> Array:
        """Of each mode, if `push` is diagonal."""
        return self.push(t, dt, c, jnp.ones_like(c))


@dataclass(frozen=True, eq=False)
class Exponential(Euler):
    """A field's step. Its linear part and, if that is even, its noise are exact.

    A drift that acts point by point takes an exponential Euler step. Advection would grow under
    that, so any other drift takes Cox and Matthews's (2002) step of fourth order.
    """

    equation: Equation

    @property
    def log_jacobian(self) -> float:  # type: ignore[override]
        return self.equation.components * self.equation.basis.log_jacobian

    @cached_property
    def is_even(self) -> bool:
        """Whether the diffusion is the same at every state and every point."""
        scale = partial(self.equation.term, "diffusion", jnp.zeros(()))
        shape = jax.eval_shape(scale, self._blank).shape
        return math.prod(shape[1:]) == 1 and not depends_on(scale, self._blank)

    @cached_property
    def is_exact(self) -> bool:  # type: ignore[override]
        varies = depends_on(
            lambda t: self.equation.term("diffusion", t, self._blank), jnp.zeros(())
        )
        return self.equation.drift is None and self.is_even and not varies

    @cached_property
    def is_pointwise(self) -> bool:
        drift = partial(self.equation.term, "drift", jnp.zeros(()))
        return is_pointwise(drift, self._blank, len(self.equation.basis.shape))

    def explicit(self, t: Array, x: Array) -> Array:
        """A step of fourth order is not judged as Euler's is."""
        own = self.equation.term("drift", t, u := x.reshape(self.equation.shape))
        return jnp.broadcast_to(own * self.is_pointwise, u.shape).ravel()

    def modes(self, x: Array) -> Array:
        return self.equation.basis.analyse(x.reshape(self.equation.shape)).ravel()

    def state(self, c: Array) -> Array:
        return self.equation.basis.synthesise(c.reshape(self.equation.shape)).ravel()

    def mean(self, t: Array, dt: Array, c: Array) -> Array:
        equation, basis = self.equation, self.equation.basis
        z, c, times = equation.symbol() * dt, c.reshape(equation.shape), basis.multiply

        def drift(share: float, c: Array) -> Array:
            values = equation.term("drift", t + share * dt, basis.synthesise(c))
            return dt * basis.analyse(jnp.broadcast_to(values, c.shape))

        decayed = times(jnp.exp(z), c)
        if equation.drift is None:
            return decayed.ravel()
        first = drift(0, c)
        if self.is_pointwise:
            return (decayed + times(phi(1, z), first)).ravel()
        half, gain = jnp.exp(z / 2), phi(1, z / 2) / 2
        second = drift(0.5, a := times(half, c) + times(gain, first))
        third = drift(0.5, times(half, c) + times(gain, second))
        fourth = drift(1, times(half, a) + times(gain, 2 * third - first))
        p1, p2, p3 = (phi(order, z) for order in (1, 2, 3))
        gained = times(p1 - 3 * p2 + 4 * p3, first) + times(2 * p2 - 4 * p3, second + third)
        return (decayed + gained + times(4 * p3 - p2, fourth)).ravel()

    def push(self, t: Array, dt: Array, c: Array, z: Array) -> Array:
        equation, basis = self.equation, self.equation.basis
        noise = equation.sizes() * z.reshape(equation.shape)
        scale = equation.term("diffusion", t, self.state(c).reshape(equation.shape))
        noise = scale * noise if self.is_even else basis.analyse(scale * basis.synthesise(noise))
        return (noise * jnp.sqrt(dt * phi(1, 2 * dt * jnp.real(equation.symbol())))).ravel()

    def diagonal(self, t: Array, dt: Array, c: Array, v: Array) -> Array:
        flow = jnp.exp(self.equation.symbol() * dt)
        return self.equation.basis.multiply(flow, v.reshape(flow.shape)).ravel()

    def decay(self, t: Array, dt: Array, c: Array) -> Array:
        return jnp.exp(2 * dt * jnp.real(self.equation.symbol())).ravel()

    @property
    def _blank(self) -> Array:
        return jnp.zeros(self.equation.shape)


def dynamics_of(sde: SDE) -> Euler:
    return Exponential(sde, equation) if (equation := equation_of(sde)) else Euler(sde)


def phi(order: int, z: Array) -> Array:
    """φₙ(z) = Σₖ zᵏ/(k + n)!, which is (φₙ₋₁(z) − 1/(n − 1)!)/z with φ₀ = exp."""
    near, far = jnp.where(small := jnp.abs(z) < 1, z, 0), jnp.where(small, 1, z)
    closed, series = jnp.exp(far), jnp.zeros_like(z)
    for n in range(order):
        closed = (closed - 1 / math.factorial(n)) / far
    for k in reversed(range(TERMS)):
        series = series * near + 1 / math.factorial(k + order)
    return jnp.where(small, series, closed)

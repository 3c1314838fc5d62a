"""A field's slow modes as an SDE of their own, and the twist that joins them to the fast ones.

The drift matters only to modes that the linear part does not soon damp. Those get the dense twist
and its network, on a coarse grid. Each of the others is the linear part's own bridge. So what is
learned does not depend on the field's grid.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.model.basis import SmallBasis
from sdes.model.dynamics import Exponential
from sdes.model.interval import Interval
from sdes.model.sde import SDE
from sdes.numerics.arrays import Vector
from sdes.numerics.compiling import once_jit
from sdes.twist.diagonal import DiagonalTwist
from sdes.twist.protocol import Twist

FAST = 10.0  # A mode is fast if it decays so many times as quickly as the drift acts.
MOST_SLOW = 128  # Numbers in the slow state.


@dataclass(frozen=True, eq=False)
class Slow:
    """Its state y is the values at the free points of the coarse grid `basis`."""

    fine: Exponential
    basis: SmallBasis

    @classmethod
    def of(cls, fine: Exponential, states: Vector, horizon: float) -> "Slow":
        """With the modes that are slow against the drift at these states (n, d)."""
        equation, basis = fine.equation, fine.equation.basis

        def rate(x: Array) -> Array:
            v = jnp.asarray(np.random.default_rng(0).normal(size=equation.shape), x.dtype)
            drift = partial(equation.term, "drift", jnp.zeros(()))
            return jnp.std(jax.jvp(drift, (x.reshape(v.shape),), (v,))[1] + 0 * v) / jnp.std(v)

        fastest = max(float(once_jit(jax.vmap(rate))(states).max()), 1 / horizon)
        slow = np.any(-np.real(equation.symbol()) <= FAST * fastest, axis=0)
        orders = np.meshgrid(*basis.orders, indexing="ij")
        sides = 1 + (basis.boundary == "periodic")
        counts = np.array([max(sides * abs(k[slow]).max(initial=0) + 1, 3) for k in orders])
        while counts.prod() * equation.components > MOST_SLOW and counts.max() > 3:
            counts[counts.argmax()] -= sides
        shape = tuple(np.minimum(counts, basis.shape).tolist())
        return cls(fine, SmallBasis(shape, basis.length, basis.boundary))

    @cached_property
    def index(self) -> Any:
        """Of the slow modes among the fine ones, in the order of `modes`."""
        equation = self.fine.equation
        own, theirs = self.basis.shared(equation.basis)
        places = np.zeros(self._shape, int)
        places[own] = np.arange(math.prod(equation.shape)).reshape(equation.shape)[theirs]
        return places[:, self.basis.live].ravel()

    def state(self, modes: Array) -> Array:
        """y from the slow modes."""
        return self._synthesis.astype(modes.dtype) @ modes

    def modes(self, y: Array) -> Array:
        return np.linalg.inv(self._synthesis).astype(y.dtype) @ y

    def sde(self, dt: Any) -> SDE:
        """The SDE whose Euler step of this length is the field's step, with no fast modes."""
        near = self._near
        index = replace(self, fine=near).index

        def lifted(y: Array) -> Array:
            return jnp.zeros(math.prod(near.equation.shape), y.dtype).at[index].set(self.modes(y))

        def drift(t: Array, y: Array) -> Array:
            return (self.state(near.mean(t, dt, lifted(y))[index]) - y) / dt

        def diffusion(t: Array, y: Array) -> Array:
            sds = near.sds(t, dt, lifted(jnp.zeros(y.shape, y.dtype)))[index]
            return self._synthesis.astype(y.dtype) * sds[None] / jnp.sqrt(dt)

        return SDE(len(index), drift, diffusion)

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.fine.equation.components, *self.basis.shape

    @cached_property
    def _synthesis(self) -> Vector:
        live = self.basis.live.ravel()
        return np.kron(np.eye(self._shape[0]), self.basis.matrices[0].T[live][:, live])

    @cached_property
    def _near(self) -> Exponential:
        """The field on twice the coarse grid, unless its terms are written for their own."""
        equation = self.fine.equation
        shape = np.minimum(2 * np.array(self.basis.shape) - 2, equation.basis.shape)
        basis = replace(self.basis, shape=tuple(shape.tolist()))
        near = replace(self.fine, equation=replace(equation, basis=basis))
        try:
            zero, c = jnp.zeros(()), jnp.zeros(math.prod(near.equation.shape))
            jax.eval_shape(lambda: (near.mean(zero, zero, c), near.sds(zero, zero, c)))
        except (TypeError, ValueError):
            return self.fine
        return near if self.fine.is_pointwise else self.fine


class TwoScaleTwist(DiagonalTwist):
    """The slow modes take the noise that `coarse`, a twist of `slow.sde`, would give them."""

    _static = (*DiagonalTwist._static, "_slow")

    def __init__(self, interval: Interval, slow: Slow, coarse: Twist) -> None:
        super().__init__(interval)
        self._slow = slow
        self._coarse = coarse

    def twisted(self, k: Array, c: Array, mean: Array, z: Array) -> tuple[Array, Array]:
        slow, (t, dt), sde = self._slow, self.interval.step(k), self._coarse.interval.sde
        new, log_weight = self._coarse.move(k, y := slow.state(c[slow.index]), z[slow.index])
        sds = jnp.diagonal(slow.modes(sde.noise(t, y).dense())) * jnp.sqrt(dt)
        noise, log_weights = self._each_mode(k, mean, z)
        noise = noise.at[slow.index].set(slow.modes(new - y - sde.ito_drift(t, y) * dt) / sds)
        return noise, log_weight + jnp.sum(log_weights.at[slow.index].set(0))

    def score(self, k: Array, x: Array) -> Array:
        slow, (c, back) = self._slow, jax.vjp(self.dynamics.modes, x)
        y, within = jax.vjp(slow.state, c[slow.index])
        own = jax.grad(self.log_message, 1)(k, c)
        return back(own.at[slow.index].set(*within(self._coarse.score(k, y))))[0]

    def log_h(self, k: Array, xs: Array, alive: Array) -> Array:
        return Twist.log_h(self, k, xs, alive)

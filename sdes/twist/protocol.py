"""What the sampler asks of a proposal for the paths of one interval.

The target is the interval's Euler–Maruyama chain p, weighted at its end. Its ideal proposal is the
h-transform p(x′ | x) h(x′)/h(x), where h is the weight still to come. A twist approximates that
(Whiteley and Lee, 2014), and its weights p/q make up for the difference, whatever it is.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.model.crossing import log_stay
from sdes.model.ends import Observed
from sdes.model.interval import Interval
from sdes.numerics.pytree import Pytree

Terms = TypeVar("Terms")


class Twist(Pytree, ABC):
    """States are flat: `x` is (d,), `xs` is (n, d), and `z` and `zs` are standard normals.

    Attributes:
        together: The most paths to step at once, if each needs large matrices.
        proposes_last: Whether the last step is like the others, so that landing only weighs the
            end. That halves the code to compile, but needs an `Observed` end with a density.
    """

    _static: ClassVar[tuple[str, ...]] = ("together", "proposes_last")
    interval: Interval
    together: int | None = None
    proposes_last = False

    @property
    def noises(self) -> int:
        """The size of z."""
        return self.interval.noises

    @abstractmethod
    def move(self, k: Array, x: Array, z: Array) -> tuple[Array, Array]:
        """x′ after the k-th step, and log p(x′ | x) − log q(x′ | x)."""

    def score(self, k: Array, x: Array) -> Array:
        """∇log h before the k-th step, as far as the twist knows it."""
        raise NotImplementedError

    def log_h(self, k: Array, xs: Array, alive: Array) -> Array:
        """log h but for a constant: the score's integral along the line from the paths' mean."""
        centre = jnp.mean(xs, axis=0, where=alive[:, None])
        nodes, weights = np.polynomial.legendre.leggauss(3)

        def along(node: Array, x: Array) -> Array:
            return self.score(k, centre + (node + 1) / 2 * (x - centre)) @ (x - centre)

        rates = jax.lax.map(lambda node: jax.vmap(partial(along, node))(xs), nodes)
        total = jnp.asarray(weights / 2) @ rates
        return jnp.where(jnp.isfinite(total), total, 0)

    def propose(self, k: Array, xs: Array, zs: Array) -> tuple[Array, Array]:
        """The k-th step of every path, and its log weight."""
        if not self.interval.guarded:
            return self._checked(k, xs, *self.moves(k, xs, zs))
        return jax.lax.cond(
            self.interval.step(k)[1] > 0,
            lambda: self._checked(k, xs, *self.moves(k, _finite_gradient(xs), zs)),
            lambda: (xs, jnp.zeros(len(xs))),
        )

    def land(self, key: Array, xs: Array, zs: Array) -> tuple[Array, Array]:
        """The last step of every path, and its log weight with that of the end."""
        k, guarded = self.interval.steps - 1, self.interval.guarded
        ends, log_weights = self.landings(key, _finite_gradient(xs) if guarded else xs, zs)
        if self.proposes_last:
            return ends, log_weights
        kept, log_weights = self._checked(k, xs, ends, log_weights)
        return kept if guarded else jnp.where(jnp.isfinite(ends), ends, kept), log_weights

    def moves(self, k: Array, xs: Array, zs: Array) -> tuple[Array, Array]:
        return self.each(partial(self.move, k), xs, zs)

    def landings(self, key: Array, xs: Array, zs: Array) -> tuple[Array, Array]:
        interval, (t, dt) = self.interval, self.interval.step(self.interval.steps - 1)
        if self.proposes_last:
            end = interval.end
            assert isinstance(end, Observed)
            ends, log_weights = jax.vmap(end.weigh)(xs.reshape(-1, *end.near.shape))
            return ends.reshape(xs.shape), log_weights

        def one(key: Array, x: Array, z: Array) -> tuple[Array, Array]:
            mean = x + interval.sde.ito_drift(t, x) * dt
            return interval.end.land(key, z, mean, self.last_noise(t, x), dt)

        return self.each(one, jax.random.split(key, len(xs)), xs, zs)

    def last_noise(self, t: Array, x: Array) -> Any:
        return self.interval.noise(t, x)

    def aims(self, paths: Array) -> Array:
        """Where each step of paths (n, L + 1, d) but the last goes without noise: (n, L − 1, d)."""

        def aim(k: Array) -> Array:
            return self.propose(k, paths[:, k], jnp.zeros((len(paths), self.noises)))[0]

        return jax.lax.map(aim, jnp.arange(self.interval.steps - 1)).swapaxes(0, 1)

    def each(self, function: Callable[..., Any], *columns: Any, most: int | None = None) -> Any:
        """`vmap`, or a loop over batches whose derivative keeps nothing but its arguments."""
        if (most := self.together or most) is None:
            return jax.vmap(function)(*columns)
        one = jax.checkpoint(lambda row: function(*row))
        return jax.lax.map(one, columns, batch_size=most if most > 1 else None)

    def _checked(self, k: Any, xs: Array, new: Array, log_weights: Array) -> tuple[Array, Array]:
        """A path that blows up or leaves the domain stays where it was, with no weight."""
        sde, t = self.interval.sde, self.interval.times[k + 1]

        def holds(x: Array) -> Array:
            if self.interval.guarded:
                return sde.holds(t, x)
            return sde.contains(x) & jnp.isfinite(jnp.sum(sde.noise(t, x).variances()))

        if self.interval.crossings:
            stay, inside = partial(log_stay, sde, *self.interval.step(k)), jax.vmap(holds)(new)
            log_weights += jax.vmap(stay)(xs, jnp.where(inside[:, None], new, xs))
        valid = jax.vmap(holds)(new) & jnp.isfinite(log_weights)
        return jnp.where(valid[:, None], new, xs), jnp.where(valid, log_weights, -jnp.inf)


class AffineTwist(Twist, Generic[Terms]):
    """A twist whose step is an affine map of its noise w, so that a network can correct w."""

    @abstractmethod
    def terms(self, k: Array, x: Array) -> Terms:
        """What a step from x knows before its noise is drawn."""

    @abstractmethod
    def step(self, k: Array, x: Array, terms: Terms, w: Array) -> tuple[Array, Array]:
        """x′, and log p(x′ | x) + log |∂x′/∂w|, without the normal law's constant."""

    @abstractmethod
    def invert_step(self, k: Array, x: Array, terms: Terms, new: Array) -> Array:
        """The w that takes the step from x to `new`."""

    def move(self, k: Array, x: Array, z: Array) -> tuple[Array, Array]:
        new, log_weight = self.step(k, x, self.terms(k, x), z)
        return new, log_weight + jnp.sum(z**2) / 2


@jax.custom_vjp
def _finite_gradient(xs: Array) -> Array:
    """xs. A path where the model has no derivative, as √max(x, 0) at 0, passes none back."""
    return xs


_finite_gradient.defvjp(lambda x: (x, None), lambda _, g: (jnp.where(jnp.isfinite(g), g, 0),))

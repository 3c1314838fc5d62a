"""A linear stand-in for the SDE along one interval, fitted where its own bridges go."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sdes.sde import SDE
from sdes.twist.message import Kick, Message


class Linear(NamedTuple):
    """dX = (drift + slope (X − path)) dt + factor dW, with one row for each time of a grid."""

    path: Array  # (L + 1, d)
    drift: Array  # (L + 1, d)
    slope: Array  # (L + 1, d, d)
    factor: Array  # (L + 1, d, m)

    def steps(self, times: Array) -> tuple[Array, Array, Array]:
        """Each Euler step of the deviation from `path`, as x′ = flow x + shift + factor ε."""
        dt, one = jnp.diff(times)[:, None, None], jnp.eye(self.path.shape[1])[None]
        shift = jax.vmap(jnp.multiply)(self.drift[:-1], dt[:, 0, 0]) - jnp.diff(self.path, axis=0)
        return one + self.slope[:-1] * dt, shift, self.factor[:-1] * jnp.sqrt(dt)

    def filter(self, times: Array, end: Message) -> Kick:
        """The kicks of all steps but the last.

        The last is left to the caller, since an exact observation makes it singular.
        """

        def back(later: Message, step: tuple[Array, ...]) -> tuple[Message, Kick]:
            return later.pull_back(*step), later.twist(step[2])

        steps = self.steps(times)
        last = end.about(self.path[-1]).pull_back(*(a[-1] for a in steps))
        return jax.lax.scan(back, last, tuple(a[:-1] for a in steps), reverse=True)[1]

    def bridges(self, times: Array, kicks: Kick, starts: Array, normals: Array) -> Array:
        """Its paths (L, n, d) up to the time before the last, driven by normals (L − 1, n, m)."""

        def forth(x: Array, row: tuple[Any, ...]) -> tuple[Array, Array]:
            flow, shift, factor, kick, z = row
            m = x @ flow.T + shift[None]
            x = m + (jax.vmap(kick.mean)(m) + z @ kick.spread.T) @ factor.T
            return x, x

        first, steps = starts - self.path[:1], (a[:-1] for a in self.steps(times))
        later = jax.lax.scan(forth, first, (*steps, kicks, normals))[1]
        return jnp.concatenate([first[None], later]) + self.path[:-1, None]

    def toward(self, other: "Linear", share: Array | float) -> "Linear":
        """A blend of two drifts, as functions of the state, and of their noises."""
        path = self.path + share * (other.path - self.path)
        mine, theirs = (
            a._replace(path=path, drift=a.drift + jnp.einsum("lij,lj->li", a.slope, path - a.path))
            for a in (self, other)
        )
        return jax.tree.map(lambda a, b: a + share * (b - a), mine, theirs)


def linearise(sde: SDE, times: Array, points: Array) -> Linear:
    """The drift and its slope averaged over `points` (L + 1, n, d), and the noise at their mean.

    Points at which the model is not defined are left out. A time with none gives NaN.
    """

    def at_point(t: Array, x: Array) -> tuple[Array, Array, Array]:
        drift, slope = sde.ito_drift(t, x), jax.jacfwd(sde.ito_drift, 1)(t, x)
        return sde.contains(x) & jnp.isfinite(jnp.sum(drift) + jnp.sum(slope)), drift, slope

    def at_time(row: tuple[Array, Array]) -> Linear:
        t, xs = row
        valid, *values = jax.vmap(at_point, (None, 0))(t, xs)
        path, drift, slope = (
            jnp.mean(a, axis=0, where=valid.reshape(-1, *(1,) * (a.ndim - 1)))
            for a in (xs, *values)
        )
        return Linear(path, drift, slope, sde.noise(t, path).dense().astype(path.dtype))

    return jax.lax.map(at_time, (times, points))

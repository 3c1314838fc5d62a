"""The SDE's own Euler steps, twisted by the messages of an auxiliary process."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sdes.model.interval import Interval
from sdes.model.message import Message
from sdes.numerics.arrays import take
from sdes.numerics.triangular import apply, least_squares, solve
from sdes.twist.auxiliary import Auxiliary
from sdes.twist.protocol import AffineTwist

# A last step that is landed, not proposed, still has a score: that of an end with this share of its
# own variance as an error.
NEARLY_EXACT = 1e-4


class StepTerms(NamedTuple):
    drift: Array  # f(x)
    missed: Array  # The part of f(x) that the auxiliary process lacks.
    pull: Array  # The twisted noise's mean.


class LinearTwist(AffineTwist[StepTerms]):
    """x′ = x + f Δt + σ Q (pull + spread w) √Δt: forward guiding, in the noise.

    With w standard normal, that is the exact bridge if the SDE is the auxiliary process. Where the
    noise depends on the state, the pull is measured by the noise halfway to the auxiliary path,
    which is the midpoint rule for Lamperti's distance.

    Args:
        messages: (L,), after each step, about the auxiliary path.
        axes: Q, orthogonal directions of the noise. By default its own.
        midpoint: Whether to use that rule.
    """

    _static = (*AffineTwist._static, "_midpoint")

    def __init__(
        self,
        interval: Interval,
        auxiliary: Auxiliary,
        messages: Message,
        axes: Array | None = None,
        midpoint: bool = True,
        proposes_last: bool = False,
    ) -> None:
        self.interval = interval
        self.axes = axes
        self.proposes_last = proposes_last
        origin = interval.times[0], auxiliary.path[0, :, 0]
        self._midpoint = midpoint and not interval.sde.is_additive(*origin)
        if axes is not None:
            auxiliary = auxiliary._replace(factor=auxiliary.factor @ axes)
        self.auxiliary = auxiliary
        factors = auxiliary.steps(interval.times)[2]
        if not proposes_last:
            error = NEARLY_EXACT * jnp.sum((messages.matrix[-1] @ factors[-1]) ** 2, axis=1)
            messages = messages._replace(variance=messages.variance.at[-1].add(error))
        self._twisted = jax.vmap(Message.twist)(messages, factors)
        self._log_dets = jnp.log(jnp.diagonal(self._twisted.spread, axis1=1, axis2=2)).sum(axis=1)

    def terms(self, k: Array, x: Array) -> StepTerms:
        sde, (t, dt), here = self.interval.sde, self.interval.step(k), take(self.auxiliary, k)
        centre, drift = here.path[:, 0], sde.ito_drift(t, x)
        missed = drift - here.drift[:, 0] - apply(here.jacobian, x - centre)
        mean = x - self.auxiliary.path[k + 1, :, 0] + drift * dt
        pull = self._twisted.offset[k, :, 0] - apply(self._twisted.jacobian[k], mean)
        if self._midpoint:
            halfway = self.interval.noise(t, (x + centre) / 2)
            pull = self._turned(halfway.solve(apply(here.factor, pull)), back=True)
        return StepTerms(drift, missed, pull)

    def step(self, k: Array, x: Array, terms: StepTerms, w: Array) -> tuple[Array, Array]:
        t, dt = self.interval.step(k)
        noise = terms.pull + apply(self._twisted.spread[k], w)
        push = self.interval.noise(t, x).apply(self._turned(noise))
        return x + terms.drift * dt + push * dt**0.5, self._log_dets[k] - jnp.sum(noise**2) / 2

    def invert_step(self, k: Array, x: Array, terms: StepTerms, new: Array) -> Array:
        t, dt = self.interval.step(k)
        noise = self.interval.noise(t, x).solve((new - x - terms.drift * dt) / dt**0.5)
        lower = self._twisted.spread[k, ::-1, ::-1]
        return solve(lower, (self._turned(noise, back=True) - terms.pull)[::-1])[::-1]

    def score(self, k: Array, x: Array) -> Array:
        return self.shifted_score(k, x, self.terms(k, x), jnp.zeros(self.noises))

    def shifted_score(self, k: Array, x: Array, terms: StepTerms, w: Array) -> Array:
        """The score whose step has the mean that w gives. With degenerate noise, the smallest.

        A step's shift is Σ∇log h averaged over where the step ends. Carried half a step back by
        the drift, it is the SDE's score without most of the error of Euler's rule.
        """
        sde, (t, dt) = self.interval.sde, self.interval.step(k)
        drift, back = jax.vjp(partial(sde.ito_drift, t), x)
        shift, noise = (self.step(k, x, terms, w)[0] - x) / dt - drift, sde.noise(t, x)
        if self.interval.rooted:
            score = noise.root().precision(shift)
        else:
            score = least_squares(jax.vmap(noise.covariance)(jnp.eye(len(x))), shift)
        return score + back(score)[0] * dt / 2

    def auxiliary_bridges(self, start: Array, normals: Array) -> Array:
        """The auxiliary process's own paths (L, n, d, 1), for normals (L − 1, n, noises)."""

        def forth(u: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            flow, shift, factor, k, z = row
            twisted, mean = take(self._twisted, k), flow @ u + shift
            return (mean + factor @ (twisted.mean(mean) + twisted.spread @ z.T),) * 2

        path, (count, n, _) = self.auxiliary.path, normals.shape
        first = jnp.tile(start[:, None] - path[0], n)
        steps = (a[:-1] for a in self.auxiliary.steps(self.interval.times))
        later = jax.lax.scan(forth, first, (*steps, jnp.arange(count), normals))[1]
        return (jnp.concatenate([first[None], later]) + path[:-1]).mT[..., None]

    def _turned(self, noise: Array, back: bool = False) -> Array:
        return noise if self.axes is None else apply(self.axes.T if back else self.axes, noise)

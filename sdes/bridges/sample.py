"""Sampling of bridges, with weights that correct for the error of the score."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes import weights
from sdes.problem import Problem

Score = Callable[[Array, Array, Any], Array]  # (t, x, y) → ∇ₓ log p(t, x; T, y)


class Draw(NamedTuple):
    """Sampled bridges.

    The weights are exact for the Euler–Maruyama chain on `times`: their mean estimates that
    chain's density of the end given the start, without bias, whatever the score.
    """

    times: Any  # (L + 1,)
    paths: Any  # (n, L + 1, d)
    log_weights: Any  # (n,)
    caveat: str | None = None  # Why the weights cannot be compared with each other, if so.

    @property
    def ess(self) -> float:
        """The effective sample share, from 0 to 1."""
        return float(weights.ess(self._comparable()))

    @property
    def lost(self) -> int:
        """How many paths blew up or left the domain. They have no weight."""
        return int(np.isneginf(self.log_weights).sum())

    @property
    def log_density(self) -> tuple[float, float]:
        """The estimate of log p(0, start; T, y), and its standard error."""
        value, error = weights.log_mean(self._comparable())
        return float(value), float(error)

    def resample(self, key: Array, n: int | None = None) -> "Draw":
        """n equally weighted bridges, chosen in proportion to their weights."""
        choice_key, order_key = jax.random.split(key)
        chosen = weights.resample(choice_key, self._comparable(), n or len(self.paths))
        return self._choose(jax.random.permutation(order_key, chosen))

    def chain(self, key: Array) -> tuple["Draw", float]:
        """An independence Metropolis–Hastings chain through these bridges, and its acceptance."""
        states = weights.metropolis(key, self._comparable())
        return self._choose(states), float(jnp.sum(jnp.diff(states) != 0)) / max(len(states) - 1, 1)

    def _comparable(self) -> Array:
        if self.caveat:
            raise ValueError(self.caveat)
        return self.log_weights

    def _choose(self, chosen: Array) -> "Draw":
        if self.lost == len(self.paths):
            raise ValueError("Every path was lost, so there is none to choose.")
        level = np.full(len(chosen), self.log_density[0], self.log_weights.dtype)
        return jax.device_get(Draw(self.times, self.paths[np.asarray(chosen)], level))


def sample(
    problem: Problem,
    score: Score,
    key: Array,
    starts: Array,
    ends: Array,
    times: Array,
    normals: Array | None = None,
) -> Draw:
    """Bridges with drift f + Σ score, from each of `starts` to each of `ends`.

    Each step's variance shrinks by the share of the remaining time that it uses, as in Durham and
    Gallant (2002), which makes the Brownian bridge exact. Under a weighted end condition, `ends`
    is not used, nothing shrinks, and the last step lands on the end law. If the noise is
    degenerate, no weights exist and all are 1.

    `normals` (L − 1, n, d) drive the steps before the last. By default they are drawn.
    """
    sde, free, weighed = problem.sde, problem.end.weighted, not problem.is_degenerate
    noises = sde.dim if weighed else sde.noise(times[0], starts[0]).size

    def move(t: Array, dt: Array, x: Array, y: Array, z: Array) -> tuple[Array, Array]:
        noise = sde.noise(t, x)
        shrink = 1.0 if free else 1 - dt / (problem.horizon - t)
        factor = noise.root() if weighed else noise
        push = noise.covariance(score(t, x, y)) * dt + factor.apply(z) * jnp.sqrt(shrink * dt)
        new = x + sde.ito_drift(t, x) * dt + push
        gain = jnp.zeros(())
        if weighed:
            target = jnp.sum(noise.root().whiten(push) ** 2) / dt
            gain = (jnp.sum(z**2) - target + sde.dim * jnp.log(shrink)) / 2
        valid = sde.contains(new) & jnp.isfinite(gain + jnp.sum(sde.noise(t + dt, new).variances()))
        return jnp.where(valid, new, x), jnp.where(valid, gain, -jnp.inf)

    def step(xs: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Any]:
        t, dt, source = inputs
        z = jax.random.normal(source, (len(xs), noises)) if normals is None else source
        xs, gains = jax.vmap(move, (None, None, 0, 0, 0))(t, dt, xs, ends, z)
        return xs, (xs, gains)

    def land(key: Array, x: Array, y: Array) -> tuple[Array, Array]:
        t, dt = times[-2], times[-1] - times[-2]
        mean, noise = x + sde.ito_drift(t, x) * dt, sde.noise(t, x)
        if not weighed:
            return move(t, dt, x, y, jax.random.normal(key, (noises,))) if free else (y, 0 * dt)
        if free:
            return problem.end.law.land(key, mean, noise, dt)
        return y, noise.root().log_density(y - mean, dt)

    path_key, end_key = jax.random.split(key)
    sources = jax.random.split(path_key, len(times) - 2) if normals is None else normals
    inputs = times[:-2], jnp.diff(times)[:-1], sources
    xs, (middle, gains) = jax.lax.scan(step, starts, inputs)
    landed, last = jax.vmap(land)(jax.random.split(end_key, len(xs)), xs, ends)
    paths = jnp.concatenate([starts[None], middle, landed[None]]).swapaxes(0, 1)
    log_weights = jnp.sum(gains, axis=0) + last
    return Draw(times, paths, jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights))


def plain_guide(problem: Problem) -> Score:
    """The score that makes the bridge's drift (y − x)/τ: right to leading order as τ → 0."""
    sde = problem.sde

    def score(t: Array, x: Array, y: Array) -> Array:
        pull = (y - x) / (problem.horizon - t) - sde.ito_drift(t, x)
        return sde.noise(t, x).root().precision(pull)

    return score

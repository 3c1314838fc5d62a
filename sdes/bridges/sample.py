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
LOW_ESS = 0.1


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
        """The estimate of log p(0, start; T, y), and its standard error.

        The error is withheld, as ∞, if `ess` is low: weights that were not drawn then decide it.
        """
        value, error = weights.log_mean(self._comparable())
        return float(value), float(error) if self.ess >= LOW_ESS else np.inf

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


class Proposal(NamedTuple):
    """How bridges step along one time grid."""

    times: Array
    # (k, x, y, z) → the next state, and log of the Euler step's density over the proposal's.
    move: Callable[[Array, Array, Array, Array], tuple[Array, Array]]
    # (k, x, y) → the score that it follows. Resampling needs this or `level`.
    score: Callable[[Array, Array, Array], Array] | None = None
    # (k, x, y) → log p(t, x; T, y) but for a term in t, if it can tell without integrating.
    level: Callable[[Array, Array, Array], Array] | None = None
    together: int | None = None  # The most paths to step at once, if each needs large matrices.

    def each(self, function: Callable[..., Any], *columns: Any) -> Any:
        """`vmap`, or a loop whose derivative keeps nothing but its arguments."""
        if self.together is None:
            return jax.vmap(function)(*columns)
        batch = self.together if self.together > 1 else None
        return jax.lax.map(jax.checkpoint(lambda row: function(*row)), columns, batch_size=batch)

    def aims(self, problem: Problem, paths: Array) -> Array:
        """Where each step of these paths but the last goes on average: (n, L − 1, d)."""

        def aim(k: Array) -> Array:
            still = jnp.zeros((len(paths), problem.noises))
            return advance(problem, self, k, paths[:, k], paths[:, -1], still)[0]

        return jax.lax.map(aim, jnp.arange(len(self.times) - 2)).swapaxes(0, 1)


def following(problem: Problem, score: Score, times: Array) -> Proposal:
    """Steps with drift f + Σ score.

    Each step's variance shrinks by the share of the remaining time that it uses, as in Durham and
    Gallant (2002), which makes the Brownian bridge exact. Under a weighted end condition nothing
    shrinks. If the noise is degenerate, no weights exist and all are 1.
    """
    sde, weighed, times = problem.sde, not problem.is_degenerate, jnp.asarray(times)

    def move(k: Array, x: Array, y: Array, z: Array) -> tuple[Array, Array]:
        t, dt = times[k], times[k + 1] - times[k]
        noise = sde.noise(t, x)
        shrink = 1.0 if problem.end.weighted else 1 - dt / (problem.horizon - t)
        factor = noise.root() if weighed else noise
        push = noise.covariance(score(t, x, y)) * dt + factor.apply(z) * jnp.sqrt(shrink * dt)
        gain = jnp.zeros(())
        if weighed:
            target = jnp.sum(noise.root().whiten(push) ** 2) / dt
            gain = (jnp.sum(z**2) - target + sde.dim * jnp.log(shrink)) / 2
        return x + sde.ito_drift(t, x) * dt + push, gain

    return Proposal(times, move, lambda k, x, y: score(times[k], x, y))


def sample(
    problem: Problem,
    score: Score,
    key: Array,
    starts: Array,
    ends: Array,
    times: Array,
    normals: Array | None = None,
) -> Draw:
    """Bridges that follow a score."""
    return walk(problem, following(problem, score, times), key, starts, ends, normals)


def walk(
    problem: Problem,
    proposal: Proposal,
    key: Array,
    starts: Array,
    ends: Array,
    normals: Array | None = None,
) -> Draw:
    """Bridges from each of `starts` to each of `ends`, or to the law of a weighted end.

    `normals` (L − 1, n, m) drive the steps before the last. By default they are drawn.
    """

    def step(xs: Array, inputs: tuple[Array, Array]) -> tuple[Array, Any]:
        k, source = inputs
        z = jax.random.normal(source, (len(xs), problem.noises)) if normals is None else source
        xs, gains = advance(problem, proposal, k, xs, ends, z)
        return xs, (xs, gains)

    (path_key, end_key), count = jax.random.split(key), len(proposal.times) - 2
    sources = jax.random.split(path_key, count) if normals is None else normals
    xs, (middle, gains) = jax.lax.scan(step, starts, (jnp.arange(count), sources))
    landed, last = land(problem, proposal, end_key, xs, ends)
    paths = jnp.concatenate([starts[None], middle, landed[None]]).swapaxes(0, 1)
    return Draw(proposal.times, paths, jnp.sum(gains, axis=0) + last)


def advance(
    problem: Problem, proposal: Proposal, k: Array, xs: Array, ys: Array, zs: Array
) -> tuple[Array, Array]:
    """The k-th step of every path. One that would be lost stays where it is, with no weight."""

    def one(x: Array, y: Array, z: Array) -> tuple[Array, Array]:
        new, gain = proposal.move(k, x, y, z)
        size = jnp.sum(problem.sde.noise(proposal.times[k + 1], new).variances())
        valid = problem.sde.contains(new) & jnp.isfinite(gain + size)
        return jnp.where(valid, new, x), jnp.where(valid, gain, -jnp.inf)

    return proposal.each(one, xs, ys, zs)


def land(
    problem: Problem, proposal: Proposal, key: Array, xs: Array, ys: Array
) -> tuple[Array, Array]:
    """The last step of every path, and its log weight."""
    sde, times = problem.sde, proposal.times
    t, dt = times[-2], times[-1] - times[-2]
    if not problem.has_weights:
        if not problem.end.weighted:
            return ys, jnp.zeros(len(ys))
        zs = jax.random.normal(key, (len(xs), problem.noises))
        return advance(problem, proposal, jnp.asarray(len(times) - 2), xs, ys, zs)

    def one(key: Array, x: Array, y: Array) -> tuple[Array, Array]:
        mean, noise = x + sde.ito_drift(t, x) * dt, sde.noise(t, x)
        if problem.end.weighted:
            return problem.end.law.land(key, mean, noise, dt)
        return y, noise.root().log_density(y - mean, dt)

    landed, gains = proposal.each(one, jax.random.split(key, len(xs)), xs, ys)
    return landed, jnp.where(jnp.isnan(gains), -jnp.inf, gains)


def plain_guide(problem: Problem) -> Score:
    """The score that makes the bridge's drift (y − x)/τ: right to leading order as τ → 0."""
    sde = problem.sde

    def score(t: Array, x: Array, y: Array) -> Array:
        pull = (y - x) / (problem.horizon - t) - sde.ito_drift(t, x)
        return sde.noise(t, x).root().precision(pull)

    return score

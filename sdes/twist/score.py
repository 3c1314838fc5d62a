"""Steps that follow a given score."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from sdes.model.ends import Point
from sdes.model.problem import Problem, Score
from sdes.twist.protocol import Twist


class ScoreTwist(Twist):
    """x′ = x + (f + Σs) Δt + σz √(κΔt), with κ = 1 − Δt/τ for the time τ that is left.

    That κ makes the Brownian bridge exact (Durham and Gallant, 2002). Under a weighted end it is 1.
    If the noise is degenerate, no weights exist and all are 1.

    Args:
        ends: The score's y, (n, d). They may differ only if the score takes y as an input.
    """

    _static = (*Twist._static, "problem")

    def __init__(self, problem: Problem, score: Score, times: Array, ends: Array) -> None:
        self.problem = problem
        self.interval = problem.interval(times)
        self._score = score
        self._ends = ends

    def move(self, k: Array, x: Array, z: Array, y: Array | None = None) -> tuple[Array, Array]:
        sde, (t, dt) = self.problem.sde, self.interval.step(k)
        noise, score = self.interval.noise(t, x), self.score(k, x, y)
        shrink = 1.0 if self.problem.end.weighted else 1 - dt / (self.problem.horizon - t)
        push = sde.noise(t, x).covariance(score) * dt + noise.apply(z) * jnp.sqrt(shrink * dt)
        log_weight = jnp.zeros(())
        if self.interval.rooted:
            target = jnp.sum(noise.root().whiten(push) ** 2) / dt
            log_weight = (jnp.sum(z**2) - target + sde.dim * jnp.log(shrink)) / 2
        return x + sde.ito_drift(t, x) * dt + push, log_weight

    def score(self, k: Array, x: Array, y: Array | None = None) -> Array:
        return self._score(self.interval.times[k], x, self._ends[0] if y is None else y)

    def moves(self, k: Array, xs: Array, zs: Array) -> tuple[Array, Array]:
        ends = self._ends[: len(xs)] if self.problem.end.is_input else None
        return self.each(partial(self.move, k), xs, zs, ends)

    def landings(self, key: Array, xs: Array, zs: Array) -> tuple[Array, Array]:
        problem, k, ends = self.problem, self.interval.steps - 1, self._ends[: len(xs)]
        if problem.end.weighted and problem.has_weights:
            return super().landings(key, xs, zs)
        if problem.end.weighted:
            return self.moves(jnp.asarray(k), xs, zs)
        if not problem.has_weights:
            return ends, jnp.zeros(len(xs))
        t, dt = self.interval.step(k)

        def one(x: Array, y: Array) -> tuple[Array, Array]:
            mean = x + problem.sde.ito_drift(t, x) * dt
            return Point(y).land(key, x, mean, self.interval.noise(t, x), dt)  # type: ignore[arg-type]

        return jax.vmap(one)(xs, ends)

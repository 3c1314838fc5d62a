"""The time-reversed bridge, and the forward bridge learned on it (Heng et al., 2021).

Each score is a network added to the plain guide of its direction, as in their code.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jax import Array

from sdes.adjoint import process
from sdes.adjoint.guides import plain_guide
from sdes.adjoint.method import Batch, Clouds, Params, Trained, Trusted
from sdes.adjoint.mlp import MLP
from sdes.model.ends import End, Point
from sdes.model.problem import Problem, Score
from sdes.model.sde import SDE
from sdes.smc.bridges import follow
from sdes.smc.draws import Draw


def reverse(problem: Problem) -> Problem:
    """The problem in the time u = T − t, from its end to its start, with the drift div Σ − f."""
    sde, horizon = problem.sde, problem.horizon
    backward = SDE(
        sde.dim,
        lambda u, x: process.coefficients(sde, horizon - u, x)[0],
        lambda u, x: sde.noise(horizon - u, x),
        domain=sde.domain,
    )
    return Problem(backward, horizon, problem.steps, problem.point, End(Point(problem.start)))


class Backward(Trained[Trusted]):
    """DB (bw): ∇log p(0, start; t, x), by regression on the steps of forward paths."""

    averages, backward, any_start = True, True, False
    frame_type = Trusted
    networks: tuple[str, ...] = ("backward",)

    def __init__(self, problem: Problem, width: int, depth: int, guide: bool = True) -> None:
        network = partial(MLP, problem.sde.dim, problem.sde.dim, width, depth)
        super().__init__(problem, lambda rngs: nnx.Dict({n: network(rngs) for n in self.networks}))
        self.reversed, self._guided = reverse(problem), guide

    def score(self, params: Params, frame: Trusted, t: Array, x: Array, y: Array) -> Array:
        return self._toward_start(params, frame)(self.problem.horizon - t, x, self.problem.start)

    def sample(
        self, params: Params, frame: Trusted, key: Array, starts: Array, ends: Array, times: Array
    ) -> Draw:
        """Reversed bridges, read forward and weighed against the SDE's own Euler chain."""
        turned = self.problem.horizon - times[::-1]
        draw = follow(self.reversed, self._toward_start(params, frame), key, ends, starts, turned)
        paths = draw.paths[:, ::-1]
        ratio = _log_chain(self.problem.sde, times, paths)
        ratio -= _log_chain(self.reversed.sde, turned, draw.paths)
        return Draw(
            times, paths, jnp.where(jnp.isfinite(ratio), draw.log_weights + ratio, -jnp.inf)
        )

    def finish(self, params: Params, frame: Trusted, held_out: Clouds) -> Trusted:
        return Trusted(trust=jnp.ones(()))

    def baselines(self, frame: Trusted) -> dict[str, Trusted]:
        return {"start": Trusted(trust=jnp.zeros(()))}

    def optimiser(self, rate: float, steps: int) -> optax.GradientTransformation:
        return _adam(rate, 0, steps)

    def loss(self, params: Params, frame: Trusted, batch: Batch, key: Array) -> Array:
        problem, score = self.problem, self._toward_start(params, frame)

        def error(t: Array, x: Array, later: Array) -> Array:
            pull = problem.sde.ito_drift(t, x) - (later - x) / problem.dt
            found = score(problem.horizon - t - problem.dt, later, problem.start)
            return _regression(problem.sde, (t, x), (t + problem.dt, later), found, pull)

        errors = jax.vmap(error)(batch.t, batch.x, batch.later)
        return jnp.sum(batch.weight * errors) * problem.horizon

    def _toward_start(self, params: Params, frame: Trusted) -> Score:
        return self._score(self.reversed, self.network(params)["backward"], frame)

    def _score(self, problem: Problem, network: MLP, frame: Trusted) -> Score:
        """The network sees x in units of the bridge's extent, and answers in those of its noise."""
        spread = jnp.sqrt(problem.sde.noise(*problem.origin).variances() * problem.horizon)
        middle, gap = (problem.start + problem.point) / 2, (problem.start - problem.point) / 2

        def score(t: Array, x: Array, y: Array) -> Array:
            remaining = jnp.maximum(1 - t / problem.horizon, 0)
            output = network(remaining, (x - middle) / jnp.hypot(spread, gap)) / spread
            trust = 1 if frame.trust is None else frame.trust
            return trust * output + self._guided * plain_guide(problem)(t, x, y)

        return score


class Forward(Backward):
    """DB (fw): after `turn` steps of DB (bw), a second network learns on its reversed bridges.

    Their marginal score is the sum of the backward and the forward scores, so regression on their
    steps, with the first held fixed, gives the second. The bridges depend on the first network, so
    each step simulates its own `paths` of them.
    """

    backward, any_start = False, True
    networks = ("backward", "forward")

    def __init__(
        self, problem: Problem, width: int, depth: int, guide: bool, paths: int, turn: int
    ) -> None:
        super().__init__(problem, width, depth, guide)
        self._paths, self._turn = paths, turn

    def score(self, params: Params, frame: Trusted, t: Array, x: Array, y: Any) -> Array:
        return self._score(self.problem, self.network(params)["forward"], frame)(t, x, y)

    def sample(
        self, params: Params, frame: Trusted, key: Array, starts: Array, ends: Array, times: Array
    ) -> Draw:
        return follow(self.problem, self.scores(params, frame), key, starts, ends, times)

    def optimiser(self, rate: float, steps: int) -> optax.GradientTransformation:
        phases = {"backward": _adam(rate, 0, self._turn), "forward": _adam(rate, self._turn, steps)}
        return optax.partition(phases, {name: name for name in phases})

    def loss(self, params: Params, frame: Trusted, batch: Batch, key: Array) -> Array:
        phases = super().loss, self._second_loss
        return jax.lax.cond(batch.step < self._turn, *phases, params, frame, batch, key)

    def _second_loss(self, params: Params, frame: Trusted, batch: Batch, key: Array) -> Array:
        turned, times, dt = self.reversed, self.reversed.times, self.reversed.dt
        first = self._toward_start(jax.lax.stop_gradient(params), frame)
        normals = jax.random.normal(key, (turned.steps - 1, self._paths, turned.sde.dim))
        draw = follow(turned, first, key, *turned.ends(self._paths), normals)

        def error(u: Array, x: Array, earlier: Array, z: Array) -> Array:
            t, variance = turned.horizon - u - dt, dt * (1 - dt / (turned.horizon - u))
            pull = -turned.sde.noise(u, x).root().apply(z) / jnp.sqrt(variance)
            found = self.score(params, frame, t, earlier, turned.start)
            found += first(u + dt, earlier, turned.point)
            return _regression(turned.sde, (u, x), (u + dt, earlier), found, pull)

        steps = times[:-2], draw.paths[:, :-2], draw.paths[:, 1:-1], normals
        errors = jax.vmap(jax.vmap(error), (None, 0, 0, 1))(*steps)
        return jnp.mean(jnp.where(jnp.isfinite(draw.log_weights), errors.sum(axis=1), 0)) * dt


def _regression(
    sde: SDE, before: tuple[Array, Array], after: tuple[Array, Array], found: Array, pull: Array
) -> Array:
    """‖found − g‖² in the norm of Σ after a step, whose own score is g = Σ⁻¹ pull."""
    miss = found - sde.noise(*before).root().precision(pull)
    return jnp.sum(miss * sde.noise(*after).covariance(miss))


def _adam(rate: float, first: int, last: int) -> optax.GradientTransformation:
    """Adam at a rate that rises and falls between two steps, and is zero outside them."""
    schedule = optax.warmup_cosine_decay_schedule(0, rate, (last - first) // 20, last - first)
    return optax.adam(
        lambda step: (step >= first) * schedule(jnp.maximum(step - first, 0)), b2=0.99
    )


def _log_chain(sde: SDE, times: Array, paths: Array) -> Array:
    """The log density of each path under the Euler–Maruyama chain."""

    def step(t: Array, dt: Array, x: Array, later: Array) -> Array:
        return sde.noise(t, x).root().log_density(later - x - sde.ito_drift(t, x) * dt, dt)

    steps = times[:-1], jnp.diff(times), paths[:, :-1], paths[:, 1:]
    return jnp.sum(jax.vmap(jax.vmap(step), (None, None, 0, 0))(*steps), axis=1)

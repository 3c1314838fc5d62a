"""The SDE's own Euler steps, twisted by a linear stand-in's view of the end."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sdes.bridges.sample import Proposal
from sdes.noise import Noise, Root
from sdes.problem import Problem
from sdes.triangular import cholesky, solve, solve_twice
from sdes.twist.linear import Linear
from sdes.twist.message import Kick


class Lean(NamedTuple):
    """What a step from one state knows before its noise is drawn."""

    drift: Array  # f(x)
    missed: Array  # The part of f(x) that the stand-in lacks.
    pull: Array  # The twisted noise's mean.


class Twist:
    """x′ = x + fΔt + σ axes (pull + spread w) √Δt on one time grid, for any w.

    With w standard normal, that is the exact bridge if the SDE is the stand-in. Where the noise
    depends on the state, the pull is measured by the noise halfway to the stand-in's path, which
    is the midpoint rule for Lamperti's distance.
    """

    def __init__(
        self, problem: Problem, linear: Linear, times: Array, axes: Array | None = None
    ) -> None:
        self.problem, self.times = problem, jnp.asarray(times)
        self.axes = jnp.eye(problem.noises) if axes is None else axes
        self._varies = not (problem.is_degenerate or problem.sde.is_additive(*problem.origin))
        self.linear = jax.vmap(partial(self._row, linear))(self.times)
        end = problem.end.law.message()
        kicks = self.linear.filter(self.times, end)
        # The last step is landed, not drawn, but it has a score: that of a nearly exact end.
        factor = self.linear.steps(self.times)[2][-1]
        blurred = end._replace(variance=end.variance + jnp.sum((end.matrix @ factor) ** 2, 1) / 1e4)
        last = blurred.about(self.linear.path[-1]).twist(factor)
        self._kicks = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), kicks, last)

    def proposal(self) -> Proposal:
        def move(k: Array, x: Array, y: Array, z: Array) -> tuple[Array, Array]:
            new, gain = self.step(k, x, self.lean(k, x), z)
            return new, gain + jnp.sum(z**2) / 2

        return Proposal(self.times, move)

    def lean(self, k: Array, x: Array) -> Lean:
        linear, dt = self.linear, self.times[k + 1] - self.times[k]
        drift = self.problem.sde.ito_drift(self.times[k], x)
        missed = drift - linear.drift[k] - linear.slope[k] @ (x - linear.path[k])
        pull = self._kick(k).mean(x - linear.path[k + 1] + drift * dt)
        if self._varies:
            halfway = self.problem.sde.noise(self.times[k], (x + linear.path[k]) / 2).root()
            pull = halfway.whiten(linear.factor[k] @ pull) @ self.axes
        return Lean(drift, missed, pull)

    def step(self, k: Array, x: Array, lean: Lean, w: Array) -> tuple[Array, Array]:
        """The next state, and its log weight but for the density of w."""
        t, dt, kick = self.times[k], self.times[k + 1] - self.times[k], self._kick(k)
        whole = lean.pull + kick.spread @ w
        push = self._noise(t, x).apply(self.axes @ whole)
        return x + lean.drift * dt + push * dt**0.5, kick.log_det - jnp.sum(whole**2) / 2

    def shake(self, k: Array, x: Array, lean: Lean, new: Array) -> Array:
        """The w that takes the step from x to `new`."""
        t, dt = self.times[k], self.times[k + 1] - self.times[k]
        push, noise = (new - x - lean.drift * dt) / dt**0.5, self._noise(t, x)
        if isinstance(noise, Root) and not self.problem.is_degenerate:
            whole = noise.whiten(push) @ self.axes
        else:
            whole = _least_squares(jax.vmap(noise.apply, 1, 1)(self.axes), push)
        spread = self._kick(k).spread  # It is upper triangular.
        return solve(spread[::-1, ::-1], (whole - lean.pull)[::-1])[::-1]

    def score(self, k: Array, x: Array, mean: Array) -> Array:
        """The score that takes a step from x to `mean`; with degenerate noise, the smallest.

        The step's shift is Σ∇log p averaged over where the step ends. Carried half a step back by
        the drift, it is the SDE's score without most of the error of Euler's rule.
        """
        sde, t, dt = self.problem.sde, self.times[k], self.times[k + 1] - self.times[k]
        drift, back = jax.vjp(partial(sde.ito_drift, t), x)
        shift, noise = (mean - x) / dt - drift, sde.noise(t, x)
        if self.problem.is_degenerate:
            score = _least_squares(jax.vmap(noise.covariance)(jnp.eye(len(x))), shift)
        else:
            score = noise.root().precision(shift)
        return score + back(score)[0] * dt / 2

    def bridges(self, starts: Array, normals: Array) -> Array:
        """The stand-in's own bridges, (L, n, d)."""
        kicks = jax.tree.map(lambda a: a[:-1], self._kicks)
        return self.linear.bridges(self.times, kicks, starts, normals)

    def _kick(self, k: Array) -> Kick:
        return jax.tree.map(lambda a: a[k], self._kicks)

    def _noise(self, t: Array, x: Array) -> Noise | Root:
        noise = self.problem.sde.noise(t, x)
        return noise if self.problem.is_degenerate else noise.root()

    def _row(self, linear: Linear, t: Array) -> Linear:
        path, drift, slope = (self.problem.at(table, t) for table in linear[:3])
        return Linear(path, drift, slope, jax.vmap(self._noise(t, path).apply, 1, 1)(self.axes))


def _least_squares(matrix: Array, value: Array) -> Array:
    """The small solution of a system that may be singular."""
    gram = matrix.T @ matrix
    ridge = 1e-5 * jnp.diagonal(gram) + 1e-12 * jnp.trace(gram)
    return solve_twice(cholesky(gram + jnp.diag(ridge)), value @ matrix)

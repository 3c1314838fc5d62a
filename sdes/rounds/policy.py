"""Bridges that follow a twist, as a network corrects it."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from sdes.bridges.sample import Proposal
from sdes.problem import Problem
from sdes.rounds.network import Cue
from sdes.rounds.scene import Scene
from sdes.twist.steps import Lean

Network = Callable[[Cue], tuple[Array, Array]]


class Policy:
    """The twisted step with w = shift + exp(log scale) z, on one time grid."""

    def __init__(self, problem: Problem, scene: Scene, network: Network, times: Array) -> None:
        self.problem, self.scene, self.network = problem, scene, network
        self.twist = scene.twist(problem, times)

    def proposal(self) -> Proposal:
        return Proposal(self.twist.times, self.move, self.score)

    def move(self, k: Array, x: Array, y: Array, z: Array) -> tuple[Array, Array]:
        lean = self.twist.lean(k, x)
        shift, log_scale = self.correction(k, x, lean)
        new, gain = self.twist.step(k, x, lean, shift + jnp.exp(log_scale) * z)
        return new, gain + jnp.sum(z**2 / 2 + log_scale)

    def correction(self, k: Array, x: Array, lean: Lean) -> tuple[Array, Array]:
        shift, log_scale = self.network(self.cue(k, x, lean))
        return self.scene.trust * shift, self.scene.trust * log_scale

    def score(self, k: Array, x: Array, y: Array) -> Array:
        return self.twist.score(k, x, self.move(k, x, y, jnp.zeros(len(self.scene.axes)))[0])

    def normals(self, k: Array, x: Array, new: Array) -> Array:
        """The z that would take the k-th step from x to `new`."""
        lean = self.twist.lean(k, x)
        shift, log_scale = self.correction(k, x, lean)
        return (self.twist.shake(k, x, lean, new) - shift) * jnp.exp(-log_scale)

    def cue(self, k: Array, x: Array, lean: Lean | None = None) -> Cue:
        problem, scene, times = self.problem, self.scene, self.twist.times
        lean = lean or self.twist.lean(k, x)
        share = (times[k + 1] - times[k]) / problem.horizon
        mean, sd = problem.at(scene.mean, times[k]), problem.at(scene.sd, times[k])
        place, drift, missed = jnp.stack([x - mean, lean.drift, lean.missed]) @ scene.read.T
        centre = scene.read @ (mean - jnp.mean(scene.mean, axis=0))
        pull = jnp.zeros_like(x).at[: len(lean.pull)].set(lean.pull[: len(x)] / jnp.sqrt(share))
        views = [
            (place + centre) / scene.units[0],
            place / sd / 3,
            drift / scene.units[1],
            missed * problem.horizon / 4,
            pull / 4,
        ]
        return Cue(1 - times[k] / problem.horizon, share, scene.bend, jnp.stack(views))

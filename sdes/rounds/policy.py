"""Bridges that follow a twist, as a network corrects it."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from sdes.bridges.sample import Proposal
from sdes.problem import Problem
from sdes.rounds import forms
from sdes.rounds.network import Cue
from sdes.rounds.scene import Scene
from sdes.twist.steps import Lean

Network = Callable[[Cue], tuple[Array, Array]]


class Policy:
    """The twisted step with a shift and a form for its noise, on one time grid."""

    def __init__(self, problem: Problem, scene: Scene, network: Network, times: Array) -> None:
        self.problem, self.scene, self.network = problem, scene, network
        self.twist = scene.twist(problem, times)
        links = getattr(scene, "links", ())
        self.form = forms.Coupled(jnp.asarray(links)) if len(links) > 1 else forms.Plain()

    def proposal(self) -> Proposal:
        return Proposal(self.twist.times, self.move, self.score)

    def move(self, k: Array, x: Array, y: Array, z: Array) -> tuple[Array, Array]:
        lean = self.twist.lean(k, x)
        shift, form = self.correction(k, x, lean)
        noise, log_det = self.form.apply(form, z)
        new, gain = self.twist.step(k, x, lean, shift + noise)
        return new, gain + jnp.sum(z**2) / 2 + log_det

    def correction(self, k: Array, x: Array, lean: Lean) -> tuple[Array, Array]:
        shift, form = self.network(self.cue(k, x, lean))
        return self.scene.trust * shift, self.scene.trust * form

    def score(self, k: Array, x: Array, y: Array) -> Array:
        lean = self.twist.lean(k, x)
        mean = self.twist.step(k, x, lean, self.correction(k, x, lean)[0])[0]
        return self.twist.score(k, x, mean)

    def normals(self, k: Array, x: Array, new: Array) -> Array:
        """The z that would take the k-th step from x to `new`."""
        lean = self.twist.lean(k, x)
        shift, form = self.correction(k, x, lean)
        return self.form.undo(form, self.twist.shake(k, x, lean, new) - shift)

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

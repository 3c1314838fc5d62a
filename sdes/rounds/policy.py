"""Bridges that follow a twist, as a network corrects it."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array

from sdes.bridges.sample import Proposal, Score
from sdes.compiling import light_jit
from sdes.problem import Problem
from sdes.rounds.network import Corrector, Cue
from sdes.rounds.scene import Scene, sites
from sdes.score.method import Method, Params
from sdes.twist.steps import Lean

Network = Callable[[Cue], tuple[Array, Array]]
FINER = 4  # The score is read on a grid this many times finer than the job's.


class Policy:
    """The twisted step with w = shift + exp(log scale) z, on one time grid."""

    def __init__(self, problem: Problem, scene: Scene, network: Network, times: Array) -> None:
        self.problem, self.scene, self.network = problem, scene, network
        self.twist = scene.twist(problem, times)

    def proposal(self) -> Proposal:
        return Proposal(self.twist.times, self.move, self.score)

    def move(self, k: Array, x: Array, y: Array, z: Array) -> tuple[Array, Array]:
        lean = self.twist.lean(k, x)
        shift, log_scale = (self.scene.trust * a for a in self.network(self.cue(k, x, lean)))
        new, gain = self.twist.step(k, x, lean, shift + jnp.exp(log_scale) * z)
        return new, gain + jnp.sum(z**2 / 2 + log_scale)

    def score(self, k: Array, x: Array, y: Array) -> Array:
        return self.twist.score(k, x, self.move(k, x, y, jnp.zeros(len(self.scene.axes)))[0])

    def normals(self, k: Array, x: Array, new: Array) -> Array:
        """The z that would take the k-th step from x to `new`."""
        lean = self.twist.lean(k, x)
        shift, log_scale = (self.scene.trust * a for a in self.network(self.cue(k, x, lean)))
        return (self.twist.shake(k, x, lean, new) - shift) * jnp.exp(-log_scale)

    def cue(self, k: Array, x: Array, lean: Lean) -> Cue:
        problem, scene, times = self.problem, self.scene, self.twist.times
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


class Refined(Method[Scene]):
    """The result of rounds, as a method."""

    def __init__(self, problem: Problem, width: int, depth: int) -> None:
        super().__init__(problem)
        self._build = partial(Corrector, problem.sde.dim, problem.noises, width, depth)
        shape = sites(problem), sites(problem)
        empty = nnx.eval_shape(lambda: self._build(jnp.zeros(shape), nnx.Rngs(0)))
        self._graph = nnx.graphdef(empty)

    def init(self, scene: Scene, key: Array) -> Params:
        def build(links: Array, key: Array) -> Params:
            return nnx.to_pure_dict(nnx.state(self._build(links, nnx.Rngs(key))))

        return light_jit(build)(scene.links, key)

    def network(self, params: Params) -> Network:
        return nnx.merge(self._graph, params)

    def policy(self, params: Params, frame: Scene, times: Array) -> Policy:
        return Policy(self.problem, frame, self.network(params), times)

    def proposal(self, params: Params, frame: Scene, times: Array) -> Proposal:
        return self.policy(params, frame, times).proposal()

    def score(self, params: Params, frame: Scene, t: Array, x: Array, y: Array) -> Array:
        return self.scores(params, frame)(t, x, y)

    def scores(self, params: Params, frame: Scene) -> Score:
        """Between grid times it is interpolated, with its pole at a point end taken out."""
        horizon, steps = self.problem.horizon, FINER * self.problem.steps
        policy = self.policy(params, frame, jnp.linspace(0, horizon, steps + 1))

        def score(t: Array, x: Array, y: Array) -> Array:
            left = (horizon - t) / horizon * steps
            nodes = jnp.clip(jnp.floor(left) + jnp.arange(2), 1, steps)
            shares = jnp.stack([1 - left % 1, left % 1])
            shares *= nodes / left if self.problem.end.is_point else 1
            return shares @ jax.vmap(policy.score, (0, None, None))(steps - nodes.astype(int), x, y)

        return score

    def baselines(self, frame: Scene) -> dict[str, Scene]:
        return {"start": frame.replace(trust=0 * frame.trust)}

"""The result of rounds, as a method: a twist, and the network that corrects it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array

from sdes.bridges.sample import Proposal, Score
from sdes.compiling import once_jit
from sdes.ends import Vector
from sdes.problem import Problem
from sdes.rounds import forms
from sdes.rounds.course import Seen
from sdes.rounds.lessons import Lesson
from sdes.rounds.network import VIEWS, Corrector, Cue
from sdes.rounds.policy import Network, Policy
from sdes.rounds.scene import Scene, sites, survey
from sdes.score.method import Method, Params
from sdes.twist import routes

FINER = 4  # The score is read on a grid this many times finer than the job's.
SLACK = 3.0  # A route is taught if its merit is within this, and an SD, of the best one's.


class Scouted(NamedTuple):
    scene: Scene
    routes: list[routes.Route]  # All that were found, the best first.
    taught: int  # How many of them the network is first shown.


class Refined(Method[Scene]):
    frame_type, policy_type = Scene, Policy

    def __init__(self, problem: Problem, width: int, depth: int) -> None:
        super().__init__(problem)
        self._build = partial(Corrector, problem.sde.dim, problem.noises, width, depth)
        shape = sites(problem), sites(problem)
        empty = nnx.eval_shape(lambda: self._build(jnp.zeros(shape), nnx.Rngs(0)))
        self._graph = nnx.graphdef(empty)

    def scout(self, key: Array, paths: int) -> Scouted | None:
        """The twist to correct, unless every trial bridge is lost."""
        if not (found := routes.search(self.problem, key, paths)):
            return None
        kept = [np.isfinite(route.trial.log_weights) for route in found]
        spread = Seen.of(found[0].trial.log_weights).spread
        taught = sum(route.merit > found[0].merit - SLACK - spread for route in found)
        seen = np.concatenate(
            [r.trial.paths[k] for r, k in zip(found[:taught], kept, strict=False)]
        )
        return Scouted(survey(self.problem, found[0].linear, seen), found, taught)

    def init(self, scene: Scene, key: Array) -> Params:
        def build(links: Array, key: Array) -> Params:
            return nnx.to_pure_dict(nnx.state(self._build(links, nnx.Rngs(key))))

        return once_jit(build)(scene.links, key)

    def blank(self) -> Lesson:
        """One point of a lesson, which gives the shapes of all."""
        one, step = jnp.zeros(()), jnp.zeros(self.problem.noises)
        cue = Cue(one, one, one, jnp.zeros((VIEWS, self.problem.sde.dim)))
        return Lesson(cue, step, jnp.tile(step, forms.count(sites(self.problem))))

    def network(self, params: Params) -> Network:
        return nnx.merge(self._graph, params)

    def policy(self, params: Params, frame: Scene, times: Array) -> Policy:
        return self.policy_type(self.problem, frame, self.network(params), times)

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

    def offsets(self, frame: Scene, t: Vector, x: Vector) -> Vector:
        rows = np.rint(t / self.problem.dt).astype(int)
        mean, read, sd = map(np.asarray, (frame.mean, frame.read, frame.sd))
        return np.max(np.abs((x - mean[rows]) @ read.T) / sd[rows], axis=-1)

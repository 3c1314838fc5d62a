"""Rounds for a flow of shapes. Nothing that they learn depends on the number of landmarks."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array

from sdes.bridges.sample import Proposal, Score
from sdes.compiling import light_jit, on_cpu, once_jit
from sdes.ends import Vector
from sdes.flow import Gridless, ShapeSDE, definite
from sdes.problem import Problem
from sdes.rounds.lessons import Lesson
from sdes.rounds.policy import Policy
from sdes.rounds.refined import Refined, Scouted
from sdes.score import pairs
from sdes.score.frame import Frame
from sdes.score.method import Method, Params
from sdes.score.mlp import MLP
from sdes.triangular import cholesky
from sdes.twist.flow import FlowTwist, Lean, end_of, likeliest
from sdes.twist.geodesic import Way

VECTORS = 5  # That the network is shown of each pair of neighbours.
GENTLE = 0.04  # The unit of its answers. The twist leaves little to correct in any one coordinate.
# The most numbers in the n × n matrices of the paths that step at once: a CPU's cache holds few.
AT_ONCE, AT_ONCE_ON_GPU = 2**14, 2**24


class FlowScene(Frame):
    path: Array  # (L + 1, d): the bridge that meets no noise
    bend: Array  # With the next, its way on from each time.
    force: Array
    trust: Array  # 1, or 0 for the twist alone.

    def twist(self, problem: Problem, times: Array) -> FlowTwist:
        return FlowTwist(problem, Way(self.bend, self.force), times)


class FlowCue(NamedTuple):
    remaining: Array  # The share of the horizon that is left.
    share: Array  # The step's share of the horizon.
    points: Array  # (n, D)
    momentum: Array  # (n, D): the twist's


class Neighbours:
    """A perceptron over each landmark's nearest neighbours, which sees only lengths and angles.

    It adds a momentum to each landmark, and scales each coordinate's noise.
    """

    def __init__(self, problem: Problem, perceptron: MLP) -> None:
        assert isinstance(problem.sde, ShapeSDE)
        self._perceptron, self._kernel, base = perceptron, problem.sde.kernel, problem.sde.base
        end, sd = end_of(problem)
        ends = np.stack([problem.start, end]).reshape(2, *base.shape) + base
        self._end, self._near = ends[1], pairs.neighbours(ends)
        self._unit = self._kernel.amplitude * problem.horizon**0.5
        self._lag = (sd / self._unit) ** 2  # The end's error, as a share of the horizon's noise.

    def __call__(self, cue: FlowCue) -> tuple[Array, Array]:
        """The shift and the log scale of the step's noise."""
        momentum, stretch = self.answer(cue)
        step = definite(Gridless(self._kernel, cue.points).matrix())
        shift = (momentum.T @ cholesky(step)).T * self._unit / self._kernel.amplitude
        scale = stretch * cue.share / (cue.remaining + self._lag)
        return shift.ravel() * jnp.sqrt(cue.share), jnp.tanh(scale.ravel())

    def answer(self, cue: FlowCue) -> tuple[Array, Array]:
        near, spread = self._near, self._unit * jnp.sqrt(cue.remaining + self._lag)
        places = [v / (2 * self._kernel.width) for v in (cue.points, self._end)]
        pull = cue.momentum * spread / 2
        vectors = [v[:, None] - v[near] for v in (*places, (self._end - cue.points) / spread, pull)]
        vectors.append(pull[:, None] + pull[near])
        closeness = [jnp.exp(-jnp.minimum(_dot(v, v), 30)) for v in vectors[:2]]
        vectors = [v / jnp.sqrt(1 + _dot(v, v) / 9)[..., None] for v in vectors]
        dots = [_dot(a, b) for i, a in enumerate(vectors) for b in vectors[i:]]
        gains = self._perceptron(cue.remaining, jnp.stack([*dots, *closeness], axis=-1))
        gains *= GENTLE * jnp.sqrt(closeness[0] + closeness[1])[..., None]
        pushes = sum(gains[..., i, None] * v for i, v in enumerate(vectors))
        stretches = sum(gains[..., VECTORS + i, None] * v for i, v in enumerate(vectors))
        stretches = stretches * vectors[0] + gains[..., -1:]
        return jnp.sum(pushes, axis=1) / spread, jnp.sum(stretches, axis=1)


class FlowPolicy(Policy):
    twist: Any
    network: Any  # `Neighbours`, which takes a `FlowCue`.

    def proposal(self) -> Proposal:
        together = (AT_ONCE if on_cpu() else AT_ONCE_ON_GPU) // len(self.twist.end) ** 2
        return super().proposal()._replace(level=self.level, together=max(together, 1))

    def correction(self, k: Array, x: Array, lean: Any) -> tuple[Array, Array]:
        corrected = partial(super().correction, k, x, lean)
        return jax.lax.cond(self.scene.trust > 0, corrected, lambda: (0 * x, 0 * x))

    def level(self, k: Array, x: Array, y: Array) -> Array:
        return self.twist.look(k, x)[1].level

    def score(self, k: Array, x: Array, y: Array) -> Array:
        cue = self.cue(k, x)
        return (cue.momentum + self.scene.trust * self.network.answer(cue)[0]).ravel()

    def cue(self, k: Array, x: Array, lean: Any = None) -> Any:
        known: Lean = lean or self.twist.lean(k, x)
        now, then = (self.twist.times[i] / self.problem.horizon for i in (k, k + 1))
        return FlowCue(1 - now, then - now, self.twist.sde.points(x), known.aim.momentum)


class FlowRefined(Refined):
    frame_type: Any = FlowScene
    policy_type = FlowPolicy

    def __init__(self, problem: Problem, width: int, depth: int) -> None:
        Method.__init__(self, problem)
        features = VECTORS * (VECTORS + 1) // 2 + 2
        self._perceptron = partial(MLP, features, 2 * VECTORS + 1, width, depth)
        self._graph = nnx.graphdef(nnx.eval_shape(lambda: self._perceptron(nnx.Rngs(0))))

    def scout(self, key: Array, paths: int) -> Scouted:
        """There is one route, the likeliest that can be reached from the straight line."""
        return Scouted(self._scene(1), [], 1)

    def adapt(self, frame: Any) -> Any:
        return self._scene(frame.trust)

    def init(self, scene: Any, key: Array) -> Params:
        return once_jit(lambda k: nnx.to_pure_dict(nnx.state(self._perceptron(nnx.Rngs(k)))))(key)

    def blank(self) -> Lesson:
        assert isinstance(self.problem.sde, ShapeSDE)
        one, points = jnp.zeros(()), jnp.zeros(self.problem.sde.base.shape)
        cue: Any = FlowCue(one, one, points, points)
        return Lesson(cue, points.ravel(), points.ravel())

    def network(self, params: Params) -> Any:
        return Neighbours(self.problem, nnx.merge(self._graph, params))

    def scores(self, params: Params, frame: Any) -> Score:
        """Many points are taken in turn, since each needs dozens of n × n matrices."""
        return jax.custom_batching.sequential_vmap(super().scores(params, frame))

    def offsets(self, frame: Any, t: Vector, x: Vector) -> Vector:
        """In the widest SD that a bridge has."""
        assert isinstance(self.problem.sde, ShapeSDE)
        route = np.asarray(frame.path)[np.rint(t / self.problem.dt).astype(int)]
        unit = self.problem.sde.kernel.amplitude * self.problem.horizon**0.5
        return np.max(np.abs(x - route), axis=-1) / unit

    def _scene(self, trust: Any) -> Any:
        path, way = jax.device_get(light_jit(partial(likeliest, self.problem))())
        return FlowScene(path=path, **way._asdict(), trust=path.dtype.type(trust))


def _dot(a: Array, b: Array) -> Array:
    return jnp.asarray(sum(a[..., axis] * b[..., axis] for axis in range(a.shape[-1])))

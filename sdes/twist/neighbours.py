"""The network that corrects a flow's twist. Nothing in it depends on the number of landmarks."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.adjoint import pairs
from sdes.adjoint.mlp import MLP
from sdes.model.flow import Gridless, ShapeSDE, definite
from sdes.model.problem import Problem
from sdes.numerics.pytree import Frame, Pytree
from sdes.numerics.triangular import cholesky
from sdes.twist import forms
from sdes.twist.flow import GeodesicTwist, StepTerms, error_of
from sdes.twist.learned import Learned

VECTORS = 5  # That the network is shown of each pair of neighbours.
INPUTS, OUTPUTS = VECTORS * (VECTORS + 1) // 2 + 2, 2 * VECTORS + 1
GENTLE = 0.04  # The unit of its answers. The twist leaves little to correct in any one coordinate.


class FlowFeatures(NamedTuple):
    remaining: Array  # The share of the horizon that is left.
    share: Array  # The step's share of the horizon.
    points: Array  # (n, D)
    momentum: Array  # (n, D): the twist's


class FlowTables(Frame):
    path: Array  # (L + 1, d): the bridge that meets no noise
    detour: Array  # With the next, its way on from each time.
    force: Array
    trust: Array  # 1, or 0 for the twist alone.

    def form(self) -> forms.Plain:
        return forms.Plain()

    def features(self, base: GeodesicTwist, k: Array, x: Array, terms: StepTerms) -> FlowFeatures:
        now, then = (base.interval.times[i] / base.interval.length for i in (k, k + 1))
        return FlowFeatures(1 - now, then - now, base.sde.points(x), terms.aim.momentum)

    def score(self, twist: Learned, k: Array, x: Array) -> Array:
        assert isinstance(twist.network, Neighbours)
        features = twist.features(k, x)
        return (features.momentum + self.trust * twist.network.answer(features)[0]).ravel()


class Neighbours(Pytree):
    """A perceptron over each landmark's nearest neighbours, which sees only lengths and angles.

    It adds a momentum to each landmark, and scales each coordinate's noise.
    """

    _static = ("_kernel", "_near")

    def __init__(self, problem: Problem, perceptron: MLP) -> None:
        assert isinstance(problem.sde, ShapeSDE)
        base, sd = problem.sde.base, error_of(problem)
        ends = np.stack([problem.start, problem.point]).reshape(2, *base.shape) + base
        self._perceptron = perceptron
        self._kernel = problem.sde.kernel
        self._end = ends[1]
        self._near = pairs.neighbours(ends)
        self._unit = self._kernel.amplitude * problem.horizon**0.5
        self._lag = (sd / self._unit) ** 2  # The end's error, as a share of the horizon's noise.

    def __call__(self, features: FlowFeatures) -> tuple[Array, Array]:
        """The shift and the log scale of the step's noise."""
        momentum, stretch = self.answer(features)
        step = definite(Gridless(self._kernel, features.points).matrix())
        shift = (momentum.T @ cholesky(step)).T * self._unit / self._kernel.amplitude
        scale = stretch * features.share / (features.remaining + self._lag)
        return shift.ravel() * jnp.sqrt(features.share), jnp.tanh(scale.ravel())

    def answer(self, features: FlowFeatures) -> tuple[Array, Array]:
        near, spread = self._near, self._unit * jnp.sqrt(features.remaining + self._lag)
        places = [v / (2 * self._kernel.width) for v in (features.points, self._end)]
        pull = features.momentum * spread / 2
        vectors = [
            v[:, None] - v[near] for v in (*places, (self._end - features.points) / spread, pull)
        ]
        vectors.append(pull[:, None] + pull[near])
        closeness = [jnp.exp(-jnp.minimum(_dot(v, v), 30)) for v in vectors[:2]]
        vectors = [v / jnp.sqrt(1 + _dot(v, v) / 9)[..., None] for v in vectors]
        dots = [_dot(a, b) for i, a in enumerate(vectors) for b in vectors[i:]]
        gains = self._perceptron(features.remaining, jnp.stack([*dots, *closeness], axis=-1))
        gains *= GENTLE * jnp.sqrt(closeness[0] + closeness[1])[..., None]
        pushes = sum(gains[..., i, None] * v for i, v in enumerate(vectors))
        stretches = sum(gains[..., VECTORS + i, None] * v for i, v in enumerate(vectors))
        stretches = stretches * vectors[0] + gains[..., -1:]
        return jnp.sum(pushes, axis=1) / spread, jnp.sum(stretches, axis=1)


def _dot(a: Array, b: Array) -> Array:
    return jnp.asarray(sum(a[..., axis] * b[..., axis] for axis in range(a.shape[-1])))

"""The published algorithm and network as they stand (Baker, Schauer and Sommer, 2025)."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jax import Array

from sdes.adjoint.method import Batch, Params, Trained, Trusted
from sdes.model.problem import Problem

EMBEDDING, ENCODING = 32, 16


class Perceptron(nnx.Module):
    def __init__(self, sizes: Sequence[int], rngs: nnx.Rngs) -> None:
        self.layers = nnx.List([nnx.Linear(a, b, rngs=rngs) for a, b in pairwise(sizes)])

    def __call__(self, x: Array) -> Array:
        for layer in self.layers[:-1]:
            x = nnx.leaky_relu(layer(x))
        return self.layers[-1](x)


class PaperNetwork(nnx.Module):
    """The state and a sinusoidal embedding of the time, each encoded in 16 units, then decoded."""

    def __init__(self, inputs: int, outputs: int, width: int, depth: int, rngs: nnx.Rngs) -> None:
        self.state = Perceptron([inputs, ENCODING, ENCODING], rngs)
        self.time = Perceptron([EMBEDDING, ENCODING, ENCODING], rngs)
        self.decoder = Perceptron([2 * ENCODING, *[width] * depth, outputs], rngs)

    def __call__(self, t: Array, x: Array) -> Array:
        phases = 100 * t * 128.0 ** -jnp.linspace(0, 1, EMBEDDING // 2, endpoint=False)
        embedded = jnp.concatenate([jnp.sin(phases), jnp.cos(phases)])
        return self.decoder(jnp.concatenate([self.state(x), self.time(embedded)]))


class Regression(Trained[Trusted]):
    """Regression on g = Σ⁻¹(x′ − x − f dt)/dt along unweighted Euler paths, in the norm of Σ."""

    averages, frame_type = False, Trusted

    def optimiser(self, rate: float, steps: int) -> optax.GradientTransformation:
        return optax.adam(rate)

    def loss(self, params: Params, frame: Trusted, batch: Batch, key: Array) -> Array:
        sde, dt = self.problem.sde, self.problem.dt

        def error(t: Array, x: Array, y: Array, later: Array) -> Array:
            noise = sde.noise(t, x)
            target = noise.root().precision((later - x) / dt - sde.ito_drift(t, x))
            miss = self.score(params, frame, t, x, y) - target
            return jnp.sum(miss * noise.covariance(miss))

        errors = jax.vmap(error)(batch.t, batch.x, batch.y, batch.later)
        return jnp.sum(batch.weight * errors) * self.problem.horizon


class Paper(Regression):
    def __init__(self, problem: Problem, width: int, depth: int) -> None:
        dim = problem.sde.dim
        inputs = dim * (2 if problem.end.is_input else 1)
        super().__init__(problem, partial(PaperNetwork, inputs, dim, width, depth))

    def score(self, params: Params, frame: Trusted, t: Array, x: Array, y: Array) -> Array:
        return self.network(params)(t, jnp.concatenate([x, y]) if self.problem.end.is_input else x)

"""The likelihood of a linear model with Gaussian noise: the backward filter alone.

There are no particles, and no steps unless the model changes in time.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.infer.program import Point, Program, Replicate, Resolution, Term
from sdes.model.graph import Graph, descend
from sdes.model.message import Message
from sdes.model.model import Model
from sdes.model.observations import pseudo_inverse
from sdes.numerics.arrays import Vector, take
from sdes.numerics.compiling import light_jit, once_jit
from sdes.twist import smoother
from sdes.twist.algebra import NEGLIGIBLE
from sdes.twist.backward import Filtered, backward
from sdes.twist.smoother import Forecast, Moments
from sdes.twist.transition import exact_auxiliary

FEW = 2**12  # Nodes × dimensions³, below which compiling well takes longer than it saves.
FORWARD = 16  # Parameters, up to which forward derivatives are quicker to compile and to run.


class Solved(NamedTuple):
    mean: Any  # (nodes, kept, d, 1), as is the next
    variance: Any
    steps: Any  # Those of `_given_data`.
    forecast: Forecast
    root_precision: Any


class ExactLikelihood(Program):
    def __init__(self, build: Callable[[Any], Model], graph: Graph, term: Term = None) -> None:
        super().__init__(build, graph, term)
        jit = once_jit if len(graph) * graph.values.shape[1] ** 3 < FEW else light_jit
        self._data: tuple[Graph, Array] = jax.device_put((graph, nearest_values(graph)))
        self._evaluate = jit(self._evaluated, static_argnums=(0, 1))
        self._smooth = jit(self._smoothed, static_argnums=0)

    def _function(self, resolution: Resolution, limit: float, x: Any, key: Array) -> Array:
        return log_likelihood(self.build(x), *self._data, resolution.steps, 1, True)

    def _point(
        self, resolution: Resolution, limit: float, x: Vector, keys: Array, gradient: bool
    ) -> Point:
        found = np.array(self._evaluate(resolution.steps, gradient, self._data, x, 1))
        return Point(found[0] if np.isfinite(found[0]) else -np.inf, found[1:], True)

    def _replicates(
        self, resolution: Resolution, x: Vector, keys: Iterable[Array], draws: int
    ) -> list[Replicate]:
        """The grids differ only for a model that changes in time."""
        [key], nodes, strides = keys, len(self.graph), (1, 2)[: resolution.steps]
        values = [self._evaluate(resolution.steps, True, self._data, x, s)[:1] for s in strides]
        found = jax.device_get([self._smooth(resolution, self._data, x, s) for s in strides])
        sums, means = np.array([values[0], values[-1]]), np.stack([found[0].mean, found[-1].mean])
        shares, paths = (
            (np.full(nodes, 1.0 * draws), np.ones(nodes)),
            _draws(self.graph, found[0], key, draws),
        )
        return [Replicate(sums, means, found[0].variance, *shares, paths)]

    def forecast(self, resolution: Resolution, x: Vector) -> tuple[Forecast, Vector]:
        return self._solved(resolution, x)[3:]

    def means(self, resolution: Resolution, x: Vector) -> Vector:
        return self._solved(resolution, x).mean

    def filtered(self, resolution: Resolution, x: Vector) -> Filtered:
        given = max(resolution.steps, resolution.kept), resolution.kept
        return once_jit(lambda a, b: filtered(self.build(x), a, b, *given))(*self._data)

    def _solved(self, resolution: Resolution, x: Vector) -> Solved:
        return jax.device_get(self._smooth(resolution, self._data, x, 1))

    def _evaluated(
        self, steps: int, gradient: bool, data: tuple[Graph, Array], x: Array, stride: Array
    ) -> Array:
        """The log-likelihood, and then its gradient."""

        def value(x: Array) -> Array:
            return log_likelihood(self.build(x), *data, steps, stride, len(x) > FORWARD)

        if not (gradient and len(x)):
            return jnp.append(value(x), x * np.nan)
        if len(x) > FORWARD:
            return jnp.append(*jax.value_and_grad(value)(x))
        along = jax.vmap(lambda v: jax.jvp(value, (x,), (v,)), out_axes=(None, 0))
        return jnp.append(*along(np.eye(len(x))))

    def _smoothed(
        self, resolution: Resolution, data: tuple[Graph, Array], x: Array, stride: Array
    ) -> Solved:
        model, graph, kept = self.build(x), data[0], resolution.kept
        found = filtered(model, *data, max(resolution.steps, 2 * kept), kept, stride)
        mean, covariance = take(smoother.smooth(model, graph, found), np.s_[:, 1:])
        variance = jnp.diagonal(covariance, axis1=2, axis2=3)[..., None]
        steps, ahead = jax.vmap(_given_data)(found), _forecast(model, graph, found)
        return Solved(mean, variance, steps, ahead, found.earlier.precision[0])


def nearest_values(graph: Graph) -> Vector:
    """For each node and column, the value that is seen soonest, at the node or beyond it.

    Messages are held about these, so that they keep their precision on the shortest branches.
    """
    values, waits = graph.values.copy(), np.where(graph.seen, 0, np.inf)
    lengths = graph.end - graph.begin
    for row in np.flatnonzero(graph.informed & ~graph.seen[graph.parent].all(axis=1))[::-1]:
        parent = graph.parent[row]
        sooner = (wait := waits[row] + lengths[row]) < waits[parent]
        waits[parent, sooner], values[parent, sooner] = wait[sooner], values[row, sooner]
    return values


def filtered(
    model: Model,
    graph: Graph,
    nearest: Array,
    steps: int,
    kept: int,
    stride: Any = 1,
    reverse: bool = False,
) -> Filtered:
    """The backward filter over `kept` exact transitions in each interval."""
    observation, start = model.observation, jax.lax.stop_gradient(model.start)
    gaps = nearest - observation.matrix @ start
    centres = start + pseudo_inverse(observation.matrix) @ gaps
    centres = jax.vmap(lambda node, x: observation.pin(node.row, x)[1])(graph, centres)
    auxiliary = exact_auxiliary(model.sde, graph.times(steps, stride), centres, kept, reverse)
    times = graph.times(kept, 1)
    variances = jnp.sum((observation.matrix @ auxiliary.factor[:, -1]) ** 2, axis=2)
    jitter = NEGLIGIBLE * graph.last_steps(times)[:, None] * variances
    return backward(model, graph, times, auxiliary, jitter=jitter)


def log_likelihood(
    model: Model, graph: Graph, nearest: Array, steps: int, stride: Any = 1, reverse: bool = False
) -> Array:
    """log ĥ at the root, and the constants that the messages left out on their way to it.

    An interval's constant is log ∫ p(x | origin) g(y | x) ĥ(x) dx. Its end's message is g ĥ but
    for a factor, which is read off at the centre.
    """
    found = filtered(model, graph, nearest, steps, 1, stride, reverse)

    def constant(node: Graph, row: Filtered) -> Array:
        flow, shift, factor = take(row.auxiliary.steps(row.times), 0)
        centre, message = row.auxiliary.path[0], take(row.messages, 0)
        reached = message.condition(flow @ (row.origin - centre) + shift, factor, 0 * shift)[1]
        return reached + row.end(model, node).weigh(centre)[1] - message.log(0 * centre)

    root = take(found.earlier, 0)
    if model.free_start:
        at_root = jnp.sum(root.message().value ** 2) / 2
    else:
        at_root = root.log(model.start - found.origin[0])
    return at_root + jnp.sum(jax.vmap(constant)(graph, found))


def _given_data(row: Filtered) -> tuple[Array, Array]:
    """Φ and F of each step u′ = Φu + Fz of the deviation from the mean, given all the data."""

    def step(flow: Array, shift: Array, factor: Array, message: Message) -> tuple[Array, Array]:
        twisted = message.twist(factor)
        return flow - factor @ twisted.jacobian @ flow, factor @ twisted.spread

    return jax.vmap(step)(*row.auxiliary.steps(row.times), row.messages)


def _draws(graph: Graph, solved: Solved, key: Array, n: int) -> Vector:
    """Independent paths: (n, nodes, kept, d, 1). A value that is seen exactly has no spread."""
    flows, factors = solved.steps
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    moves = factors @ random.standard_normal((*factors.shape[:3], n))
    free, moves[0] = solved.variance > 0, 0
    for row in range(1, len(graph)):
        before = moves[graph.parent[row], -1]
        for k, flow in enumerate(flows[row]):
            before = moves[row, k] = (moves[row, k] + flow @ before) * free[row, k]
    return np.moveaxis(moves + solved.mean, 3, 0)[..., None]


def _forecast(model: Model, graph: Graph, found: Filtered) -> Forecast:
    """The Kalman filter, from the root to each node."""

    def step(now: Moments, inputs: tuple[Array, Array, Array]) -> tuple[Moments, None]:
        flow, shift, factor = inputs
        return Moments(flow @ now.mean + shift, now.moved(flow, factor)), None

    def visit(first: Moments, node: Graph, row: Filtered) -> tuple[Moments, Forecast]:
        centre = row.auxiliary.path[0]
        first = first._replace(mean=first.mean - centre)
        prior = jax.lax.scan(step, first, row.auxiliary.steps(row.times))[0]
        prior = prior._replace(mean=prior.mean + centre)
        return smoother.updated(model, graph, node, row.jitter, prior)

    root = Moments(smoother.root_of(model, found), jnp.zeros((len(model.start),) * 2))
    return descend(graph, visit, root, found)

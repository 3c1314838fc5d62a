"""Rounds between nodes: one network learns to correct the twist of every interval.

A round draws bridges over a few intervals, those with uneven weights most often, and the network
takes the same lessons from them as from a single bridge.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array

from sdes.compiling import light_jit
from sdes.ends import Vector
from sdes.nodes.backward import Twist
from sdes.nodes.effort import Syllabus
from sdes.nodes.graph import Nodes
from sdes.nodes.model import Model
from sdes.nodes.step import Guide, Step, advance, arrive
from sdes.rounds import forms, lessons
from sdes.rounds.network import VIEWS, Corrector
from sdes.rounds.policy import Network

TOGETHER = 32  # Bridges from one start, whose weights are compared.
POINTS = 2  # In a batch, from each bridge.


def network(params: Any) -> Network:
    inputs, width = params["first"]["kernel"].shape
    noises, depth = len(params["last"]["bias"]) // 4, len(params["mixes"])
    return nnx.merge(_graph(inputs // VIEWS, noises, width, depth), params)


def _corrector(dim: int, noises: int, width: int, depth: int, key: Array | int = 0) -> Corrector:
    return Corrector(dim, noises, width, depth, jnp.zeros((1, 1)), nnx.Rngs(key))


@cache
def _graph(*sizes: int) -> Any:
    return nnx.graphdef(nnx.eval_shape(lambda: _corrector(*sizes)))


def untrained(course: Syllabus, model: Model, nodes: Nodes, draws: Array, key: Array) -> Guide:
    """A guide that changes nothing, with the units of `draws` (draws, nodes, kept, d, 1)."""
    states = draws.reshape(-1, draws.shape[3])
    times = jnp.broadcast_to(nodes.end[None, :, None], draws.shape[:3]).ravel()
    some = np.linspace(0, len(states) - 1, min(len(states), 2000)).astype(int)
    drifts, slopes = (
        jnp.nan_to_num(jax.vmap(f)(times[some], states[some]), posinf=0, neginf=0)
        for f in (model.sde.ito_drift, jax.jacfwd(model.sde.ito_drift, 1))
    )
    scale = jnp.where((sd := states.std(axis=0)) > 0, sd, 1)
    horizon = jnp.mean(nodes.end - nodes.begin, where=nodes.end > nodes.begin)
    bend = jnp.sqrt(jnp.var(slopes * (scale[None] / scale[:, None])[None], axis=0).sum() / len(sd))
    pace = jnp.maximum(jnp.sqrt(jnp.mean(drifts**2, axis=0)), scale / horizon)
    dim, noises = model.factor(times[0], model.start).shape
    state = nnx.state(_corrector(max(dim, noises), noises, course.width, course.depth, key))
    params = jax.tree.map(lambda a: a.astype(jnp.float32), nnx.to_pure_dict(state))
    return Guide(params, states.mean(axis=0), scale, pace, horizon, jnp.maximum(bend * horizon, 2))


class Tutor:
    def __init__(self, build: Callable[[Array], Model], nodes: Nodes, course: Syllabus) -> None:
        self.nodes, self.course = nodes, course
        self._untrained = light_jit(lambda x, *rest: untrained(course, build(x), *rest))
        self._lesson = light_jit(lambda x, *rest: _lesson(course, build(x), *rest), short_sums=True)
        self._study = light_jit(partial(lessons.study, _loss))

    def first(self, parameters: Vector, draws: Vector, key: Array) -> tuple[Guide, list[Any]]:
        """A guide, and the leaves of its optimiser's state."""
        guide = jax.device_get(self._untrained(parameters, self.nodes, draws, key))
        return guide, lessons.fresh(guide.params)

    def round(
        self, rate: float, guide: Guide, optimiser: list[Any], parameters: Vector, *scene: Any
    ) -> tuple[Guide, list[Any]]:
        """`rate` is a share of the course's."""
        rate *= self.course.learning_rate
        lesson = self._lesson(parameters, self.nodes, guide, *scene)
        params, optimiser = self._study(guide.params, optimiser, lesson, np.float32(rate))
        return guide._replace(params=params), optimiser


def _lesson(
    course: Syllabus,
    model: Model,
    nodes: Nodes,
    guide: Guide,
    twist: Twist,
    stride: Array,
    states: Array,
    need: Array,
    key: Array,
) -> lessons.Lesson:
    """Batches to study. Bridges start from `states` (draws, nodes, d, 1)."""
    count, (row_key, order_key, key) = -(-course.paths // TOGETHER), jax.random.split(key, 3)
    length, noises = twist.times.shape[1] - 1, twist.linear.factor.shape[-1]
    taken = jnp.arange(length) // stride * stride + stride - 1  # The steps that take any time.

    def one(index: Array, key: Array) -> lessons.Lesson:
        node, row = jax.tree.map(lambda a: a[index], (nodes, twist))
        start_key, noise_key, key = jax.random.split(key, 3)
        start = states[jax.random.randint(start_key, (), 0, len(states)), node.parent]
        normals = jax.random.normal(noise_key, (length, TOGETHER, noises), jnp.float32)

        def move(xs: Array, inputs: tuple[Step, Array]) -> tuple[Array, Any]:
            step, zs = inputs
            real = step._replace(dt=jnp.where(step.dt > 0, step.dt, guide.horizon / length))
            new, gain, cue = jax.vmap(partial(advance, model, guide, real))(xs, zs[..., None])
            return jnp.where(step.dt > 0, new, xs), (jnp.where(step.dt > 0, gain, 0), cue)

        def total(normals: Array) -> tuple[Array, Any]:
            xs = jnp.broadcast_to(start, (TOGETHER, *start.shape))
            xs, (gains, cues) = jax.lax.scan(move, xs, (Step.along(node, row), normals))
            log_weights = gains.sum(axis=0) + jax.vmap(partial(arrive, model, node, row))(xs)[1]
            return jnp.sum(log_weights), (log_weights, cues)

        slopes, (log_weights, cues) = jax.grad(total, has_aux=True)(normals.astype(float))

        def cue(k: Array, path: Array) -> Any:
            return jax.tree.map(lambda a: a[taken[k], path], cues)

        drawn = normals[taken], slopes[taken], log_weights
        points = course.steps * POINTS * TOGETHER
        return lessons.teach(guide.network(), forms.Plain(), cue, key, *drawn, points)

    def batches(a: Array) -> Array:
        a = jnp.nan_to_num(a.astype(jnp.float32), posinf=0, neginf=0)
        return a.reshape(-1, *a.shape[2:])[order].reshape(course.steps, -1, *a.shape[2:])

    rows = jax.random.choice(row_key, len(need), (count,), p=need)
    order = jax.random.permutation(order_key, count * course.steps * POINTS * TOGETHER)
    return jax.tree.map(batches, jax.vmap(one)(rows, jax.random.split(key, count)))


def _loss(params: Any, batch: lessons.Lesson) -> Array:
    return jnp.mean(lessons.losses(network(params), batch))

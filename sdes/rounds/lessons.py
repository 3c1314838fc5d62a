"""What a round's bridges teach: better steps, at points where they went."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from sdes import weights
from sdes.bridges.sample import Proposal, walk
from sdes.rounds.forms import Plain
from sdes.rounds.network import Cue
from sdes.rounds.policy import Network, Policy

STRIDE = 0.5  # The share of a full Newton step that the targets take.
CLIP = 3.0  # No path's slope counts for more than this many times the median one.
EVEN = 0.5  # The effective share of paths that their tempered weights leave.
ADAM = optax.scale_by_adam(b2=0.99)


class Lesson(NamedTuple):
    """Points, each with the step that the network should take there."""

    cue: Cue
    shift: Array  # (points, m)
    form: Array  # (points, terms × m), which begins with the log scales


def losses(network: Network, lesson: Lesson) -> Array:
    """At each point, the divergence of the network's step from the lesson's, for a whole path."""
    shift, form = jax.vmap(network)(lesson.cue)
    misses = jnp.hstack([(shift - lesson.shift) ** 2 / 2, (form - lesson.form) ** 2])
    return jnp.sum(misses, axis=1) / lesson.cue.share


def fresh(params: Any) -> list[Any]:
    """The leaves of the optimiser's state before any lesson."""
    return [np.zeros(a.shape, a.dtype) for a in jax.tree.leaves(jax.eval_shape(ADAM.init, params))]


def study(
    loss: Callable[[Any, Any], Array], params: Any, optimiser: list[Any], batches: Any, rate: Array
) -> tuple[Any, list[Any]]:
    """The parameters and the optimiser's leaves, after a step on each batch."""

    def step(state: tuple[Any, Any], batch: Any) -> tuple[Any, None]:
        slope = jax.tree.map(jnp.nan_to_num, jax.grad(loss)(state[0], batch))
        update, optimiser = ADAM.update(slope, state[1])
        return (optax.tree.add_scale(state[0], -rate, update), optimiser), None

    first = params, jax.tree.unflatten(jax.tree.structure(ADAM.init(params)), optimiser)
    params, last = jax.lax.scan(step, first, batches)[0]
    return params, jax.tree.leaves(last)


def practise(policy: Policy, key: Array, paths: int, points: int) -> tuple[Lesson, Array]:
    """A lesson from the policy's own bridges, and their log weights.

    One backward pass gives the slope of each log weight in each of its normals. It is zero on
    every path if the policy is exact, so the lesson's noise falls as the policy improves.
    """
    problem, proposal = policy.problem, policy.proposal()
    noise_key, end_key, choice_key = jax.random.split(key, 3)
    normals = jax.random.normal(noise_key, (len(proposal.times) - 2, paths, problem.noises))

    def total(normals: Array) -> tuple[Array, tuple[Array, Array]]:
        draw = walk(problem, proposal, end_key, *problem.ends(paths)[:2], normals)
        return jnp.sum(draw.log_weights), (draw.paths, draw.log_weights)

    slopes, (states, log_weights) = jax.grad(total, has_aux=True)(normals)

    def cues(k: Array, path: Array) -> Cue:
        return _at_points(proposal, policy.cue, k, states[path, k])

    drawn = normals, slopes, log_weights
    return teach(policy.network, policy.form, cues, choice_key, *drawn, points), log_weights


def teach(
    network: Network,
    forms: Plain,
    cues: Callable[[Array, Array], Cue],
    key: Array,
    normals: Array,
    slopes: Array,
    log_weights: Array,
    points: int,
) -> Lesson:
    """Better steps at some points of paths with these normals (steps, paths, m) and slopes."""
    sizes = jnp.sqrt(jnp.sum(slopes**2, axis=(0, 2)))
    sound = jnp.isfinite(log_weights + sizes)
    limits = jnp.minimum(CLIP * jnp.nanmedian(jnp.where(sound, sizes, jnp.nan)) / sizes, 1)
    shares = _tempered(jnp.where(sound, log_weights, -jnp.inf))
    k, path = _choose(key, shares, len(normals), points)
    cue = cues(k, path)
    shift, form = jax.vmap(network)(cue)
    slope = jnp.nan_to_num(STRIDE * slopes[k, path] * limits[path, None])
    change = (slope[:, None] * jax.vmap(forms.terms)(normals[k, path])).reshape(form.shape) / 2
    return Lesson(cue, shift + jnp.exp(form[:, : shift.shape[1]]) * slope, form + change)


def imitate(policy: Policy, key: Array, paths: Array, aims: Array, points: int) -> Lesson:
    """A lesson from other samplers' paths, and from where each of their steps aimed.

    The mean of their steps at a point is the step of one process that takes all of their routes.
    """

    def at_point(k: Array, x: Array, aim: Array) -> Lesson:
        lean = policy.twist.lean(k, x)
        shift = policy.twist.shake(k, x, lean, aim)
        return Lesson(
            policy.cue(k, x, lean), shift, jnp.zeros_like(policy.form.terms(shift)).ravel()
        )

    k, path = _choose(key, jnp.zeros(len(paths)), aims.shape[1], points)
    return _at_points(policy.proposal(), at_point, k, paths[path, k], aims[path, k])


def _tempered(log_weights: Array) -> Array:
    """The highest power of the weights that leaves them fairly even.

    Unweighted paths would favour the routes that they already take. Weighted ones seek out those
    that they take too seldom.
    """
    tried = 0.7 ** jnp.arange(32)[:, None] * log_weights[None]
    even = jax.vmap(weights.ess)(tried) >= EVEN * jnp.mean(jnp.isfinite(log_weights))
    return tried[jnp.argmax(even.at[-1].set(True))]


def _choose(key: Array, log_weights: Array, steps: int, points: int) -> tuple[Array, Array]:
    """Steps and paths: each path as often as its weight says, at evenly spread times."""
    path_key, time_key = jax.random.split(key)
    turns = (jax.random.uniform(time_key) + 0.618034 * jnp.arange(points)) % 1
    k = jnp.minimum((turns * steps).astype(int), steps - 1)
    return k, weights.resample(path_key, log_weights, points)


def _at_points(proposal: Proposal, function: Any, *columns: Array) -> Any:
    """In batches, since each point looks up matrices of its own time."""
    return proposal._replace(together=proposal.together or 256).each(function, *columns)

"""What a round's paths teach: better steps, at points where they went."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sdes.numerics.resampling import ess, resample
from sdes.smc.bridges import walk
from sdes.twist.learned import Learned

STRIDE = 0.5  # The share of a full Newton step that the targets take.
CLIP = 3.0  # No path's gradient counts for more than this many times the median one.
EVEN = 0.5  # The effective share of paths that their tempered weights leave.
AT_ONCE = 256  # Points, each of which looks up matrices of its own time.
GOLDEN = 0.618034  # Its multiples spread evenly over [0, 1].


class Targets(NamedTuple):
    """Points, each with the step that the network should take there."""

    features: Any
    shift: Array  # (points, m)
    form: Array  # (points, terms × m), which begins with the log scales


def make_targets(twist: Learned, key: Array, starts: Array, points: int) -> tuple[Targets, Array]:
    """Targets from the twist's own paths from `starts` (n, d), and the log weights of those.

    One backward pass gives the costate g = ∂ log w/∂z of each step's normals z. The shift's target
    lies STRIDE · scale · g further, and the form's STRIDE · g · terms(z)/2: a damped Newton step
    on the divergence from the bridge. That is close to adjoint matching (Domingo-Enrich et al.,
    2024). If the twist is exact g is 0 on every path, so the targets' noise falls as it improves.
    """
    noise_key, end_key, choice_key = jax.random.split(key, 3)
    normals = jax.random.normal(noise_key, (twist.interval.steps - 1, len(starts), twist.noises))

    def total(normals: Array) -> tuple[Array, tuple[Array, Array]]:
        draw = walk(twist, end_key, starts, normals)
        return jnp.sum(draw.log_weights), (draw.paths, draw.log_weights)

    costates, (paths, log_weights) = jax.grad(total, has_aux=True)(normals)
    sizes = jnp.sqrt(jnp.sum(costates**2, axis=(0, 2)))
    sound = jnp.isfinite(log_weights + sizes)
    limits = jnp.minimum(CLIP * jnp.nanmedian(jnp.where(sound, sizes, jnp.nan)) / sizes, 1)
    shares = _tempered(jnp.where(sound, log_weights, -jnp.inf))
    k, path = _choose(choice_key, shares, twist.interval.times, points)
    features = twist.each(twist.features, k, paths[path, k], most=AT_ONCE)
    shift, form = jax.vmap(twist.network)(features)
    step = jnp.nan_to_num(STRIDE * costates[k, path] * limits[path, None])
    change = (step[:, None] * jax.vmap(twist.form.terms)(normals[k, path])).reshape(form.shape) / 2
    shift += jnp.exp(form[:, : shift.shape[1]]) * step
    return Targets(features, shift, form + change), log_weights


def imitate(twist: Learned, key: Array, paths: Array, aims: Array, points: int) -> Targets:
    """Targets from other twists' paths (n, L + 1, d), and where their steps aimed (n, L − 1, d).

    The mean of their steps at a point is the step of one process that takes all of their routes.
    """

    def at_point(k: Array, x: Array, aim: Array) -> Targets:
        terms = twist.base.terms(k, x)
        shift = twist.base.invert_step(k, x, terms, aim)
        form = jnp.zeros_like(twist.form.terms(shift)).ravel()
        return Targets(twist.features(k, x, terms), shift, form)

    k, path = _choose(key, jnp.zeros(len(paths)), twist.interval.times, points)
    return twist.each(at_point, k, paths[path, k], aims[path, k], most=AT_ONCE)


def _tempered(log_weights: Array) -> Array:
    """The highest power of the weights that leaves them fairly even.

    Unweighted paths would favour the routes that they already take. Weighted ones seek out those
    that they take too seldom.
    """
    tried = 0.7 ** jnp.arange(32)[:, None] * log_weights[None]
    even = jax.vmap(ess)(tried) >= EVEN * jnp.mean(jnp.isfinite(log_weights))
    return tried[jnp.argmax(even.at[-1].set(True))]


def _choose(key: Array, log_weights: Array, times: Array, points: int) -> tuple[Array, Array]:
    """Steps and paths: each path as often as its weight says, at evenly spread times."""
    path_key, time_key = jax.random.split(key)
    turns = (jax.random.uniform(time_key) + GOLDEN * jnp.arange(points)) % 1
    taken = jnp.cumsum(jnp.diff(times[:-1]) > 0)  # Not the last step, nor one that takes no time.
    k = jnp.searchsorted(taken, jnp.minimum((turns * taken[-1]).astype(int), taken[-1] - 1) + 1)
    return k, resample(path_key, log_weights, points)

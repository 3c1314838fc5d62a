"""Bridges of one problem: the sampler, with the twist that a method gives."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.model.crossing import log_stays
from sdes.model.problem import Problem, Score
from sdes.model.sde import SDE
from sdes.numerics.compiling import quick_jit
from sdes.smc.draws import Draw, Resampled, islands
from sdes.smc.sampler import propagate
from sdes.twist import tabled
from sdes.twist.protocol import Twist
from sdes.twist.score import ScoreTwist

if TYPE_CHECKING:
    from sdes.adjoint.method import Method, Params

LOOKS = 25  # How often along a resampled bridge the weights are looked at.
TRIALS = 48  # Bridges whose median weight is enough to rank guides.


@runtime_checkable
class HasTwist(Protocol):
    """A method whose steps are its own. Those of any other follow its score."""

    def twist(self, params: Any, frame: Any, times: Array) -> Twist: ...


@runtime_checkable
class HasSampler(Protocol):
    """A method that is no importance sampler of forward paths."""

    def sample(
        self, params: Any, frame: Any, key: Array, starts: Array, ends: Array, times: Array
    ) -> Draw: ...


def walk(twist: Twist, key: Array, starts: Array, normals: Array | None = None) -> Draw:
    """Bridges by importance sampling. `normals` are those of `propagate`."""
    states, log_weights = propagate(twist, key, starts, normals)
    return Draw(twist.interval.times, _paths(starts, states), log_weights)


def resampled(twist: Twist, key: Array, start: Array, n: int) -> Resampled:
    """Bridges that are resampled along the way, for when whole paths' weights are too uneven."""
    starts = jnp.broadcast_to(start, (n // islands(n), len(start)))
    keys = jax.random.split(key, islands(n))
    states, log_weights = jax.lax.map(lambda k: propagate(twist, k, starts, looks=LOOKS), keys)
    paths = jnp.concatenate(jax.vmap(partial(_paths, starts))(states))
    return Resampled(twist.interval.times, paths, log_weights.ravel())


def follow(
    problem: Problem,
    score: Score,
    key: Array,
    starts: Array,
    ends: Array,
    times: Array,
    normals: Array | None = None,
) -> Draw:
    """Bridges that follow a score, from each of `starts` to each of `ends` or to a weighted end."""
    return walk(ScoreTwist(problem, score, times, ends), key, starts, normals)


def staying(sde: SDE, draw: Draw) -> Draw:
    """With each weight multiplied by its path's chance of staying in the domain between steps."""
    stays = log_stays(sde, draw.times, draw.paths)
    return draw._replace(
        log_weights=draw.log_weights + jnp.where(draw.log_weights > -jnp.inf, stays, 0)
    )


def merit_of(problem: Problem, score: Score) -> float:
    """The median log weight of a few bridges that follow it."""
    draw = jax.jit(partial(follow, problem, score))(jax.random.key(0), *problem.ends(TRIALS))
    return float(np.median(draw.log_weights))


def twist_of(
    method: "Method[Any]", params: "Params", frame: Any, ends: Array, times: Array
) -> Twist:
    if isinstance(method, HasTwist):
        return method.twist(params, frame, times)
    return ScoreTwist(method.problem, method.scores(params, frame), times, ends)


def sample(
    method: "Method[Any]",
    params: "Params",
    frame: Any,
    key: Array,
    starts: Array,
    ends: Array | None,
    times: Array,
    smc: bool = False,
) -> Draw:
    """A method's bridges. It draws the ends if they are None."""
    (end_key, key), problem = jax.random.split(key), method.problem
    ends = problem.end.law.draw(end_key, len(starts)) if ends is None else ends
    if isinstance(method, HasSampler) and not smc:
        return method.sample(params, frame, key, starts, ends, times)
    twist = twist_of(method, params, frame, ends, times)
    if smc:
        return resampled(twist, key, starts[0], len(starts))
    if tabled.pays(problem, len(starts)) and len(times) > 2:
        some = starts[np.arange(tabled.PILOTS) * len(starts) // tabled.PILOTS]
        twist = tabled.TabledTwist(twist, walk(twist, jax.random.key(0), some).paths)
    return walk(twist, key, starts)


def compiled(method: "Method[Any]") -> Callable[..., Draw]:
    """`sample` for this method. It is kept on the method, so that the two are freed together."""
    if "_sample" not in vars(method):
        vars(method).setdefault("_sample", quick_jit(partial(sample, method), static_argnums=6))
    return vars(method)["_sample"]


def _paths(starts: Array, states: Array) -> Array:
    return jnp.concatenate([starts[None], states]).swapaxes(0, 1)

"""Signs that bridges have lost a route, which even a high ess can hide.

A lost route only ever lowers the log density. Each sign is given as a sentence.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from sdes.adjoint.method import Params
from sdes.learn.bridge import LearnedBridge
from sdes.learn.schedule import Schedule
from sdes.numerics.compiling import light_jit
from sdes.smc import weights
from sdes.smc.draws import Draw

TOLERANCE = 0.1  # In the log density, or as a share of the bridge.


def disagreements(own: Draw, others: Mapping[str, Draw]) -> Iterator[str]:
    value, error = weights.log_mean(own.log_weights)
    for name, other in others.items():
        theirs, their_error = weights.log_mean(other.log_weights)
        if theirs - value > TOLERANCE + 3 * np.hypot(error, their_error):
            yield f"Independent bridges ({name}) put the log density {theirs - value:.2g} higher."


def rising(schedule: Schedule) -> Iterator[str]:
    if rounds := len(schedule.kept) // 4:
        rise, error = schedule.rise(rounds)
        if rise > TOLERANCE / 2 + 2 * error:
            yield f"The log density still rose by {rise:.2g} over the last {rounds} rounds."


def unvisited(
    method: LearnedBridge, params: Params, frame: Any, own: Draw, others: Mapping[str, Draw], n: int
) -> Iterator[str]:
    """Weighs n of each other sampler's paths as the method's own would be weighed.

    A path that would outweigh the method's whole draw lies where that draw has not been. The other
    sampler's weights say how much of the bridge is there.
    """
    problem = method.problem

    @light_jit
    def weigh(params: Params, frame: Any, paths: Array) -> Array:
        twist = method.twist(params, frame, problem.times)

        def log_weight(k: Array) -> Array:
            zs = twist.each(partial(twist.normals, k), paths[:, k], paths[:, k + 1])
            return twist.propose(k, paths[:, k], zs)[1]

        last = twist.land(jax.random.key(0), paths[:, -2], jnp.zeros((len(paths), twist.noises)))[1]
        return jax.lax.map(log_weight, np.arange(problem.steps - 1)).sum(axis=0) + last

    level = own.log_density[0]
    for name, other in others.items():
        heaviest = np.argsort(other.log_weights)[-n:]
        weighed = np.asarray(weigh(params, frame, other.paths[heaviest]))
        far = weighed > level + np.log(len(own.paths))
        theirs = np.sort(other.log_weights[heaviest][far])[:-1]  # One path may be luck.
        mass = logsumexp([-np.inf, *theirs]) - np.log(len(other.paths))
        if (share := np.exp(mass - np.logaddexp(mass, level))) > TOLERANCE / 2:
            yield f"Independent bridges ({name}) find {share:.0%} of the weight elsewhere."

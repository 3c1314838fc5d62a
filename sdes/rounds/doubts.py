"""Signs that bridges have lost a route, which even a high ess can hide.

A lost route only ever lowers the log density. Each sign is given as a sentence.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.special import logsumexp

from sdes import weights
from sdes.bridges.sample import Draw, advance, land
from sdes.compiling import light_jit
from sdes.rounds.course import Course
from sdes.rounds.refined import Refined
from sdes.score.method import Params

TOLERANCE = 0.1  # In the log density, or as a share of the bridge.


def disagreements(own: Draw, others: Mapping[str, Draw]) -> Iterator[str]:
    value, error = weights.log_mean(own.log_weights)
    for name, other in others.items():
        theirs, their_error = weights.log_mean(other.log_weights)
        if theirs - value > TOLERANCE + 3 * np.hypot(error, their_error):
            yield f"Independent bridges ({name}) put the log density {theirs - value:.2g} higher."


def rising(course: Course) -> Iterator[str]:
    if rounds := len(course.kept) // 4:
        rise, error = course.rise(rounds)
        if rise > TOLERANCE / 2 + 2 * error:
            yield f"The log density still rose by {rise:.2g} over the last {rounds} rounds."


def unvisited(
    method: Refined, params: Params, frame: Any, own: Draw, others: Mapping[str, Draw], n: int
) -> Iterator[str]:
    """Weighs n of each other sampler's paths as the method's own would be weighed.

    A path that would outweigh the method's whole draw lies where that draw has not been. The other
    sampler's weights say how much of the bridge is there.
    """
    problem = method.problem

    @light_jit
    def weigh(params: Params, frame: Any, paths: Array) -> Array:
        policy, ends = method.policy(params, frame, problem.times), paths[:, -1]

        def gain(k: Array) -> Array:
            zs = policy.proposal().each(partial(policy.normals, k), paths[:, k], paths[:, k + 1])
            return advance(problem, policy.proposal(), k, paths[:, k], ends, zs)[1]

        last = land(problem, policy.proposal(), jax.random.key(0), paths[:, -2], ends)[1]
        return jax.lax.map(gain, np.arange(problem.steps - 1)).sum(axis=0) + last

    level = own.log_density[0]
    for name, other in others.items():
        heaviest = np.argsort(other.log_weights)[-n:]
        far = np.asarray(weigh(params, frame, other.paths[heaviest])) > level + np.log(
            len(own.paths)
        )
        theirs = np.sort(other.log_weights[heaviest][far])[:-1]  # One path may be luck.
        mass = logsumexp([-np.inf, *theirs]) - np.log(len(other.paths))
        if (share := np.exp(mass - np.logaddexp(mass, level))) > TOLERANCE / 2:
            yield f"Independent bridges ({name}) find {share:.0%} of the weight elsewhere."

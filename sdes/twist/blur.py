"""An exact end that the last step's noise cannot reach, as a very precise measurement."""

import dataclasses

import jax
import numpy as np
from jax import Array

from sdes.compiling import once_jit
from sdes.ends import End
from sdes.problem import Problem

BLUR = 0.05  # Of the SD that the last few steps give. It moves the density by far less than that.
MAX_STEPS = 4  # In which noise must reach every direction that is seen exactly.


def weighable(problem: Problem) -> Problem | None:
    """The problem with an end that has a density given the state before it, if there is one."""
    if problem.end.is_input or (law := problem.end.law.observed()) is None:
        return None
    if not problem.is_degenerate:
        return problem

    @once_jit
    def last_step() -> tuple[Array, Array]:
        t, y = problem.times[-2], law.draw(jax.random.key(0), 1)[0]
        noise, slope = problem.sde.noise(t, y), jax.jacfwd(problem.sde.ito_drift, 1)(t, y)
        return noise.dense(), slope

    factor, slope = (np.asarray(a, float) for a in last_step())
    seen, flow = np.diag(law.sd**2), np.eye(len(slope)) + slope * problem.dt
    for steps in range(MAX_STEPS):
        seen = seen + law.matrix @ factor @ (law.matrix @ factor).T * problem.dt
        factor, sd = flow @ factor, np.sqrt(np.diagonal(seen))
        if np.all(sd > 0) and np.linalg.eigvalsh(seen / np.outer(sd, sd))[0] > 1e-9:
            own = np.diagonal(np.linalg.inv(seen)) ** -0.5
            blurred = dataclasses.replace(law, blur=BLUR * own * (law.sd == 0) * (steps > 0))
            return dataclasses.replace(problem, end=End(blurred, weighted=True))
    return None

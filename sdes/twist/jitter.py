"""An exact end that the last step's noise cannot reach, as a very precise measurement."""

from dataclasses import replace

import jax
import numpy as np
from jax import Array

from sdes.model.ends import End
from sdes.model.problem import Problem
from sdes.numerics.compiling import once_jit
from sdes.twist.algebra import unreached

JITTER = 0.05  # Of the SD that the last few steps give. It moves the density by far less than that.


def weighable(problem: Problem) -> Problem | None:
    """The problem with an end that has a density given the state before it, if there is one."""
    if problem.end.is_input or (law := problem.end.law.observed()) is None:
        return None
    if not problem.is_degenerate:
        return problem

    @once_jit
    def last_step() -> tuple[Array, Array]:
        t, y = problem.times[-2], problem.end.law.draw(jax.random.key(0), 1)[0]
        return problem.sde.noise(t, y).dense(), jax.jacfwd(problem.sde.ito_drift, 1)(t, y)

    factor, jacobian = (np.asarray(a, float) for a in last_step())
    step = np.eye(len(jacobian)) + jacobian * problem.dt, factor * problem.dt**0.5
    with jax.enable_x64():
        seen = law.observation.matrix.copy(), law.observation.exact.copy()
        variance = np.asarray(once_jit(unreached)(*seen, *step))
    if np.isnan(variance).any():
        return None
    law = replace(law, row=law.row._replace(jitter=JITTER**2 * variance))
    return replace(problem, end=End(law, weighted=True))

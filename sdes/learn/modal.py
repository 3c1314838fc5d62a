"""Bridges in many dimensions whose twist needs no network: to sensors, or of a diagonal SDE."""

from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.adjoint.method import Params, Trusted
from sdes.learn.bridge import LearnedBridge
from sdes.model.dynamics import dynamics_of
from sdes.model.ends import Observed
from sdes.model.message import Message
from sdes.model.observations import Gaussian
from sdes.numerics.arrays import Vector
from sdes.numerics.compiling import light_jit
from sdes.numerics.operator import Operator
from sdes.numerics.resampling import merit
from sdes.smc.bridges import walk
from sdes.twist.diagonal import DiagonalTwist
from sdes.twist.lowrank import LowRankTwist
from sdes.twist.routes import Route

PAIRS = 8  # Of antithetic trial bridges, over which the steps are averaged.
ITERATIONS = 16
SETTLED = 0.02  # A change of the trial bridges' median log weight, at which the iteration stops.


class Unlearned(LearnedBridge):
    """The diagonal twist alone."""

    tables_type: ClassVar[Any] = Trusted

    def search(self, key: Array) -> tuple[Any, list[Route], int] | None:
        return Trusted(trust=jnp.zeros(())), [], 1

    def twist(self, params: Params, frame: Any, times: Array) -> Any:
        return DiagonalTwist(self.problem.interval(times))

    def init(self, tables: Any, key: Array) -> Params:
        return {"unused": jnp.zeros(1)}  # A checkpoint holds no empty tree.

    def offsets(self, frame: Any, t: Vector, x: Vector) -> Vector:
        return np.zeros(x.shape[:-1])


class SensorTables(Trusted):
    matrix: Array  # (p, d): the sensors, on the modes
    path: Array  # With the next, as in `LowRankTwist`.
    missed: Array


class Sensed(Unlearned):
    """The low-rank twist alone."""

    tables_type = SensorTables

    def search(self, key: Array) -> tuple[Any, list[Route], int] | None:
        """Iterated posterior linearisation, from the path with no noise.

        The path moves to the mean of trial bridges, and by less whenever their weights have fallen.
        """
        problem, dynamics = self.problem, dynamics_of(self.problem.sde)
        law = problem.end.law
        assert isinstance(law, Observed)

        @light_jit
        def first(matrix: Array, start: Array) -> SensorTables:
            def step(c: Array, t: Array) -> tuple[Array, Array]:
                return dynamics.mean(t, jnp.asarray(problem.dt), c), c

            times = problem.times[:2] if dynamics.is_exact else problem.times
            path = jax.lax.scan(step, dynamics.modes(start), times)[1]
            matrix = matrix @ Operator(dynamics.state, start)
            return SensorTables(trust=jnp.zeros(()), matrix=matrix, path=path, missed=0 * path)

        best = first(law.observation.matrix, problem.origin[1])
        if dynamics.is_exact:
            return best, [], 1
        trial, tried, share = light_jit(partial(self._trial, key)), best, 1.0
        worth, aim = -np.inf, best
        for _ in range(ITERATIONS):
            log_weights, found = trial(tried)
            if (gain := (level := merit(np.asarray(log_weights))) - worth) > 0:
                best, aim, worth, share = tried, found, level, min(1.5 * share, 1)
            else:
                share /= 2
            if abs(gain) < SETTLED or worth == -np.inf:
                break
            tried = jax.tree.map(lambda a, b, share=share: a + share * (b - a), best, aim)
        return (best, [], 1) if worth > -np.inf else None

    def twist(self, params: Params, frame: Any, times: Array) -> Any:
        law = self.problem.end.law
        assert isinstance(law, Observed) and isinstance(law.observation, Gaussian)
        variances = jnp.broadcast_to(jnp.asarray(law.observation.sd) ** 2, len(frame.matrix))
        sensors = Message(frame.matrix, jnp.asarray(law.row.values), variances)
        return LowRankTwist(self.problem.interval(times), sensors, frame.path, frame.missed)

    def _trial(self, key: Array, tables: SensorTables) -> tuple[Array, SensorTables]:
        """The log weights of trial bridges, and the tables that those suggest."""
        problem, twist = self.problem, self.twist({}, tables, self.problem.times)
        normals = jax.random.normal(key, (problem.steps, PAIRS, twist.noises))
        starts = jnp.tile(problem.origin[1], (2 * PAIRS, 1))
        draw, dynamics = walk(twist, key, starts, jnp.hstack([normals, -normals])), twist.dynamics
        kept = jnp.isfinite(draw.log_weights)[:, None]

        def averaged(row: tuple[Array, Array]) -> tuple[Array, Array]:
            step, cs = (
                partial(dynamics.mean, row[0], jnp.asarray(problem.dt)),
                jax.vmap(dynamics.modes)(row[1]),
            )
            centre = jnp.mean(cs, axis=0, where=kept)
            means = jax.vmap(step)(jnp.vstack([centre, cs]))
            return centre, (jnp.mean(means[1:], axis=0, where=kept) - means[0]) / problem.dt

        path, missed = jax.lax.map(averaged, (problem.times, draw.paths.swapaxes(0, 1)))
        return draw.log_weights, tables.replace(path=path, missed=missed)

"""Rounds for one bridge. Their result is a method: a twist, and the network that corrects it."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.adjoint.method import Method, Params
from sdes.learn.learner import Learner
from sdes.learn.routes import TRIALS, RouteSearch
from sdes.learn.targets import Targets, imitate, make_targets
from sdes.model.problem import Problem, Score
from sdes.numerics.arrays import Vector
from sdes.twist.backward import twist_along
from sdes.twist.features import TwistTables, survey
from sdes.twist.learned import Learned
from sdes.twist.protocol import AffineTwist
from sdes.twist.routes import Route

FINER = 4  # The score is read on a grid this many times finer than the job's.


class LearnedBridge(Method[Any], Learner):
    trains_on_itself: ClassVar[bool] = True  # If not, its routes' weights are of another problem.

    def __init__(self, problem: Problem, width: int, depth: int) -> None:
        Method.__init__(self, problem)
        Learner.__init__(self, width, depth)

    def search(self, key: Array) -> tuple[Any, list[Route], int] | None:
        """The tables, the routes and how many are imitated; unless every trial bridge is lost."""
        problem, law = self.problem, self.problem.end.law.observed()
        assert law
        starts = np.tile(problem.start, (TRIALS, 1))
        matrix, value, _ = map(np.asarray, law.approximated(jnp.asarray(starts[:1].T)).message())
        end = problem.start + np.linalg.lstsq(matrix, value[:, 0])[0]
        search = RouteSearch(lambda _: problem.interval(problem.times))
        if not (found := search(None, key, starts, end)):
            return None
        path, drift, jacobian, _ = found.routes[0].auxiliary
        fields = survey([found.probed], problem.horizon, not problem.is_degenerate)
        fields |= {"mean": fields["mean"][0], "sd": fields["sd"][0]}
        tables = TwistTables(path=path[..., 0], drift=drift[..., 0], jacobian=jacobian, **fields)
        return (
            jax.tree.map(lambda a: np.asarray(a, path.dtype), tables),
            found.routes,
            found.imitated,
        )

    def base(self, tables: Any, times: Array) -> AffineTwist[Any]:
        return twist_along(self.problem.interval(times), tables.auxiliary, tables.axes)

    def twist(self, params: Params, frame: Any, times: Array) -> Learned:
        return Learned(self.base(frame, times), self.network(params), frame)

    def targets(
        self, params: Params, tables: Any, fineness: float, key: Array, paths: int, points: int
    ) -> tuple[Targets, Array]:
        twist = self.twist(params, tables.replace(trust=None), self._times(fineness))
        return make_targets(twist, key, self.problem.ends(int(paths / fineness))[0], points)

    def imitation(
        self, params: Params, tables: Any, key: Array, shown: Any, points: int
    ) -> Targets:
        return imitate(self.twist(params, tables, self._times(1)), key, shown[0], shown[1], points)

    def score(self, params: Params, frame: Any, t: Array, x: Array, y: Array) -> Array:
        return self.scores(params, frame)(t, x, y)

    def scores(self, params: Params, frame: Any) -> Score:
        """Between grid times it is interpolated, with its pole at a point end taken out."""
        horizon, steps = self.problem.horizon, FINER * self.problem.steps
        twist = self.twist(params, frame, self._times(FINER))

        def score(t: Array, x: Array, y: Array) -> Array:
            left = (horizon - t) / horizon * steps
            nodes = jnp.clip(jnp.floor(left) + jnp.arange(2), 1, steps)
            shares = jnp.stack([1 - left % 1, left % 1])
            shares *= nodes / left if self.problem.end.is_point else 1
            return shares @ jax.vmap(twist.score, (0, None))(steps - nodes.astype(int), x)

        return score

    def baselines(self, frame: Any) -> dict[str, Any]:
        return {"start": frame.replace(trust=0 * frame.trust)}

    def offsets(self, frame: Any, t: Vector, x: Vector) -> Vector:
        """How many SDs the points x (..., d) lie from the trial bridges at times t (...)."""
        rows = np.rint(t / self.problem.dt).astype(int)
        mean, read, sd = map(np.asarray, (frame.mean, frame.read, frame.sd))
        return np.max(np.abs((x - mean[rows]) @ read.T) / sd[rows], axis=-1)

    def _times(self, fineness: float) -> Array:
        steps = int(fineness * self.problem.steps)
        return jnp.asarray(np.linspace(0, self.problem.horizon, steps + 1))

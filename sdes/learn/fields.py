"""Rounds for a field with an exact end. They are those of its slow modes, as a bridge."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.adjoint.method import Params
from sdes.learn.bridge import LearnedBridge
from sdes.learn.targets import Targets
from sdes.model.ends import End, Point
from sdes.model.problem import Problem
from sdes.numerics.arrays import Vector
from sdes.twist.backward import twist_along
from sdes.twist.correction import pointwise
from sdes.twist.learned import Learned
from sdes.twist.routes import Route
from sdes.twist.scales import Slow, TwoScaleTwist


class LearnedField(LearnedBridge):
    trains_on_itself = False

    def __init__(self, problem: Problem, slow: Slow, width: int, depth: int) -> None:
        super().__init__(problem, width, depth)
        self._slow = slow
        start, end = (
            np.asarray(self._restricted(x), float) for x in (problem.start, problem.point)
        )
        coarse = replace(problem, sde=slow.sde(problem.dt), start=start, end=End(Point(end)))
        self._coarse = LearnedBridge(coarse, width, depth)

    def search(self, key: Array) -> tuple[Any, list[Route], int] | None:
        return self._coarse.search(key)

    def targets(self, *given: Any) -> tuple[Targets, Array]:
        return self._coarse.targets(*given)

    def imitation(self, *given: Any) -> Targets:
        return self._coarse.imitation(*given)

    def twist(self, params: Params, frame: Any, times: Array) -> Any:
        """On another grid the slow steps have another drift, and the auxiliary one follows it."""
        usual, tables = self._coarse.problem.interval(times), frame.auxiliary
        dt, end = (times[-1] - times[0]) / (len(times) - 1), self._restricted(self.problem.point)
        interval = replace(usual, sde=self._slow.sde(dt), end=Point(end))
        if len(times) != len(tables.path):
            new, old = (pointwise(own, tables.path) for own in (interval, usual))
            changes = (a + b - c for a, b, c in zip(tables[1:3], new[1:3], old[1:3], strict=True))
            tables = tables._replace(**dict(zip(("drift", "jacobian"), changes, strict=True)))
        coarse = Learned(twist_along(interval, tables, frame.axes), self.network(params), frame)
        return TwoScaleTwist(self.problem.interval(times), self._slow, coarse)

    def offsets(self, frame: Any, t: Vector, x: Vector) -> Vector:
        slow = jax.vmap(self._restricted)(x.reshape(-1, x.shape[-1]))
        return self._coarse.offsets(frame, t, np.reshape(slow, (*x.shape[:-1], -1)))

    def _restricted(self, x: Any) -> Any:
        return self._slow.state(self._slow.fine.modes(jnp.asarray(x))[self._slow.index])

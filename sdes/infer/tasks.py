"""The work of an inference, cut into tasks.

Each is a pure function of its arguments and the seed, so the caller may run them anywhere, and keep
their results to resume from.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from sdes.infer import search
from sdes.infer.likelihood import Likelihood, Replicate, Resolution
from sdes.infer.routes import RouteFinder, Routes
from sdes.infer.search import Box, Objective, Optimum, Side
from sdes.numerics.arrays import Vector
from sdes.twist.smoother import Forecast

# Runs the method of `Tasks` with this name on each tuple of arguments.
Run = Callable[[str, Sequence[tuple[Any, ...]]], list[Any]]

BATCHES = 6  # In which the curvature at the maximum is measured.


class FitOptions(NamedTuple):
    """How each point of a fit is evaluated."""

    resolution: Resolution
    limit: float = 0.0  # On extrapolation. At 0 only the finest grid is used.
    repeats: int = 1
    tolerance: float = 0.001  # What the last search may leave ungained.
    most: int = 1  # Repeats that the last curvature may take.


class Tasks:
    def __init__(self, likelihood: Likelihood, box: Box, seed: int) -> None:
        self.likelihood = likelihood
        self.box = box
        self.seed = seed
        self._finders: dict[tuple[int, int], RouteFinder] = {}

    def run(self, name: str, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        """A `Run` in this process."""
        return [getattr(self, name)(*arguments) for arguments in calls]

    def replicates(
        self, resolution: Resolution, x: Vector, first: int, last: int, draws: int
    ) -> list[Replicate]:
        return self.likelihood.replicates(resolution, x, self._keys(0, first, last), draws)

    def routes(
        self, steps: int, x: Vector, rows: list[int], search: bool, draws: Vector
    ) -> list[Routes | None]:
        """Of these intervals. `draws` (S, intervals, d) are of their starts."""
        program, key = self.likelihood, self._keys(5, 0, 1)[0]
        if (name := (steps, id(program.graph))) not in self._finders:
            self._finders[name] = RouteFinder(program.build, program.graph, steps)
        finder, filtered = self._finders[name], jax.device_get(program.filtered(steps, x))
        return [
            finder(x, filtered, row, draws[:, i], search, jax.random.fold_in(key, row))
            for i, row in enumerate(rows)
        ]

    def forecast(self, steps: int, x: Vector) -> tuple[Forecast, Vector]:
        reference = self.likelihood.reference(steps, x)
        return jax.device_get((reference.forecast, reference.root_precision))

    def maximise(self, options: FitOptions, u: Vector) -> Optimum:
        return search.maximise(self._objective(options), u, np.ones(len(u), bool), tolerance=0.005)

    def finish(self, options: FitOptions, top: Optimum) -> tuple[Optimum, Vector]:
        """The maximum near `top` with its curvature, and its covariance."""
        objective, trace = self._objective(options), []
        top = search.pin_to_bounds(objective, self.box, search.polish(objective, self.box, top))
        for _ in range(3):
            trace.append(top.trace)
            measured = search.measure_curvature(objective, top)
            top = search.polish(objective, self.box, measured, options.tolerance)
            if (top.at - measured.at) @ measured.curvature @ (top.at - measured.at) < 0.1:
                break
        top = top._replace(
            curvature=measured.curvature, trace=np.concatenate([*trace, top.trace[1:]])
        )
        if options.most >= max(BATCHES, 2 * options.repeats):
            top = top._replace(curvature=self._steady_curvature(options, top))
        spread = search.covariance(self.box, top)
        others = [self._objective(options._replace(repeats=1), i)(top.at) for i in (2, 3, 4)]
        moves = np.array([point.gradient for point in others]) @ spread
        return top, spread + np.cov(moves.T) / options.repeats

    def _steady_curvature(self, options: FitOptions, top: Optimum) -> Vector:
        """Gradients have heavy tails, so of several batches the two extreme ones are left out."""
        batch = options._replace(repeats=options.most // BATCHES)
        found = [
            search.measure_curvature(self._objective(batch, 6 + i), top).curvature
            for i in range(BATCHES)
        ]
        found.sort(key=lambda curvature: np.linalg.slogdet(curvature)[1])
        return np.mean(found[1:-1], axis=0)

    def profile(self, options: FitOptions, top: Optimum, index: int, way: int) -> Side:
        return search.profile(self._objective(options), self.box, top, index, way)

    def _objective(self, options: FitOptions, stream: int = 1) -> Objective:
        keys = self._keys(stream, 0, options.repeats)
        return self.box.objective(
            lambda x: self.likelihood.point(options.resolution, options.limit, x, keys)
        )

    def _keys(self, stream: int, first: int, last: int) -> Any:
        key: Array = jax.random.fold_in(jax.random.key(self.seed), stream)
        return [jax.random.fold_in(key, i) for i in range(first, last)]

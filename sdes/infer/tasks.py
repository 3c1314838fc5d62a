"""The work of an inference, cut into tasks.

Each is a pure function of its arguments and the seed, so the caller may run them anywhere, and keep
their results to resume from. Places are in the free coordinates of the options' unit.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from sdes.infer import search
from sdes.infer.box import SHARP, USUAL, Box, Objective
from sdes.infer.profile import EXACT, NOISY, Side, profile
from sdes.infer.program import Point, Program, Replicate, Resolution
from sdes.infer.routes import RouteFinder, Routes
from sdes.infer.search import Optimum
from sdes.numerics.arrays import Vector
from sdes.twist.smoother import Forecast, root_effect

# Runs the method of `Tasks` with this name on each tuple of arguments.
Run = Callable[[str, Sequence[tuple[Any, ...]]], list[Any]]

BATCHES = 6  # In which the curvature at the maximum is measured.
ROUGHLY = 5  # Times the tolerance, for a search that another will finish.


class FitOptions(NamedTuple):
    """How each point of a fit is evaluated."""

    resolution: Resolution
    limit: float = 0.0  # On extrapolation. At 0 only the finest grid is used.
    repeats: int = 1
    tolerance: float = 0.001  # What the last search may leave ungained.
    most: int = 1  # Repeats that the last curvature may take.
    smooth: bool = True  # Whether the model's derivatives are those of the likelihood.
    unit: Any = 1.0  # With the next, as in `Box`.
    width: Any = USUAL

    @property
    def is_precise(self) -> bool:
        return self.resolution.is_exact and self.smooth

    def on(self, box: Box) -> Box:
        return replace(box, unit=self.unit, width=self.width)


class Tasks:
    def __init__(self, likelihood: Program, box: Box, seed: int) -> None:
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
        filtered = jax.device_get(program.filtered(Resolution(steps, 2), x))
        return [
            self._finders[name](x, filtered, row, draws[:, i], search, jax.random.fold_in(key, row))
            for i, row in enumerate(rows)
        ]

    def forecast(self, resolution: Resolution, x: Vector) -> tuple[Forecast, Vector]:
        return self.likelihood.forecast(resolution, x)

    def means(self, resolution: Resolution, x: Vector) -> Vector:
        return self.likelihood.means(resolution, x)

    def root_effect(self, resolution: Resolution, x: Vector) -> Vector:
        program = self.likelihood
        effect = jax.jit(root_effect, static_argnums=2)
        return np.asarray(effect(program.graph, program.filtered(resolution, x), resolution.kept))

    def inside(self, options: FitOptions) -> Vector:
        return self.box.inside(lambda x: self._point(options)(x).value)

    def units(self, options: FitOptions, x: Vector, guess: Vector, count: int) -> list[Vector]:
        """And widths. A logarithm is measured only if it is sharp, or for differences."""
        point, which = (
            self._point(options),
            ~self.box.bounded | (guess < SHARP) | (not options.smooth),
        )
        box = self.box.measured(lambda x: point(x).value, x, guess, which, count)
        return [box.unit, box.width]

    def maximise(self, options: FitOptions, u: Vector) -> Optimum:
        moving = np.ones(len(u), bool)
        return search.maximise(
            self._objective(options), u, moving, None, ROUGHLY * options.tolerance
        )

    def finish(self, options: FitOptions, top: Optimum) -> tuple[Optimum, Vector]:
        """The maximum near `top` with its curvature, and its covariance."""
        objective, box, trace = self._objective(options), options.on(self.box), []
        noise = 1e-7 if options.is_precise else 0.005
        if options.is_precise:
            top = search.maximise(objective, top.at, top.moving, None, options.tolerance)
            top = search.measure_curvature(
                objective, search.pin_to_bounds(objective, box, top, noise), 1e-3
            )
            return top, search.covariance(box, top)
        top = search.pin_to_bounds(objective, box, search.polish(objective, box, top), noise)
        for _ in range(3):
            trace.append(top.trace)
            measured = search.measure_curvature(objective, top)
            top = search.polish(objective, box, measured, options.tolerance)
            if (top.at - measured.at) @ measured.curvature @ (top.at - measured.at) < 0.1:
                break
        top = top._replace(
            curvature=measured.curvature, trace=np.concatenate([*trace, top.trace[1:]])
        )
        if options.most >= max(BATCHES, 2 * options.repeats):
            top = top._replace(curvature=self._steady_curvature(options, top))
        spread = search.covariance(box, top)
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
        pace = EXACT if options.is_precise else NOISY
        return profile(self._objective(options), options.on(self.box), top, index, way, pace)

    def _objective(self, options: FitOptions, stream: int = 1) -> Objective:
        return options.on(self.box).objective(self._point(options, stream))

    def _point(self, options: FitOptions, stream: int = 1) -> Callable[[Vector], Point]:
        keys, given = self._keys(stream, 0, options.repeats), (options.resolution, options.limit)
        return lambda x: self.likelihood.point(*given, x, keys, options.smooth)

    def _keys(self, stream: int, first: int, last: int) -> Any:
        key: Array = jax.random.fold_in(jax.random.key(self.seed), stream)
        return [jax.random.fold_in(key, i) for i in range(first, last)]

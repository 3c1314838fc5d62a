"""From a model and its data to estimates, a log-likelihood and the hidden path.

The work is cut into tasks, which are the methods of `Tasks`. Each is a pure function of its
arguments and the seed, so the caller may run them anywhere, and keep their results to resume from.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from sdes.ends import Vector
from sdes.nodes import search
from sdes.nodes.effort import Budget
from sdes.nodes.estimate import Estimate, Smoothed, estimate, smooth
from sdes.nodes.likelihood import Effort, Group, Likelihood
from sdes.nodes.reference import Forecast
from sdes.nodes.search import Box, Objective, Side, Summit

# Runs the method of `Tasks` with this name on each tuple of arguments.
Run = Callable[[str, Sequence[tuple[Any, ...]]], list[Any]]

_AT_ONCE = 4  # Groups in a task.
_DRAWS = 1000  # The most that are handed back.


class Care(NamedTuple):
    """How each point of a fit is evaluated."""

    effort: Effort
    limit: float = 0.0  # On extrapolation. At 0 only the finest grid is used.
    repeats: int = 1
    tolerance: float = 0.001  # What the last climb may leave ungained.


class Measured(NamedTuple):
    effort: Effort
    groups: list[Group]
    estimate: Estimate

    @property
    def limit(self) -> float:
        """How far extrapolation can be trusted near these parameters."""
        limit = 0.6 + 2 * abs(self.estimate.bias) + 2 * self.estimate.spread
        return limit if np.isfinite(limit) else 0.0


class Fit(NamedTuple):
    values: Vector
    covariance: Vector  # It includes the sampling error of the search. 0 for a value on a bound.
    on_bound: search.Mask
    left: float  # What the search could still have gained.
    sides: dict[int, tuple[Side, Side]]  # The profiles, below and above.
    climbs: list[Summit]  # One from each start, then the last, which is extrapolated.


class Found(NamedTuple):
    """All that is inferred. Arrays have a row for each row of `Nodes`, after that for draws."""

    values: Vector  # The parameters.
    fit: Fit | None
    effort: Effort
    groups: int
    estimate: Estimate
    limit: float  # On extrapolation.
    smoothed: Smoothed
    draws: Vector  # (draws, nodes, kept, points, axes): whole paths, equally weighted
    forecast: Forecast
    root_precision: Vector


class Tasks:
    def __init__(self, likelihood: Likelihood, box: Box, seed: int) -> None:
        self.likelihood, self.box, self.seed = likelihood, box, seed

    def run(self, name: str, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        """A `Run` in this process."""
        return [getattr(self, name)(*arguments) for arguments in calls]

    def groups(self, effort: Effort, x: Vector, first: int, last: int, draws: int) -> list[Group]:
        return self.likelihood.groups(effort, x, self._keys(0, first, last), draws)

    def forecast(self, steps: int, x: Vector) -> tuple[Forecast, Vector]:
        reference = self.likelihood.reference(steps, x)
        return jax.device_get((reference.forecast, reference.root_precision))

    def climb(self, care: Care, u: Vector) -> Summit:
        return search.climb(self._objective(care), u, np.ones(len(u), bool), tolerance=0.005)

    def finish(self, care: Care, top: Summit) -> tuple[Summit, Vector]:
        """The maximum near `top` with its curvature, and its covariance."""
        objective, trace = self._objective(care), []
        top = search.pin_to_bounds(objective, self.box, search.polish(objective, self.box, top))
        for _ in range(3):
            trace.append(top.trace)
            bent = search.bend(objective, top)
            top = search.polish(objective, self.box, bent, care.tolerance)
            if (top.at - bent.at) @ bent.curvature @ (top.at - bent.at) < 0.1:
                break
        top = top._replace(curvature=bent.curvature, trace=np.concatenate([*trace, top.trace[1:]]))
        spread = search.covariance(self.box, top)
        others = [self._objective(care._replace(repeats=1), i)(top.at) for i in (2, 3, 4)]
        moves = np.array([point.gradient for point in others]) @ spread
        return top, spread + np.cov(moves.T) / care.repeats

    def profile(self, care: Care, top: Summit, index: int, way: int) -> Side:
        return search.profile(self._objective(care), self.box, top, index, way)

    def _objective(self, care: Care, stream: int = 1) -> Objective:
        keys = self._keys(stream, 0, care.repeats)
        return self.box.objective(lambda x: self.likelihood.point(care.effort, care.limit, x, keys))

    def _keys(self, stream: int, first: int, last: int) -> Any:
        key: Array = jax.random.fold_in(jax.random.key(self.seed), stream)
        return [jax.random.fold_in(key, i) for i in range(first, last)]


def infer(
    run: Run, budget: Budget, box: Box, starts: int, profiled: Sequence[int], seed: int
) -> Found:
    """At the maximum, or at the box's start if it has no parameters."""
    if len(box.start):
        best, measured = fit(run, budget, box, starts, profiled, seed)
    else:
        best, measured = None, measure(run, budget, budget.first, box.start)
    effort, groups, found = measured
    values = best.values if best else box.start
    sound = [group for group in groups if np.isfinite(group.sums[0]).all()] or groups
    each = -(-_DRAWS // len(sound))
    draws = np.stack([group.draws[:each] for group in sound], axis=1)
    draws = draws.reshape(-1, *draws.shape[2:])[:_DRAWS]
    [ahead] = run("forecast", [(effort.steps, values)])
    return Found(
        values, best, effort, len(groups), found, measured.limit, smooth(groups), draws, *ahead
    )


def measure(run: Run, budget: Budget, effort: Effort, x: Vector, briefly: bool = False) -> Measured:
    """Raises the effort until it is enough at x. Unless `briefly`, it then adds groups."""
    groups: list[Group] = []
    wanted = min(budget.groups or 8, 8)
    while True:
        calls = [
            (effort, x, first, min(first + _AT_ONCE, wanted), budget.draws(effort))
            for first in range(len(groups), wanted, _AT_ONCE)
        ]
        groups += [group for found in run("groups", calls) for group in found]
        found = estimate(groups)
        if (refined := budget.refined(effort, found)) != effort:
            effort, groups, wanted = refined, [], min(wanted, 8)
        elif briefly or (wanted := budget.wanted(effort, groups, found)) <= len(groups):
            return Measured(effort, groups, found)


def fit(
    run: Run, budget: Budget, box: Box, starts: int, profiled: Sequence[int], seed: int
) -> tuple[Fit, Measured]:
    """Maximum likelihood, and the log-likelihood there from particles that the search never saw.

    Each start climbs on one grid. The best is finished with the effort that it turns out to need.
    """
    jolts = np.random.default_rng(seed).normal(size=(starts, len(box.start)))
    jolts *= np.where(box.bounded, 0.7, 0.2) * (np.arange(starts) > 0)[:, None]
    effort = budget.first
    while True:
        climbs = run("climb", [(Care(budget.for_fit(effort)), box.origin + j) for j in jolts])
        best = max(summit.value for summit in climbs)
        if np.isfinite(best):
            break
        measured = measure(run, budget, effort, box.natural(box.origin)[0], briefly=True)
        if measured.effort == effort:
            raise FloatingPointError("the likelihood is 0 wherever the search started")
        effort = measured.effort
    top = next(summit for summit in climbs if summit.value > best - 0.3)

    for _ in range(2):  # Once more if a profile finds higher ground.
        pilot = measure(run, budget, effort, box.natural(top.at)[0], briefly=True)
        effort = pilot.effort
        repeats = budget.repeats(effort, pilot.estimate, len(pilot.groups))
        care = Care(
            budget.for_fit(effort), pilot.limit, repeats, 1e-11 if budget.is_gaussian else 0.001
        )
        [(summit, spread)] = run("finish", [(care, top)])
        quick = care._replace(repeats=max(repeats // 4, 1))
        sides = run("profile", [(quick, summit, i, way) for i in profiled for way in (-1, 1)])
        points = [point for side in sides for point in zip(side.drops, side.places, strict=True)]
        drop, place = min(points, key=lambda point: point[0], default=(0, None))
        if drop > -1:
            break
        top = summit._replace(at=place, moving=np.ones_like(summit.moving))

    x, slope, _ = box.natural(summit.at)
    nearer = np.where(x - box.low < box.high - x, box.low, box.high)
    result = Fit(
        np.where(summit.moving, x, nearer),
        spread * np.outer(slope, slope),
        ~summit.moving,
        max(summit.left, -drop * (drop < -1)),
        dict(zip(profiled, zip(sides[::2], sides[1::2], strict=True), strict=True)),
        [*climbs, summit],
    )
    return result, measure(run, budget, effort, x)

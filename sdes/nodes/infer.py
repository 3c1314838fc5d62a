"""From a model and its data to estimates, a log-likelihood and the hidden path.

The work is cut into tasks, which are the methods of `Tasks`. Each is a pure function of its
arguments and the seed, so the caller may run them anywhere, and keep their results to resume from.
"""

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from sdes.ends import Vector
from sdes.nodes import search
from sdes.nodes.effort import Budget, Syllabus
from sdes.nodes.estimate import Estimate, Smoothed, estimate, smooth
from sdes.nodes.likelihood import STRIDES, Effort, Group, Likelihood
from sdes.nodes.reference import Forecast
from sdes.nodes.search import Box, Objective, Side, Summit
from sdes.nodes.step import Guide

# Runs the method of `Tasks` with this name on each tuple of arguments.
Run = Callable[[str, Sequence[tuple[Any, ...]]], list[Any]]

_AT_ONCE = 4  # Groups in a task.
_ROUNDS = 20  # In a task.
_BATCHES = 6  # In which the curvature at the maximum is measured.
_DRAWS = 1000  # The most that are handed back.


class Care(NamedTuple):
    """How each point of a fit is evaluated."""

    effort: Effort
    limit: float = 0.0  # On extrapolation. At 0 only the finest grid is used.
    repeats: int = 1
    tolerance: float = 0.001  # What the last climb may leave ungained.
    most: int = 1  # Repeats that the last curvature may take.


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
    ess: Vector  # (nodes,): the effective share of the particles as they arrive
    limit: float  # On extrapolation.
    smoothed: Smoothed
    draws: Vector  # (draws, nodes, kept, points, axes): whole paths, equally weighted
    forecast: Forecast
    root_precision: Vector


class Tasks:
    def __init__(self, likelihood: Likelihood, box: Box, seed: int) -> None:
        self.likelihood, self.box, self.seed = likelihood, box, seed
        self._tutors: dict[Syllabus, Any] = {}

    def run(self, name: str, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        """A `Run` in this process."""
        return [getattr(self, name)(*arguments) for arguments in calls]

    def groups(self, effort: Effort, x: Vector, first: int, last: int, draws: int) -> list[Group]:
        return self.likelihood.groups(effort, x, self._keys(0, first, last), draws)

    def rounds(
        self,
        course: Syllabus,
        steps: int,
        x: Vector,
        draws: Vector,
        need: Vector,
        state: tuple[Guide, list[Any]] | None,
        first: int,
        last: int,
        pace: float,
    ) -> tuple[Guide, list[Any]]:
        """The guide and its optimiser after these rounds, which take the grids in turn."""
        program, nodes = self.likelihood, self.likelihood.nodes
        if course not in self._tutors:
            tutor = import_module("sdes.nodes.rounds").Tutor  # Flax is slow to import.
            self._tutors[course] = tutor(program.build, nodes, course)
        tutor, keys = self._tutors[course], self._keys(5, first, last)
        state = state or tutor.first(x, draws, keys[0])
        grids = [(program.twist(steps, x, stride), stride) for stride in STRIDES]
        need = need * (nodes.end > nodes.begin)
        for index, key in enumerate(keys, first):
            grid = grids[(0, 1, 0, 2, 1)[index % 5]]
            rate = pace * np.interp(index, [(first + last) / 2, last], [1, 0.1])
            state = tutor.round(rate, *state, x, *grid, draws[:, :, -1], need / need.sum(), key)
        return jax.device_get(state)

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
        if care.most >= max(_BATCHES, 2 * care.repeats):
            top = top._replace(curvature=self._steady_curvature(care, top))
        spread = search.covariance(self.box, top)
        others = [self._objective(care._replace(repeats=1), i)(top.at) for i in (2, 3, 4)]
        moves = np.array([point.gradient for point in others]) @ spread
        return top, spread + np.cov(moves.T) / care.repeats

    def _steady_curvature(self, care: Care, top: Summit) -> Vector:
        """Gradients have heavy tails, so of several batches the two extreme ones are left out."""
        batch = care._replace(repeats=care.most // _BATCHES)
        found = [search.bend(self._objective(batch, 6 + i), top).curvature for i in range(_BATCHES)]
        found.sort(key=lambda curvature: np.linalg.slogdet(curvature)[1])
        return np.mean(found[1:-1], axis=0)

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
    ess = np.mean([group.ess for group in groups], axis=0)
    [ahead] = run("forecast", [(effort.steps, values)])
    paths = smooth(groups), _draws(groups)
    return Found(values, best, effort, len(groups), found, ess, measured.limit, *paths, *ahead)


def measure(
    run: Run, budget: Budget, effort: Effort, x: Vector, briefly: bool = False, learn: bool = True
) -> Measured:
    """Raises the effort until it is enough at x. Unless `briefly`, it then adds groups."""
    groups = _groups(run, budget, effort, x, 0, first := min(budget.groups or 8, 8))
    if learn and not effort.guide and budget.needs_rounds(effort, groups):
        effort, groups = _guided(run, budget, effort, x, groups)
    while True:
        found = estimate(groups)
        if (refined := budget.refined(effort, groups, found)).sizes != effort.sizes:
            effort, groups = refined, _groups(run, budget, refined, x, 0, first)
        elif briefly or (wanted := budget.wanted(effort, groups, found)) <= len(groups):
            return Measured(effort, groups, found)
        else:
            groups += _groups(run, budget, effort, x, len(groups), wanted)


def _groups(run: Run, budget: Budget, effort: Effort, x: Vector, a: int, b: int) -> list[Group]:
    draws = budget.draws(effort)
    calls = [(effort, x, i, min(i + _AT_ONCE, b), draws) for i in range(a, b, _AT_ONCE)]
    return [group for found in run("groups", calls) for group in found]


def _guided(
    run: Run, budget: Budget, effort: Effort, x: Vector, groups: list[Group]
) -> tuple[Effort, list[Group]]:
    """Rounds, a few at a time, for as long as they make the weights more even.

    The rate falls as they go. After some that did harm, it is halved and they are discarded.
    """

    def unevenness(groups: list[Group]) -> Vector:
        return -np.log(np.maximum(np.mean([group.ess for group in groups], axis=0), 1e-3))

    course, state, pace, idle = budget.course, None, 1.0, 0
    plain = best = effort, groups
    for first in range(0, course.rounds, _ROUNDS):
        before, turns = unevenness(best[1]), (first, min(first + _ROUNDS, course.rounds))
        scene = effort.steps, x, _draws(best[1])[:32], np.minimum(np.expm1(before), 4) + 1e-9
        [taught] = run("rounds", [(course, *scene, state, *turns, pace)])
        guided = effort._replace(guide=taught[0])
        tried = _groups(run, budget, guided, x, 0, len(groups))
        ratio = unevenness(tried).sum() / max(before.sum(), 1e-9)
        state, pace = (taught, 0.8 * pace) if ratio < 1.5 else (state, pace / 2)
        best, idle = (guided, tried) if ratio < 1 else best, (idle + 1) * (ratio > 0.93)
        if idle == 2 and not course.always:
            break
    worth_it = unevenness(best[1]).max() < 0.7 * unevenness(groups).max()
    return best if worth_it or course.always else plain


def _draws(groups: list[Group]) -> Vector:
    """Whole paths, from each group in turn."""
    sound = [group for group in groups if np.isfinite(group.sums[0]).all()] or groups
    draws = np.stack([group.draws[: -(-_DRAWS // len(sound))] for group in sound], axis=1)
    return draws.reshape(-1, *draws.shape[2:])[:_DRAWS]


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
        if np.isfinite((top := search.highest(climbs)).value):
            break
        measured = measure(run, budget, effort, box.natural(box.origin)[0], True, learn=False)
        if measured.effort == effort:
            raise FloatingPointError("the likelihood is 0 wherever the search started")
        effort = measured.effort

    for _ in range(2):  # Once more if a profile finds higher ground.
        pilot = measure(run, budget, effort, box.natural(top.at)[0], briefly=True)
        effort = pilot.effort
        variance = len(pilot.groups) * pilot.estimate.sampling_error**2
        repeats = budget.repeats(effort, variance)
        tolerance = 1e-11 if budget.is_gaussian else 0.001
        own = budget.for_fit(effort, variance)
        care = Care(own, pilot.limit, repeats, tolerance, budget.most_repeats(own, variance))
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
    return result, measure(run, budget, effort, x, learn=False)

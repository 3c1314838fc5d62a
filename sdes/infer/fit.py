"""From a model and its data to estimates, a log-likelihood and the hidden path."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdes.infer import search
from sdes.infer.budget import Budget, mean_ess
from sdes.infer.estimate import Estimate, Smoothed, smooth
from sdes.infer.likelihood import Resolution
from sdes.infer.measure import Measured, Workers, draws_of, measure
from sdes.infer.search import Box, Optimum, Side
from sdes.infer.tasks import FitOptions
from sdes.numerics.arrays import Vector
from sdes.twist.smoother import Forecast

SCATTER = 0.7, 0.2  # The SD of further starts in free coordinates: with a bound, and with none.
HIGHER = 1.0  # A profile that rises by this much has found a better maximum.


class Fit(NamedTuple):
    values: Vector
    covariance: Vector  # It includes the sampling error of the search. 0 for a value on a bound.
    on_bound: search.Mask
    left: float  # What the search could still have gained.
    sides: dict[int, tuple[Side, Side]]  # The profiles, below and above.
    optima: list[Optimum]  # One from each start, then the last, which is extrapolated.


class Found(NamedTuple):
    """All that is inferred. Arrays have a row for each row of the graph, after that for draws."""

    values: Vector  # The parameters.
    fit: Fit | None
    resolution: Resolution
    replicates: int
    estimate: Estimate
    ess: Vector  # (nodes,): the effective share of the particles as they arrive
    limit: float  # On extrapolation.
    smoothed: Smoothed
    draws: Vector  # (draws, nodes, kept, points, axes): whole paths, equally weighted
    forecast: Forecast
    root_precision: Vector


def infer(
    workers: Workers, budget: Budget, box: Box, starts: int, profiled: Sequence[int], seed: int
) -> Found:
    """At the maximum, or at the box's start if it has no parameters."""
    if len(box.start):
        best, measured = fit(workers, budget, box, starts, profiled, seed)
    else:
        best, measured = None, measure(workers, budget, budget.first, box.start)
    resolution, replicates, found = measured
    values = best.values if best else box.start
    ess = mean_ess(replicates)
    [ahead] = workers.run("forecast", [(resolution.steps, values)])
    paths = smooth(replicates), draws_of(replicates)
    return Found(
        values, best, resolution, len(replicates), found, ess, measured.limit, *paths, *ahead
    )


def fit(
    workers: Workers, budget: Budget, box: Box, starts: int, profiled: Sequence[int], seed: int
) -> tuple[Fit, Measured]:
    """Maximum likelihood, and the log-likelihood there from particles that the search never saw.

    Each start is followed on one grid. The best is finished at the resolution that it needs.
    """
    offsets = np.random.default_rng(seed).normal(size=(starts, len(box.start)))
    offsets *= np.where(box.bounded, *SCATTER) * (np.arange(starts) > 0)[:, None]
    resolution = budget.first
    while True:
        optima = workers.run(
            "maximise", [(FitOptions(budget.for_fit(resolution)), box.origin + j) for j in offsets]
        )
        if np.isfinite((top := search.highest(optima)).value):
            break
        measured = measure(
            workers._replace(train=None), budget, resolution, box.natural(box.origin)[0], True
        )
        if measured.resolution == resolution:
            raise FloatingPointError("the likelihood is 0 wherever the search started")
        resolution = measured.resolution

    for _ in range(2):  # Once more if a profile finds higher ground.
        pilot = measure(workers, budget, resolution, box.natural(top.at)[0], briefly=True)
        resolution = pilot.resolution
        variance = len(pilot.replicates) * pilot.estimate.sampling_error**2
        repeats = budget.repeats(resolution, variance)
        tolerance = 1e-11 if budget.is_gaussian else 0.001
        own = budget.for_fit(resolution, variance)
        options = FitOptions(
            own, pilot.limit, repeats, tolerance, budget.most_repeats(own, variance)
        )
        [(optimum, spread)] = workers.run("finish", [(options, top)])
        quick = options._replace(repeats=max(repeats // 4, 1))
        sides = workers.run(
            "profile", [(quick, optimum, i, way) for i in profiled for way in (-1, 1)]
        )
        points = [point for side in sides for point in zip(side.drops, side.places, strict=True)]
        drop, place = min(points, key=lambda point: point[0], default=(0, None))
        if drop > -HIGHER:
            break
        top = optimum._replace(at=place, moving=np.ones_like(optimum.moving))

    x, jacobian, _ = box.natural(optimum.at)
    nearer = np.where(x - box.low < box.high - x, box.low, box.high)
    result = Fit(
        np.where(optimum.moving, x, nearer),
        spread * np.outer(jacobian, jacobian),
        ~optimum.moving,
        max(optimum.left, -drop * (drop < -HIGHER)),
        dict(zip(profiled, zip(sides[::2], sides[1::2], strict=True), strict=True)),
        [*optima, optimum],
    )
    return result, measure(workers._replace(train=None), budget, resolution, x)

"""From a model and its data to estimates, a log-likelihood and the hidden path."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdes.infer import root, search
from sdes.infer.box import USUAL, Box, Mask
from sdes.infer.budget import Budget, mean_ess
from sdes.infer.estimate import Estimate, Smoothed, smooth
from sdes.infer.measure import Measured, Workers, draws_of, measure
from sdes.infer.profile import Side
from sdes.infer.program import Resolution
from sdes.infer.search import Optimum
from sdes.infer.tasks import FitOptions
from sdes.numerics.arrays import Vector
from sdes.twist.smoother import Forecast

SCATTER = 0.7, 0.4  # The SD of further starts in free coordinates: with a bound, and with none.
HIGHER = 1.0, 1e-4  # The rise in a profile that is a better maximum: if noisy, and if precise.
ATTEMPTS = 4  # Of a search from a place that proved to have other units, or to be higher.
MISJUDGED = 30.0  # A unit that was off by this factor may have stalled the search.
LOOSE = (
    1.5  # A standard error, in free coordinates, that calls for a profile even if none is asked.
)


class Fit(NamedTuple):
    values: Vector
    covariance: Vector  # It includes the sampling error of the search. 0 for a value on a bound.
    on_bound: Mask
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
    workers: Workers,
    budget: Budget,
    box: Box,
    starts: int,
    profiled: Sequence[int],
    seed: int,
    roots: Sequence[int] = (),
) -> Found:
    """At the maximum, or at the box's start if it has no parameters.

    The hidden path includes the error of a free start, and of the parameters `roots`.
    """
    if len(box.start):
        best, measured = fit(workers, budget, box, starts, profiled, seed)
    else:
        best, measured = None, measure(workers, budget, budget.first, box.start)
    resolution, replicates, found = measured
    x = box.natural(best.optima[-1].at)[0] if best else box.start
    model, paths = workers.build(x), (smooth(replicates), draws_of(replicates))
    if model.free_start:
        [moves] = workers.run("root_effect", [(resolution, x)])
        paths = root.widened(model, *paths, moves, seed)
    elif best and roots:
        room = np.minimum(x - box.low, box.high - x) / 2
        moves = root.effects(workers.run, resolution, x, best.covariance, roots, room)
        paths = root.widened(model, *paths, moves, seed)
    return Found(
        best.values if best else x,
        best,
        resolution,
        len(replicates),
        found,
        mean_ess(replicates),
        measured.limit,
        paths[0],
        np.asarray(model.natural(paths[1])),
        *workers.run("forecast", [(resolution, x)])[0],
    )


def fit(
    workers: Workers, budget: Budget, box: Box, starts: int, profiled: Sequence[int], seed: int
) -> tuple[Fit, Measured]:
    """Maximum likelihood, and the log-likelihood there from particles that the search never saw.

    Each start is followed on one grid. The best is finished at the resolution that it needs.
    """
    resolution = budget.first
    while True:
        options, optima = _from_starts(workers, budget, resolution, box, starts, seed)
        if np.isfinite((top := search.highest(optima, options.is_precise)).value):
            break
        x = box.natural(box.origin)[0]
        measured = measure(workers._replace(train=None), budget, resolution, x, True)
        if measured.resolution == resolution:
            raise FloatingPointError("the likelihood is 0 wherever the search started")
        resolution = measured.resolution

    higher = HIGHER[options.is_precise]
    for _ in range(ATTEMPTS if options.is_precise else 2):
        options, top = _in_own_units(workers, budget, box, options, top)
        pilot = measure(workers, budget, resolution, box.natural(top.at)[0], briefly=True)
        resolution = pilot.resolution
        variance = len(pilot.replicates) * pilot.estimate.sampling_error**2
        own, repeats = budget.for_fit(resolution, variance), budget.repeats(resolution, variance)
        final = options._replace(
            resolution=own,
            limit=pilot.limit,
            repeats=repeats,
            most=budget.most_repeats(own, variance),
        )
        [(optimum, spread)] = workers.run("finish", [(final, top.scaled(1 / final.unit))])
        loose = np.flatnonzero(np.diagonal(spread) > LOOSE**2).tolist()
        walked, quick = sorted({*profiled, *loose}), final._replace(repeats=max(repeats // 4, 1))
        sides = workers.run(
            "profile", [(quick, optimum, i, way) for i in walked for way in (-1, 1)]
        )
        sides = [side._replace(places=side.places * final.unit) for side in sides]
        optimum, spread = optimum.scaled(final.unit), spread * np.outer(final.unit, final.unit)
        points = [point for side in sides for point in zip(side.drops, side.places, strict=True)]
        drop, place = min(points, key=lambda point: point[0], default=(0, None))
        if drop > -higher:
            break
        top = optimum._replace(at=place, moving=np.ones_like(optimum.moving))

    x, jacobian, _ = box.natural(optimum.at)
    nearer = np.where(x - box.low < box.high - x, box.low, box.high)
    result = Fit(
        np.where(optimum.moving, x, nearer),
        spread * np.outer(jacobian, jacobian),
        ~optimum.moving,
        max(optimum.scaled(1 / final.unit).left, -drop * (drop < -higher)),
        dict(zip(walked, zip(sides[::2], sides[1::2], strict=True), strict=True)),
        [*optima, optimum],
    )
    return result, measure(workers._replace(train=None), budget, resolution, x)


def _from_starts(
    workers: Workers, budget: Budget, resolution: Resolution, box: Box, starts: int, seed: int
) -> tuple[FitOptions, list[Optimum]]:
    """The searches from the job's values and from around them, in the units that hold there."""
    tolerance = 1e-11 if budget.is_gaussian and budget.is_smooth else 0.001
    options = FitOptions(budget.for_fit(resolution), tolerance=tolerance, smooth=budget.is_smooth)
    [x] = workers.run("inside", [(options,)])
    options = _with_units(workers, budget, options, x, np.full(len(x), USUAL))
    offsets = np.random.default_rng(seed).normal(size=(starts, len(x)))
    offsets *= np.where(box.bounded, *SCATTER) * (np.arange(starts) > 0)[:, None]
    optima = workers.run("maximise", [(options, u) for u in options.on(box).free(x) + offsets])
    return options, [optimum.scaled(options.unit) for optimum in optima]


def _in_own_units(
    workers: Workers, budget: Budget, box: Box, options: FitOptions, top: Optimum
) -> tuple[FitOptions, Optimum]:
    """The units that hold at `top`. The search goes on from there while they change much."""
    for _ in range(ATTEMPTS):
        before, widths = options.unit, np.diagonal(top.curvature) ** -0.5
        guess = np.minimum(widths, options.unit * np.where(box.bounded, 1, MISJUDGED))
        options = _with_units(workers, budget, options, box.natural(top.at)[0], guess)
        if np.all(abs(np.log(options.unit / before)) < np.log(MISJUDGED)):
            break
        [again] = workers.run("maximise", [(options, top.at / options.unit)])
        top = again.scaled(options.unit)
    return options, top


def _with_units(
    workers: Workers, budget: Budget, options: FitOptions, x: Vector, guess: Vector
) -> FitOptions:
    [(unit, width)] = workers.run("units", [(options, x, guess, budget.observations)])
    return options._replace(unit=unit, width=width)

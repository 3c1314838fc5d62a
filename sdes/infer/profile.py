"""The profile likelihood of one parameter, and the end of its 95% interval."""

from typing import NamedTuple

import numpy as np

from sdes.infer.box import Box, Objective
from sdes.infer.search import Optimum, covariance, maximise
from sdes.numerics.arrays import Vector

DROP = 1.920729  # Of the log-likelihood, at the ends of a 95% interval.
FURTHEST, LEVEL = 3e3, 1e-3  # A profile that has dropped no more in so many first steps never will.
FLAT = 0.25  # A drop that a noisy profile cannot tell from none.


class Side(NamedTuple):
    """A profile of one parameter, on one side of the maximum."""

    values: Vector  # Of the parameter.
    drops: Vector  # Of the log-likelihood, with the others fitted again.
    places: Vector  # (points, parameters), in free coordinates
    end: float  # Of the interval: the bound if there is none, and NaN if the walk was cut short.


class Pace(NamedTuple):
    """How closely a profile is followed."""

    points: int
    growth: float  # The most by which one step multiplies the distance.
    stride: float  # The longest step towards a bound, and
    reach: float  # the furthest, both in logarithms of the distance to it.
    tolerance: float  # Of each search.
    iterations: int
    window: tuple[float, float]  # A drop in this range ends the walk.


# Each point of a noisy likelihood is dear. An exact one is followed closely enough to meet a low
# summit beside a level stretch.
NOISY = Pace(9, 4.0, 9.0, 9.0, 0.02, 15, (DROP, 2.5 * DROP))
EXACT = Pace(60, 1.6, 1.0, 20.0, 1e-9, 100, (DROP - 1e-6, DROP + 1e-6))


def profile(objective: Objective, box: Box, top: Optimum, index: int, way: int, pace: Pace) -> Side:
    """Walks one parameter away from the maximum until the log-likelihood has dropped by `DROP`."""
    centre, jacobian, _ = box.natural(top.at)
    spread, unit = covariance(box, top), np.arange(len(centre)) == index
    bound, other = (a[index] for a in (box.high, box.low)[::way])
    gap, held = abs(bound - centre[index]), not top.moving[index]
    if held and gap < abs(other - centre[index]):
        return Side(np.zeros(0), np.zeros(0), np.zeros((0, len(unit))), float(bound))
    error = np.sqrt(spread[index, index])
    first = 0.1 * box.scale[index] if held else min(error, 3) * jacobian[index]
    first = min(first * pace.growth / NOISY.growth, pace.stride * gap)

    def value_at(distance: float) -> float:  # It never reaches the bound.
        shrunk = -gap * np.expm1(-min(distance / gap, pace.reach)) if gap < np.inf else distance
        return centre[index] + way * shrunk

    def fitted(distance: float, last: Optimum, foresee: bool) -> Optimum:
        """With `foresee`, the others first move as their covariance with this one suggests."""
        u = np.where(unit, box.free(np.where(unit, value_at(distance), centre)), last.at)
        if foresee:
            along = spread[index] / spread[index, index] * (u - last.at)[index]
            u += ~unit * along / max(1, np.abs(along[~unit & box.bounded]).max(initial=0) / 2)
        moving = top.moving & ~unit
        return maximise(objective, u, moving, last.curvature, pace.tolerance, pace.iterations)

    def afresh(there: Optimum) -> Optimum:
        """Another parameter may have come to a level stretch, or be better off its bound."""
        u = np.where(unit | ~box.bounded, there.at, box.origin)
        new = maximise(objective, u, ~unit, None, pace.tolerance, pace.iterations)
        return new if new.value > there.value else there

    height, last, distance, end = objective(top.at).value, top, first, float(bound)
    distances, drops, places = [0.0], [0.0], list[Vector]()
    doubted = pace is EXACT and bool(np.any(box.bounded & ~unit))
    for _ in range(pace.points):
        if not (there := fitted(distance, last, not held)).resolved:
            there = fitted(distance, last, False)
        if doubted and height - there.value > DROP:
            before, there = there.value, afresh(there)
            doubted = there.value > before + 100 * pace.tolerance
        if not there.resolved:
            end = end if gap == np.inf and max(drops) < FLAT and len(drops) > 1 else np.nan
            break
        last, drop = there, height - there.value - min(there.left, pace.tolerance)
        distances.append(distance)
        drops.append(drop)
        places.append(there.at)
        flat = pace is NOISY and drop < FLAT and distance > 3 * first and not held and error < 3
        far = distance >= pace.reach * gap or (
            distance > FURTHEST * first and drop - drops[-2] < LEVEL
        )
        if pace.window[0] < drop < pace.window[1] or (max(drops) < DROP and (flat or far)):
            break
        if pace is EXACT and max(drops) > DROP:
            distance = _crossing(distances, drops)
        else:
            growth = min(2.2 / np.sqrt(2 * max(drop, 0.01)), pace.growth)
            distance = min(distance * growth, distance + pace.stride * gap)

    if max(drops) > pace.window[0]:
        end = value_at(_crossing(distances, drops))
    values = np.array([value_at(distance) for distance in distances[1:]])
    return Side(values, np.array(drops[1:]), np.reshape(places, (-1, len(unit))), end)


def _crossing(distances: list[float], drops: list[float]) -> float:
    """Where the drop first is `DROP`. Its root is about linear in the distance."""
    order = np.argsort(distances)
    roots = np.maximum.accumulate(np.sqrt(np.maximum(drops, 0))[order])
    return float(np.interp(DROP**0.5, roots, np.take(distances, order)))

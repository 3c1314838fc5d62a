"""The maximum of a slightly noisy function within bounds, its curvature and its profiles.

The search works in free coordinates u: the logarithm of the distance to a bound, the logit between
two, or else the value over its own size. It leans on gradients, which are less noisy than values.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from sdes.infer.likelihood import Point
from sdes.numerics.arrays import Vector

Objective = Callable[[Vector], Point]  # Of the free coordinates.
Mask = NDArray[np.bool_]

DROP = 1.92  # Of the log-likelihood, at the ends of a 95% interval.
NOISE = 0.5  # A change in value that is too small to overrule the gradients.
AS_HIGH = 0.3  # Maxima that differ by less are the same, to within a search's noise.


@dataclass(frozen=True)
class Box:
    """Bounds, which may be infinite, and where the search starts."""

    low: Vector
    high: Vector
    start: Vector

    @property
    def scale(self) -> Vector:
        return np.where(self.start, np.abs(self.start), 1.0)

    @property
    def bounded(self) -> Mask:
        return np.isfinite(self.low) | np.isfinite(self.high)

    @property
    def origin(self) -> Vector:
        """The start in free coordinates, moved inside if it is on a bound."""
        inset = 0.01 * np.minimum(self.scale, self.high - self.low)
        moved = inset * (self.start <= self.low) - inset * (self.start >= self.high)
        return self.free(self.start + moved)

    def free(self, x: Vector) -> Vector:
        with np.errstate(all="ignore"):
            above, below = np.log(x - self.low), np.log(self.high - x)
            return self._choose(above - below, above, -below, x / self.scale)

    def natural(self, u: Vector) -> tuple[Vector, Vector, Vector]:
        """The parameters x, dx/du, and the second derivative over the first."""
        with np.errstate(all="ignore"):
            width, share, up, down = self.high - self.low, expit(u), np.exp(u), np.exp(-u)
            return (
                self._choose(
                    self.low + width * share, self.low + up, self.high - down, u * self.scale
                ),
                self._choose(width * share * (1 - share), up, down, self.scale),
                self._choose(1 - 2 * share, 1 + 0 * u, -1 + 0 * u, 0 * u),
            )

    def objective(self, function: Callable[[Vector], Point]) -> Objective:
        """In free coordinates. Differences stand in where the model has no derivative."""

        def objective(u: Vector) -> Point:
            x, jacobian, _ = self.natural(u)
            point = function(x)
            gradient = point.gradient * jacobian
            for i in np.flatnonzero(~np.isfinite(gradient) & np.isfinite(point.value)):
                step = 0.02 * (np.arange(len(u)) == i)
                up, down = (function(self.natural(u + s)[0]).value for s in (step, -step))
                gradient[i] = (up - down) / 0.04
            usable = np.isfinite(point.value + gradient.sum())
            return point._replace(gradient=gradient) if usable else Point(-np.inf, 0 * u, False)

        return objective

    def _choose(self, both: Vector, low: Vector, high: Vector, neither: Vector) -> Vector:
        has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
        return np.select([has_low & has_high, has_low, has_high], [both, low, high], neither)


class Optimum(NamedTuple):
    """Where a search ended, in free coordinates."""

    at: Vector
    value: float
    gradient: Vector
    curvature: Vector  # Minus the Hessian, made positive definite.
    moving: Mask  # The other coordinates are held.
    resolved: bool
    trace: Vector  # (accepted steps, 1 + parameters): the value and the place

    @property
    def left(self) -> float:
        """What a Newton step would still gain."""
        gradient = self.gradient[self.moving]
        block = self.curvature[np.ix_(self.moving, self.moving)]
        return float(gradient @ _step(block, gradient, 1.0) / 2)


class Side(NamedTuple):
    """A profile of one parameter, on one side of the maximum."""

    values: Vector  # Of the parameter.
    drops: Vector  # Of the log-likelihood, with the others fitted again.
    places: Vector  # (points, parameters), in free coordinates
    end: float  # Of the 95% interval. It is the bound, even an infinite one, if none was found.


def maximise(
    objective: Objective,
    u: Vector,
    moving: Mask,
    curvature: Vector | None = None,
    tolerance: float = 0.001,
    iterations: int = 100,
) -> Optimum:
    """BFGS in a trust region, until a step promises less than `tolerance`."""
    here, block, radius = objective(u), np.ix_(moving, moving), 1.0
    trace = [np.r_[here.value, u]]
    if curvature is None:  # A long first step could leap to another maximum than the start's.
        curvature, radius = np.eye(len(u)), 0.2
        if np.isfinite(here.value) and moving.any():
            near = [objective(u + 0.03 * unit) for unit in curvature[moving]]
            changes = [(here.gradient - p.gradient) * np.isfinite(p.value) / 0.03 for p in near]
            curvature[block] = _positive(np.array(changes)[:, moving])
    curvature = curvature.copy()

    for _ in range(iterations if np.isfinite(here.value) else 0):
        step = np.zeros_like(u)
        step[moving] = _step(curvature[block], here.gradient[moving], radius)
        bent = curvature @ step * moving
        if step @ (here.gradient - bent / 2) < tolerance:
            break
        there = objective(u + step)
        rise, change = there.value - here.value, (here.gradient - there.gradient) * moving
        uphill = (here.gradient + there.gradient) @ step > 0
        if np.isfinite(rise):  # Powell's damping, and a cap against the gradients of a cliff.
            ratio = float(step @ change / (step @ bent))
            share = 0.8 / (1 - ratio) if ratio < 0.2 else min(1, 20 / ratio)
            change = share * change + (1 - share) * bent
            curvature += np.outer(change, change) / (step @ change)
            curvature -= np.outer(bent, bent) / (step @ bent)
        if rise > (-NOISE if uphill else NOISE) and there.resolved >= here.resolved:
            u, here, radius = u + step, there, max(radius, 2 * float(np.abs(step).max()))
            trace.append(np.r_[here.value, u])
        else:
            radius = float(np.abs(step).max()) / 3
    return Optimum(u, here.value, here.gradient, curvature, moving, here.resolved, np.array(trace))


def highest(optima: Sequence[Optimum]) -> Optimum:
    """The first of those that are as high as any, to within their noise."""
    best = max(optimum.value for optimum in optima)
    return next(optimum for optimum in optima if optimum.value >= best - AS_HIGH)


def polish(objective: Objective, box: Box, top: Optimum, tolerance: float = 0.001) -> Optimum:
    """Goes on, with a slight penalty on distance: on a level ridge, small errors would lead far."""
    penalty = 0.5 * box.bounded

    def penalised(u: Vector) -> Point:
        point, pull = objective(u), penalty * (u - top.at)
        value = point.value - float(pull @ (u - top.at)) / 2
        return Point(value, point.gradient - pull, point.resolved)

    new = maximise(penalised, top.at, top.moving, top.curvature + np.diag(penalty), tolerance, 20)
    pull = penalty * (new.at - top.at)
    return new._replace(
        value=new.value + float(pull @ (new.at - top.at)) / 2,
        gradient=new.gradient + pull,
        curvature=_positive(new.curvature - np.diag(penalty)),
    )


def pin_to_bounds(objective: Objective, box: Box, top: Optimum) -> Optimum:
    """Holds each parameter that is creeping up to a bound, if the bound is as good."""
    for i in np.flatnonzero(box.bounded & top.moving & (np.diagonal(top.curvature) < 0.5)):
        way, unit = np.sign(top.gradient[i]), np.arange(len(top.at)) == i
        if way and np.isfinite((box.high if way > 0 else box.low)[i]):
            there = maximise(objective, top.at + 9 * way * unit, top.moving & ~unit, top.curvature)
            if there.value > top.value - 0.005:
                top = there._replace(trace=np.r_[top.trace, there.trace[-1:]])
    return top


def measure_curvature(objective: Objective, top: Optimum) -> Optimum:
    """With its curvature measured: by differences of gradients, half a standard error each way."""
    block = np.ix_(top.moving, top.moving)
    values, vectors = np.linalg.eigh(top.curvature[block])
    changes = []
    for value, vector in zip(values, vectors.T, strict=True):
        step, length = np.zeros_like(top.at), min(0.5 / np.sqrt(value), 0.25)
        step[top.moving] = length * vector
        up, down = objective(top.at + step), objective(top.at - step)
        change = (down.gradient - up.gradient)[top.moving] / (2 * length)
        changes.append(change if np.isfinite(up.value + down.value) else value * vector)
    # A flat direction is measured best by its own step: a steep one's errors would swamp it.
    measured = np.triu(np.reshape(changes, vectors.shape) @ vectors)
    curvature = top.curvature.copy()
    curvature[block] = _positive(vectors @ (measured + np.triu(measured, 1).T) @ vectors.T)
    return top._replace(curvature=curvature)


def covariance(box: Box, top: Optimum) -> Vector:
    """The inverse of the observed information, in free coordinates. It is 0 for what is held."""
    block, result = np.ix_(top.moving, top.moving), np.zeros_like(top.curvature)
    information = top.curvature + np.diag(top.gradient * box.natural(top.at)[2])
    result[block] = np.linalg.inv(_positive(information[block]))
    return result


def profile(objective: Objective, box: Box, top: Optimum, index: int, way: int) -> Side:
    """Walks one parameter away from the maximum until the log-likelihood has dropped by `DROP`."""
    centre, jacobian, _ = box.natural(top.at)
    spread, unit = covariance(box, top), np.arange(len(centre)) == index
    bound = (box.high if way > 0 else box.low)[index]
    gap, held = abs(bound - centre[index]), not top.moving[index]
    size = max(abs(centre[index]), box.scale[index])
    first = 0.1 * size if held else min(np.sqrt(spread[index, index]) * jacobian[index], 3 * size)

    def value_at(distance: float) -> float:  # It never reaches the bound.
        shrunk = -gap * np.expm1(-min(distance / gap, 9)) if np.isfinite(gap) else distance
        return centre[index] + way * shrunk

    height, last, distance = objective(top.at).value, top, first
    distances, drops, places = [0.0], [0.0], list[Vector]()
    for _ in range(0 if held and gap < first else 7):
        u = np.where(unit, box.free(np.where(unit, value_at(distance), centre)), last.at)
        if not held:
            along = spread[index] / spread[index, index] * (u - last.at)[index]
            u += ~unit * along / max(1, np.abs(along[~unit]).max(initial=0) / 2)
        there = maximise(objective, u, top.moving & ~unit, last.curvature, 0.02, 15)
        if not there.resolved:
            break
        last, drop = there, height - there.value - min(there.left, 0.02)
        distances.append(distance)
        drops.append(drop)
        places.append(there.at)
        flat = drop < 0.25 and distance > 3 * first and not held and first < 3 * size
        if DROP < drop < 2.5 * DROP or (drop < DROP and (flat or distance > 9 * gap)):
            break
        distance *= min(2.2 / np.sqrt(2 * max(drop, 0.01)), 4)

    order = np.argsort(distances)
    roots = np.maximum.accumulate(np.sqrt(np.maximum(drops, 0))[order])
    reach = np.interp(DROP**0.5, roots, np.take(distances, order), right=np.nan)
    end = bound if np.isnan(reach) else value_at(float(reach))
    values = np.array([value_at(distance) for distance in distances[1:]])
    return Side(values, np.array(drops[1:]), np.reshape(places, (-1, len(unit))), float(end))


def _positive(matrix: Vector) -> Vector:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (
        vectors
        * np.maximum(np.abs(values), 1e-9 + 1e-13 * np.abs(values).max(initial=0))
        @ vectors.T
    )


def _step(curvature: Vector, gradient: Vector, radius: float) -> Vector:
    """Newton's step, damped until no coordinate moves by more than `radius`."""
    values, vectors = np.linalg.eigh(curvature)
    along, damping = gradient @ vectors, 1e-12
    while np.abs(step := vectors @ (along / (np.abs(values) + damping))).max(initial=0) > radius:
        damping *= 1.5
    return step

"""The maximum of a slightly noisy function, and its curvature.

The search works in a box's free coordinates. It leans on gradients, which are less noisy than
values.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sdes.infer.box import Box, Mask, Objective
from sdes.infer.program import Point
from sdes.numerics.arrays import Vector

NOISE = (
    0.5,
    500,
)  # A change in value too small to overrule the gradients: at most, and in tolerances.
AS_HIGH = 0.3, 1e-6  # Maxima that differ by less are the same: if noisy, and if precise.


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

    def scaled(self, factor: Any) -> "Optimum":
        """With each coordinate multiplied by its factor."""
        factor = factor * np.ones_like(self.at)
        return self._replace(
            at=self.at * factor,
            gradient=self.gradient / factor,
            curvature=self.curvature / np.outer(factor, factor),
            trace=self.trace * np.r_[1, factor],
        )


def maximise(
    objective: Objective,
    u: Vector,
    moving: Mask,
    curvature: Vector | None = None,
    tolerance: float = 0.001,
    iterations: int = 200,
) -> Optimum:
    """BFGS in a trust region, until a step promises less than `tolerance`."""
    here, block, radius = objective(u), np.ix_(moving, moving), 1.0
    trace, noise = [np.r_[here.value, u]], min(NOISE[0], NOISE[1] * tolerance)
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
        if rise > (-noise if uphill else noise) and there.resolved >= here.resolved:
            u, here, radius = u + step, there, max(radius, 2 * float(np.abs(step).max()))
            trace.append(np.r_[here.value, u])
        else:
            radius = float(np.abs(step).max()) / 3
    return Optimum(u, here.value, here.gradient, curvature, moving, here.resolved, np.array(trace))


def highest(optima: Sequence[Optimum], precise: bool = False) -> Optimum:
    """The first of those that are as high as any, to within their noise."""
    best = max(optimum.value for optimum in optima)
    return next(optimum for optimum in optima if optimum.value >= best - AS_HIGH[precise])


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


def pin_to_bounds(objective: Objective, box: Box, top: Optimum, noise: float) -> Optimum:
    """Holds each parameter that is creeping up to a bound, if that is as good but for noise."""
    for i in np.flatnonzero(box.bounded & top.moving & (np.diagonal(top.curvature) < 0.5)):
        way, unit = np.sign(top.gradient[i]), np.arange(len(top.at)) == i
        if way and np.isfinite((box.high if way > 0 else box.low)[i]):
            u = top.at + 9 * way * unit / box.unit
            there = maximise(objective, u, top.moving & ~unit, top.curvature, noise / 5)
            if there.value > top.value - noise:
                top = there._replace(trace=np.r_[top.trace, there.trace[-1:]])
    return top


def measure_curvature(objective: Objective, top: Optimum, errors: float = 0.5) -> Optimum:
    """With its curvature from differences of gradients, so many standard errors each way."""
    block = np.ix_(top.moving, top.moving)
    values, vectors = np.linalg.eigh(top.curvature[block])
    changes = []
    for value, vector in zip(values, vectors.T, strict=True):
        step, length = np.zeros_like(top.at), errors * min(1 / np.sqrt(value), 0.5)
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

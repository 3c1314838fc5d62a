"""The parameters' bounds, and free coordinates in which a search does not depend on their units.

A free coordinate is the logarithm of the distance to a bound, the logit between two, or else the
value itself. It is then measured in a unit that the likelihood gives: roughly the standard error
from one observation.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from sdes.infer.program import Point
from sdes.numerics.arrays import Vector

Objective = Callable[[Vector], Point]  # Of the free coordinates.
Mask = NDArray[np.bool_]

USUAL = 0.1  # The width that is assumed where none was measured, or none could be.
SHARP = 0.003  # A bounded coordinate keeps the unit 1 unless its width is below this.
NOTICED = 8.0  # A change in the log-likelihood that stands well out of its noise.
TRIES = 12


@dataclass(frozen=True)
class Box:
    """Bounds, which may be infinite, and where the search starts.

    Attributes:
        unit: Of each free coordinate. What is stored is in the unit 1.
        width: Each one's standard error with the others held, in that unit.
    """

    low: Vector
    high: Vector
    start: Vector
    unit: Any = 1.0
    width: Any = USUAL

    @property
    def scale(self) -> Vector:
        return np.where(self.start, np.abs(self.start), 1.0)

    @property
    def bounded(self) -> Mask:
        return np.isfinite(self.low) | np.isfinite(self.high)

    @property
    def origin(self) -> Vector:
        """The start in free coordinates, moved inside if it is on a bound."""
        return self.free(self.start + 0.01 * self._inward)

    @property
    def _inward(self) -> Vector:
        way = 1.0 * (self.start <= self.low) - (self.start >= self.high)
        return way * np.minimum(self.scale, self.high - self.low)

    def free(self, x: Vector) -> Vector:
        with np.errstate(all="ignore"):
            above, below = np.log(x - self.low), np.log(self.high - x)
            return self._choose(above - below, above, -below, x / self.scale) / self.unit

    def natural(self, u: Vector) -> tuple[Vector, Vector, Vector]:
        """The parameters x, dx/du, and the second derivative over the first."""
        with np.errstate(all="ignore"):
            u, span = u * self.unit, self.high - self.low
            share, up, down = expit(u), np.exp(u), np.exp(-u)
            return (
                self._choose(
                    self.low + span * share, self.low + up, self.high - down, u * self.scale
                ),
                self._choose(span * share * (1 - share), up, down, self.scale) * self.unit,
                self._choose(1 - 2 * share, 1 + 0 * u, -1 + 0 * u, 0 * u) * self.unit,
            )

    def objective(self, function: Callable[[Vector], Point]) -> Objective:
        """In free coordinates. Differences across a width stand in for a gradient of NaN."""

        def objective(u: Vector) -> Point:
            x, jacobian, _ = self.natural(u)
            point = function(x)
            gradient = point.gradient * jacobian
            for i in np.flatnonzero(~np.isfinite(gradient) & np.isfinite(point.value)):
                step = self.width / 2 * (np.arange(len(u)) == i)
                up, down = (function(self.natural(u + s)[0]).value for s in (step, -step))
                gradient[i] = (up - down) / (2 * step[i])
            usable = np.isfinite(point.value + gradient.sum())
            return point._replace(gradient=gradient) if usable else Point(-np.inf, 0 * u, False)

        return objective

    def inside(self, height: Callable[[Vector], float]) -> Vector:
        """The start, moved off any bound until the log-likelihood `height` begins to notice."""
        x = self.natural(self.origin)[0]
        for i in np.flatnonzero(self._inward):
            own = np.arange(len(x)) == i

            def at(share: float, own: Mask = own) -> Vector:
                inset = self._inward * np.minimum(share, (self.high - self.low) / self.scale / 2)
                return np.where(own, self.start + inset, x)

            share = _reach(lambda share: height(at(share)) - height(at(share / 8)), 0.01)
            x[i] = at(share / 8 if share else 0.01)[i]
        return x

    def measured(
        self, height: Callable[[Vector], float], x: Vector, guess: Vector, which: Mask, count: int
    ) -> "Box":
        """With the widths at x of the coordinates `which`, and the units that go with them.

        Args:
            guess: Of the widths, in the unit 1.
            count: Of the observations.
        """
        plain = replace(self, unit=1.0)
        u, widths = plain.free(x), np.full(len(x), USUAL)
        here = height(x) if which.any() else 0.0
        for i in np.flatnonzero(which):

            def drop(distance: float, own: Mask = np.arange(len(x)) == i) -> float:  # noqa: B008
                if distance > 4 and self.bounded[own]:
                    return np.inf
                ends = (plain.natural(u + way * distance * own)[0] for way in (-1, 1))
                return here - sum(map(height, ends)) / 2

            widths[i] = _reach(drop, 4 * guess[i]) / 4 or USUAL
        unit = np.where(self.bounded & (widths > SHARP), 1, widths * np.clip(count**0.5, 3, 30))
        return replace(self, unit=unit, width=np.minimum(widths / unit, 1 / 3))

    def _choose(self, both: Vector, low: Vector, high: Vector, neither: Vector) -> Vector:
        has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
        return np.select([has_low & has_high, has_low, has_high], [both, low, high], neither)


def _reach(change: Callable[[float], float], distance: float) -> float:
    """The distance at which a roughly quadratic change is `NOTICED`, or 0 if none is found."""
    low, high = 0.0, np.inf
    for _ in range(TRIES):
        size = abs(change(distance)) / NOTICED
        if 1 / 4 < size < 4:
            return distance / size**0.5
        low, high = (distance, high) if size < 1 else (low, distance)
        if high < 1.5 * low:
            break
        distance /= np.clip(size, 1e-8, 1e8) ** 0.5 if np.isfinite(size) else 10
        if not low * 1.2 < distance < high / 1.2:
            distance = np.sqrt(low * high)
    return 0.0

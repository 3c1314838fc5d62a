"""What an inference asks of a likelihood, whether it is exact or comes from particles."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax import Array

from sdes.model.graph import Graph
from sdes.model.model import Model
from sdes.numerics.arrays import Vector
from sdes.numerics.compiling import light_jit
from sdes.twist.backward import Filtered
from sdes.twist.correction import Correction
from sdes.twist.smoother import Forecast

Term = Callable[[Model], Array] | None
# The job's own Euler chain; one with cuts, crossings and Lamperti's coordinates; or none.
Scheme = Literal["euler", "adapted", "exact"]


class Resolution(NamedTuple):
    steps: int  # In each interval, on the finest grid. With particles, a multiple of 4.
    particles: int  # In a replicate. Even. For the exact scheme, its independent draws.
    kept: int = 1  # States kept from each interval. With particles, it divides steps / 2.
    correction: Correction | None = None
    tabled: bool = False  # Whether quadrature corrects the twist.
    scheme: Scheme = "euler"

    @property
    def sizes(self) -> "Resolution":
        """What is compiled in."""
        return self._replace(correction=None)

    @property
    def is_exact(self) -> bool:
        return self.scheme == "exact"


class Point(NamedTuple):
    """The log-likelihood at one value of the parameters."""

    value: float
    gradient: Vector
    resolved: bool  # Whether the grids are near enough to each other.


class Replicate(NamedTuple):
    """What one independent population of particles found, or the exact smoother."""

    sums: Vector  # (grids, stretches): the log-likelihood of each independent stretch
    means: Vector  # (2, nodes, kept, points, axes): on the two finer grids
    variances: Vector  # (nodes, kept, points, axes)
    distinct: Vector  # (nodes,): the effective number of different draws
    ess: Vector  # (nodes,): the effective share of the particles as they arrive
    draws: Vector  # (draws, nodes, kept, points, axes), equally weighted, in the steps' coordinates


class Program(ABC):
    """Compiled functions of one model and its data. They need float64.

    Args:
        build: The model at a vector of parameters, which is traced.
        term: A known function of the model, which is added to the log-likelihood.
    """

    def __init__(self, build: Callable[[Any], Model], graph: Graph, term: Term = None) -> None:
        self.build = build
        self.graph = graph
        self._term = term and (lambda x: term(build(x)))
        self._added = self._term and light_jit(jax.value_and_grad(self._term))

    def function(self, resolution: Resolution, limit: float, x: Any, key: Array) -> Array:
        """The log-likelihood from one replicate, for `jit`, `grad` and `vmap`.

        Extrapolation moves it by `limit` at most. Otherwise a search or a sampler would be drawn to
        parameters at which the coarser grid fails.
        """
        return self._function(resolution, limit, x, key) + (self._term(x) if self._term else 0)

    def point(
        self, resolution: Resolution, limit: float, x: Vector, keys: Array, gradient: bool = True
    ) -> Point:
        """The same, averaged over a replicate for each key. A gradient not asked for is NaN."""
        point = self._point(resolution, limit, x, keys, gradient)
        value, slope = jax.device_get(self._added(x)) if self._added else (0, 0)
        return Point(point.value + float(value), point.gradient + slope, point.resolved)

    def replicates(
        self, resolution: Resolution, x: Vector, keys: Iterable[Array], draws: int
    ) -> list[Replicate]:
        """One for each key, with this many draws of the whole path."""
        found = self._replicates(resolution, x, keys, draws)
        added = float(self._added(x)[0]) * np.eye(1, found[0].sums.shape[1]) if self._added else 0
        return [own._replace(sums=own.sums + added) for own in found]

    @abstractmethod
    def forecast(self, resolution: Resolution, x: Vector) -> tuple[Forecast, Vector]:
        """Each node from those above it, and the precision of what the data say of the root."""

    @abstractmethod
    def means(self, resolution: Resolution, x: Vector) -> Vector:
        """(nodes, kept, points, axes): a Gaussian approximation, in the steps' coordinates."""

    @abstractmethod
    def filtered(self, resolution: Resolution, x: Vector) -> Filtered: ...

    @abstractmethod
    def _function(self, resolution: Resolution, limit: float, x: Any, key: Array) -> Array: ...

    @abstractmethod
    def _point(
        self, resolution: Resolution, limit: float, x: Vector, keys: Array, gradient: bool
    ) -> Point: ...

    @abstractmethod
    def _replicates(
        self, resolution: Resolution, x: Vector, keys: Iterable[Array], draws: int
    ) -> list[Replicate]: ...

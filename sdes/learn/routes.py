"""Before the rounds: the routes of an interval, with trial bridges on each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from sdes.model.interval import Interval
from sdes.numerics.arrays import Vector
from sdes.numerics.compiling import light_jit
from sdes.smc.bridges import walk
from sdes.smc.weights import WeightStats
from sdes.twist import routes
from sdes.twist.auxiliary import Auxiliary
from sdes.twist.backward import twist_along
from sdes.twist.features import Probed, probe
from sdes.twist.routes import Route

TRIALS = 128  # Bridges on each route.
SLACK = 3.0  # A route is imitated if its merit is within this, and an SD, of the best one's.


class Searched(NamedTuple):
    routes: list[Route]  # All that were found, the best first.
    imitated: int  # How many of them the network is first shown.
    probed: Probed  # Along those.
    known: Any  # The route of the auxiliary process that was given, if one was.


class RouteSearch:
    """Its compiled code serves every interval that `build` makes from arrays of one shape."""

    def __init__(self, build: Callable[[Any], Interval]) -> None:
        self._build = build
        self._stage = light_jit(self._improved)
        self._probe = light_jit(lambda given, *rest: probe(build(given), *rest))

    def __call__(
        self,
        given: Any,
        key: Array,
        starts: Vector,
        end: Vector | None,
        known: Auxiliary | None = None,
    ) -> Searched | None:
        """None if every trial bridge is lost.

        Args:
            starts: (n, d), of the trial bridges.
            end: Roughly where they end. Without it there is no search.
            known: An auxiliary process to set beside those that are found.
        """

        def stage(auxiliary: Auxiliary, share: float, own_key: Array) -> Route:
            return jax.device_get(self._stage(given, starts, auxiliary, share, own_key, key))

        own = None if known is None else stage(known, 0.0, key)
        found = [own] if own else []
        if end is not None:
            interval, start = self._build(given), starts.mean(axis=0, dtype=float)
            linear = interval.sde.is_linear(*jax.device_put((interval.times[0], start)))
            lines = routes.lines(interval, start, end, key)[: 1 if linear else None]
            found += routes.search(stage, lines, key, linear)
        if not (found := routes.distinct(found)):
            return None
        least = found[0].merit - SLACK - WeightStats.of(found[0].log_weights).spread
        imitated = [route for route in found if route.merit > least]
        paths = np.concatenate([route.paths[np.isfinite(route.log_weights)] for route in imitated])
        some = paths[np.linspace(0, len(paths) - 1, len(starts)).astype(int)]
        probed = jax.device_get(self._probe(given, found[0].auxiliary, some))
        return Searched(found, len(imitated), probed._replace(paths=paths), own)

    def _improved(
        self, given: Any, starts: Array, old: Auxiliary, share: Array, key: Array, trial_key: Array
    ) -> Route:
        interval = self._build(given)
        auxiliary = routes.improve(interval, starts.mean(axis=0), old, share, key)
        twist = twist_along(interval, auxiliary)
        trial = walk(twist, trial_key, starts)
        return Route(auxiliary, trial.paths, trial.log_weights, twist.aims(trial.paths))

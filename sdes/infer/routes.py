"""The search for routes on a graph's intervals, and the tables from which their rounds begin."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from sdes.learn.routes import TRIALS, RouteSearch
from sdes.model.graph import Graph
from sdes.model.interval import Interval
from sdes.model.model import Model
from sdes.numerics.arrays import Vector, take
from sdes.numerics.compiling import light_jit
from sdes.twist.auxiliary import Auxiliary
from sdes.twist.backward import Filtered
from sdes.twist.correction import IntervalEnd, IntervalTables, pointwise
from sdes.twist.features import Probed, survey
from sdes.twist.routes import is_alike

NEEDS = 1e-3, 4  # The range of a weight's relative variance by which rounds share out their paths.
WELL_POSED = 1e6  # The largest condition number of a noise, in even units, that is inverted.


class Routes(NamedTuple):
    """What was found on one interval."""

    ending: IntervalEnd
    auxiliary: Auxiliary  # The best route's, with its drift less the model's own.
    probed: Probed
    is_new: bool  # Whether a route that counts is not the smoother's.
    shown: list[Vector]  # If several count, paths on all of them, and their aims.


class RouteFinder:
    def __init__(self, build: Callable[[Any], Model], graph: Graph, steps: int) -> None:
        def interval(given: tuple[Array, IntervalEnd]) -> Interval:
            return given[1].interval(build(given[0]), graph, steps)

        self._search = RouteSearch(interval)
        self._pointwise = light_jit(lambda given, path: pointwise(interval(given), path))

    def __call__(
        self, x: Vector, filtered: Filtered, row: int, starts: Vector, search: bool, key: Array
    ) -> Routes | None:
        """From draws (S, d) of the parent's state. Without `search`, only the smoother's route."""
        known, later = take((filtered.auxiliary, filtered.later), row)
        known = known._replace(factor=known.factor[..., :0])
        given = x, (ending := IntervalEnd(np.asarray(row), known.path[-1], later))  # type: ignore[arg-type]
        starts, end = np.resize(starts, (TRIALS, starts.shape[1])), np.asarray(known.path[-1, :, 0])
        if not (found := self._search(given, key, starts, end if search else None, known)):
            return None
        best, imitated = found.routes[0].auxiliary, found.routes[: found.imitated]
        own = jax.device_get(self._pointwise(given, best.path))
        best = best._replace(drift=best.drift - own.drift, jacobian=best.jacobian - own.jacobian)
        kept = np.flatnonzero(
            np.isfinite(np.concatenate([route.log_weights for route in imitated]))
        )
        some = kept[np.linspace(0, len(kept) - 1, 2 * TRIALS).astype(int)]
        shown = [
            np.concatenate(a)[some]
            for a in zip(*((r.paths, r.aims) for r in imitated), strict=True)
        ]
        is_new = not all(is_alike(route, found.known) for route in imitated)
        return Routes(ending, best, found.probed, is_new, shown * (len(imitated) > 1))


def tables_of(
    graph: Graph, x: Vector, found: Sequence[Routes], draws: Vector, ess: Vector
) -> tuple[IntervalTables, tuple[Vector, ...]]:
    """The tables of these intervals, and what their network is to imitate.

    Args:
        draws: (S, nodes, d), of the state at each node.
        ess: (nodes,). The lower it is, the more of the rounds' paths an interval gets.
    """
    pairs = [(routes.ending, routes.auxiliary) for routes in found]
    ending, auxiliary = jax.tree.map(lambda *each: np.stack(each), *pairs)
    horizon = np.mean((graph.end - graph.begin)[ending.row])
    factor = np.nan_to_num(found[0].probed.factor)
    factor = factor / np.maximum(np.linalg.norm(factor, axis=1, keepdims=True), 1e-300)
    invertible = factor.shape[0] == factor.shape[1] and np.linalg.cond(factor) < WELL_POSED
    fields = survey([routes.probed for routes in found], horizon, bool(invertible))
    fields |= {"horizon": horizon, "centre": fields["mean"].mean(axis=(0, 1))}
    fields = {
        key: np.asarray(a, np.float32 if key == "links" else float) for key, a in fields.items()
    }
    starts = draws[:, graph.parent[ending.row]].swapaxes(0, 1)
    own = np.where([routes.is_new for routes in found], 0, ess[ending.row])
    fields["need"] = np.clip(1 / np.maximum(own, 1e-3) - 1, *NEEDS)
    fields["starts"] = starts[:, :1] if np.all(starts == starts[:, :1]) else starts
    fields["parameters"] = np.asarray(x) if len(x) else None  # A checkpoint holds no empty array.
    tables = IntervalTables(
        path=auxiliary.path[..., 0],
        drift=auxiliary.drift[..., 0],
        jacobian=auxiliary.jacobian,
        rows=ending.row,
        ends=ending.centre,
        precisions=ending.later.precision,
        shifts=ending.later.shift,
        **fields,
    )
    shown = [(slot, *routes.shown) for slot, routes in enumerate(found) if routes.shown]
    return tables, tuple(map(np.stack, zip(*shown, strict=True)))

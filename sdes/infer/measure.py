"""The log-likelihood at given parameters, at a resolution that grows until it is enough."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sdes.infer.budget import POOR, Budget, mean_ess
from sdes.infer.estimate import Estimate, estimate, solved
from sdes.infer.program import Replicate, Resolution
from sdes.infer.routes import Routes, tables_of
from sdes.infer.tasks import Run
from sdes.model.graph import Graph
from sdes.model.model import Model
from sdes.numerics.arrays import Vector
from sdes.twist.correction import IntervalTables, NetworkCorrection

# Makes the rounds for these tables, from what is to be imitated, and gives the network.
Train = Callable[[IntervalTables, tuple[Vector, ...]], Any]

AT_ONCE = 4  # Replicates in a task, or intervals that are searched.
DRAWS = 1000  # The most that are handed back.
STARTS = 32  # Draws of a node, from which rounds cross the intervals below it.
FAIR = 0.5  # An interval whose effective share is above this is left out of the rounds.
BETTER = 0.7  # What a network must leave of the worst node's −log ess, to repay its cost.
# A jump can leave an error of order √Δt, of which the third grid shows only a fifth. More steps
# gain little against it, so it widens the error and does not call for them.
SLOWER = 3.0


class Workers(NamedTuple):
    run: Run
    graph: Graph
    build: Callable[[Any], Model]
    train: Train | None = None  # Without it there is no search for routes, and there are no rounds.


class Measured(NamedTuple):
    resolution: Resolution
    replicates: list[Replicate]
    estimate: Estimate

    @property
    def limit(self) -> float:
        """How far extrapolation can be trusted near these parameters."""
        limit = 0.6 + 2 * abs(self.estimate.bias) + 2 * self.estimate.spread
        return limit if np.isfinite(limit) else 0.0


def measure(
    workers: Workers, budget: Budget, resolution: Resolution, x: Vector, briefly: bool = False
) -> Measured:
    """Raises the resolution until it is enough at x. Unless `briefly`, it then adds replicates."""
    while resolution.is_exact:
        [[only]] = workers.run("replicates", [(resolution, x, 0, 1, resolution.particles)])
        if (finer := budget.refined(resolution, [only], solved(only))) == resolution:
            return Measured(resolution, [only], solved(only))
        resolution = finer

    def replicated(
        own: Resolution, begin: int = 0, end: int = min(budget.replicates or 8, 8)
    ) -> Any:
        spans = [(i, min(i + AT_ONCE, end)) for i in range(begin, end, AT_ONCE)]
        found = workers.run("replicates", [(own, x, *span, budget.draws(own)) for span in spans])
        return [replicate for some in found for replicate in some]

    replicates = replicated(resolution)
    if budget.can_learn(resolution) and (
        correction := _learned(workers, budget, resolution, x, replicates)
    ):
        tried = replicated(corrected := resolution._replace(correction=correction))
        if budget.rounds or _is_better(tried, replicates, bool(correction.has_new_route)):
            resolution, replicates = corrected, tried
    while True:
        found = estimate(replicates, budget.is_rough)
        if (refined := budget.refined(resolution, replicates, found)).sizes != resolution.sizes:
            resolution, replicates = refined, replicated(refined)
        elif briefly or (wanted := budget.wanted(resolution, replicates, found)) <= len(replicates):
            remainder = found.remainder * (1 if budget.is_smooth else SLOWER)
            return Measured(resolution, replicates, found._replace(remainder=remainder))
        else:
            replicates += replicated(resolution, len(replicates), wanted)


def draws_of(replicates: list[Replicate]) -> Vector:
    """Whole paths, from each replicate in turn."""
    sound = [own for own in replicates if np.isfinite(own.sums[0]).all()] or replicates
    draws = np.stack([own.draws[: -(-DRAWS // len(sound))] for own in sound], axis=1)
    return draws.reshape(-1, *draws.shape[2:])[:DRAWS]


def _learned(
    workers: Workers, budget: Budget, resolution: Resolution, x: Vector, replicates: list[Replicate]
) -> NetworkCorrection | None:
    """Searches the hardest intervals for routes, and makes rounds if a route is new or one is poor.

    A high effective share does not spare an interval the search: it cannot see a lost route.
    """
    if workers.train is None:
        return None
    graph, ess = workers.graph, mean_ess(replicates)
    draws = draws_of(replicates)[:STARTS, :, -1, :, 0]
    crossed = (graph.end > graph.begin) & graph.informed
    rows = [row for row in np.argsort(ess, kind="stable").tolist() if crossed[row]]

    def searched(rows: list[int], search: bool) -> list[Routes]:
        size = AT_ONCE if search else AT_ONCE**2
        parts = [rows[i : i + size] for i in range(0, len(rows), size)]
        calls = [
            (resolution.steps, x, part, search, draws[:, graph.parent[part]]) for part in parts
        ]
        return [routes for some in workers.run("routes", calls) for routes in some if routes]

    count, most = budget.searches(resolution), max(budget.corrected(resolution), 1)
    found = searched(rows[:count], True)
    is_new = any(routes.is_new for routes in found)
    if not (budget.rounds or ess.min() < POOR or is_new):
        return None
    found = [own for own in found if own.is_new or ess[own.ending.row] < FAIR or budget.rounds]
    # Where one interval had a route that the smoother missed, any may have.
    others = [row for row in rows[count:] if is_new or ess[row] < FAIR or budget.rounds]
    room = max(most - len(found), 0)
    if not (found := found + searched(others[:room], is_new)):
        return None
    tables, shown = tables_of(graph, x, found, draws, ess)
    unsearched = np.asarray(len(others[room:]) * is_new)
    return NetworkCorrection(tables, workers.train(tables, shown), np.asarray(is_new), unsearched)


def _is_better(new: list[Replicate], old: list[Replicate], has_new_route: bool) -> bool:
    """Whether the weights are much more even, or the likelihood has risen, as a new route makes it.

    A route that is known to be new is kept unless the likelihood has clearly fallen.
    """
    ours, theirs = (np.array([own.sums[0].sum() for own in side]) for side in (new, old))
    with np.errstate(invalid="ignore"):
        rise = np.median(ours) - np.median(theirs)
        error = 2 * np.nan_to_num(np.sqrt((ours.var() + theirs.var()) / len(ours)))
    worst, before = (-np.log(max(mean_ess(side).min(), 1e-3)) for side in (new, old))
    return bool(rise > (-error if has_new_route else error) or worst < BETTER * before)

"""From the search for a twist, through the rounds, to the result that the run keeps."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from pipeline import stages
from pipeline.console import Bars
from pipeline.engine import Engine
from pipeline.errors import RunError
from pipeline.plan.rounds import BridgeRounds
from pipeline.record import Record
from pipeline.stages import numerics, trials
from pipeline.stages.generate import Plan
from pipeline.stages.learned import Fitted, Learned
from pipeline.stages.rounds.loop import Loop
from pipeline.stages.rounds.workers import key_for
from sdes.learn import diagnostics
from sdes.learn.routes import TRIALS
from sdes.numerics.arrays import Vector
from sdes.numerics.compiling import light_jit
from sdes.smc.bridges import twist_of
from sdes.smc.draws import Draw
from sdes.twist.routes import Route

USABLE = 0.05  # The ess from which bridges are worth imitating, or worth more than unweighed ones.


def refine(
    plan: Plan,
    rounds: BridgeRounds,
    record: Record,
    engine: Engine,
    adjoint: Learned | None,
    tried: dict[str, Draw],
) -> dict[str, Any]:
    """The outcome. `tried` has the adjoint's trial bridges, if they have weights."""
    learner, loop = rounds.learner, Loop(plan, record)
    if not (searched := learner.search(key_for(rounds, 1))):
        if adjoint:
            return {"kept": "adjoint"}
        still = np.tile(plan.problem.start.astype(plan.job.dtype), (1, plan.problem.steps, 1))
        causes = [*numerics.on_paths(plan.problem, still, 1)] or [
            "Try more steps, or dtype=float64."
        ]
        lost = "Every trial bridge blew up or left the model's domain."
        raise RunError(" ".join([lost, *causes, record.record().get("missed") or ""]).strip())

    def trial(params: Any, frame: Any) -> Draw:
        return trials.draw(Learned(plan, record, Fitted(learner, params, frame)))

    tables, routes, imitated = searched
    progress = first = loop.first(tables)
    tried = tried | {"twist": trial(first.kept.params, learner.baselines(tables)["start"])}
    enough = imitated == 1 and not rounds.are_needed(tried["twist"])
    if rounds.count == 0 or (rounds.count is None and enough):
        loop.save(first)
    else:
        shown = [(_trial(plan, route), route.aims) for route in routes[:imitated]]
        if adjoint and adjoint.has_weights and tried["adjoint"].ess >= USABLE:
            shown.append(_aimed(adjoint, tried["adjoint"].resample(key_for(rounds, 3), TRIALS)))
        with Bars() as bars:
            work = partial(loop.carry_out, engine, first, _joined(shown), bars)
            progress = stages.persist(record, work, "rounds")
        tried["rounds"] = trial(progress.kept.params, progress.tables)

    kept = max(reversed(tried), key=lambda name: trials.worth(tried[name]))
    if adjoint and not adjoint.has_weights and tried[kept].ess < USABLE:
        return {"kept": "adjoint"}
    own, schedule = tried.pop(kept), progress.schedule(rounds)
    routes = routes if learner.trains_on_itself else []
    others = tried | {f"route {i + 1}": _trial(plan, route) for i, route in enumerate(routes)}

    def signs() -> Iterator[str]:
        yield from diagnostics.disagreements(own, others)
        if kept == "rounds":
            yield from diagnostics.rising(schedule)
        if kept == "rounds" and learner.trains_on_itself:
            params, frame = progress.kept.params, progress.tables
            yield from diagnostics.unvisited(learner, params, frame, own, others, TRIALS)

    return {"kept": kept, "count": max(len(schedule.history) - 1, 0), "doubts": [*signs()][:1]}


def _trial(plan: Plan, route: Route) -> Draw:
    return Draw(plan.problem.grid, route.paths, route.log_weights)


def _aimed(sampler: Learned, draw: Draw) -> tuple[Draw, Vector]:
    @light_jit
    def aims(params: Any, frame: Any, paths: jax.Array) -> jax.Array:
        _, ends, times = sampler.problem.ends(len(paths))
        return twist_of(sampler.scorer, params, frame, ends, times).aims(paths)

    return draw, np.asarray(aims(sampler.params, sampler.frame, draw.paths))


def _joined(shown: list[tuple[Draw, Vector]]) -> tuple[Vector, ...]:
    """The paths that were not lost, and their aims. The twist alone needs no imitating."""
    if len(shown) <= 1:
        return ()
    kept = np.concatenate([draw.log_weights > -math.inf for draw, _ in shown])
    paths, aims = zip(*((draw.paths, aims) for draw, aims in shown), strict=True)
    return np.concatenate(paths)[kept], np.concatenate(aims)[kept]

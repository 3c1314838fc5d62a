"""From the search for a twist, through the rounds, to the result that the run keeps."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from pipeline import stages
from pipeline.engine import Engine
from pipeline.errors import RunError
from pipeline.plan.rounds import Rounds
from pipeline.record import Record
from pipeline.stages import trials
from pipeline.stages.generate import Plan
from pipeline.stages.learned import Fitted, Learned
from pipeline.stages.rounds.teach import Progress, Teaching
from pipeline.stages.rounds.workers import State, key_for
from sdes.bridges.sample import Draw
from sdes.compiling import light_jit
from sdes.ends import Vector
from sdes.rounds import doubts

USABLE = 0.05  # The ess from which bridges are worth imitating, or worth more than unweighed ones.
SCOUTS = 128  # Trial bridges on each route.


def refine(
    plan: Plan,
    rounds: Rounds,
    record: Record,
    engine: Engine,
    adjoint: Learned | None,
    tried: dict[str, Draw],
) -> dict[str, Any]:
    """The outcome. `tried` has the adjoint's trial bridges, if they have weights."""
    scorer, teaching = rounds.scorer, Teaching(plan, rounds, record)
    if not (scouted := scorer.scout(key_for(rounds, 1), SCOUTS)):
        if adjoint:
            return {"kept": "adjoint"}
        raise RunError(
            "Every trial bridge blew up or left the model's domain. Try more steps, or "
            f"dtype=float64. {record.record().get('missed') or ''}".strip()
        )

    def trial(params: Any, frame: Any) -> Draw:
        return trials.draw(Learned(plan, record, Fitted(scorer, params, frame)))

    state = State.first(scorer.init(scouted.scene, key_for(rounds, 2)))
    progress = first = Progress(scouted.scene, state, state)
    tried = tried | {"twist": trial(state.params, scorer.baselines(scouted.scene)["start"])}
    enough = scouted.taught == 1 and not rounds.are_needed(tried["twist"])
    if rounds.count == 0 or (rounds.count is None and enough):
        teaching.save(first)
    else:
        shown = [(route.trial, route.aims) for route in scouted.routes[: scouted.taught]]
        if adjoint and adjoint.has_weights and tried["adjoint"].ess >= USABLE:
            shown.append(_aimed(adjoint, tried["adjoint"].resample(key_for(rounds, 3), SCOUTS)))
        progress = stages.persist(
            record, lambda: teaching.carry_out(engine, first, _joined(shown)), "rounds"
        )
        tried["rounds"] = trial(progress.kept.params, progress.frame)

    kept = max(reversed(tried), key=lambda name: trials.worth(tried[name]))
    if adjoint and not adjoint.has_weights and tried[kept].ess < USABLE:
        return {"kept": "adjoint"}
    own, course = tried.pop(kept), progress.course(rounds)
    others = tried | {f"route {i + 1}": route.trial for i, route in enumerate(scouted.routes)}

    def signs() -> Iterator[str]:
        yield from doubts.disagreements(own, others)
        if kept == "rounds":
            yield from doubts.rising(course)
            params, frame = progress.kept.params, progress.frame
            yield from doubts.unvisited(scorer, params, frame, own, others, SCOUTS)

    return {"kept": kept, "count": max(len(course.seen) - 1, 0), "doubts": [*signs()][:1]}


def _aimed(sampler: Learned, draw: Draw) -> tuple[Draw, Vector]:
    @light_jit
    def aims(params: Any, frame: Any, paths: jax.Array) -> jax.Array:
        problem = sampler.problem
        return sampler.scorer.proposal(params, frame, problem.times).aims(problem, paths)

    return draw, np.asarray(aims(sampler.params, sampler.frame, draw.paths))


def _joined(shown: list[tuple[Draw, Vector]]) -> tuple[Vector, ...]:
    """The paths that were not lost, and their aims. The twist alone needs no imitating."""
    if len(shown) <= 1:
        return ()
    kept = np.concatenate([draw.log_weights > -math.inf for draw, _ in shown])
    paths, aims = zip(*((draw.paths, aims) for draw, aims in shown), strict=True)
    return np.concatenate(paths)[kept], np.concatenate(aims)[kept]

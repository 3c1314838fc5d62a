"""Rounds: where the adjoint's bridges are not good enough, a twist and a network that corrects it.

Trial bridges decide at each point whether to go on, and at the end which result the run keeps.
"""

import math
from typing import Any

import jax
import numpy as np

from pipeline import stages
from pipeline.engine import Engine
from pipeline.errors import RunError
from pipeline.plan.rounds import Rounds
from pipeline.record import Record
from pipeline.stages import learned, trials
from pipeline.stages.generate import Plan
from pipeline.stages.learned import Fitted, Learned
from sdes.bridges.sample import Draw
from sdes.compiling import light_jit
from sdes.ends import Vector

GOOD = 0.88  # The ess of the adjoint's bridges that needs no twist.
GOOD_IF_LINEAR = 0.8  # The adjoint's Gaussian then errs only by chance, and hides no route.
USABLE = 0.05  # The ess from which the adjoint's bridges are worth imitating.
SCOUTS = 128  # Trial bridges on each route.


def run(plan: Plan, record: Record, engine: Engine) -> None:
    """Records the outcome: which result is kept, after how many rounds, and with what doubts."""
    if (rounds := trials.rounds_of(plan, record)) and not record.record().get("rounds"):
        with stages.timed(record), plan.settings():
            record.update(rounds=_refine(plan, rounds, record, engine))


def _refine(plan: Plan, rounds: Rounds, record: Record, engine: Engine) -> dict[str, Any]:
    problem, tried = plan.problem, dict[str, Draw]()
    adjoint = Learned(plan, record, found) if (found := learned.adjoint(plan, record)) else None
    if adjoint and not problem.is_degenerate:
        tried["adjoint"] = trials.draw(adjoint)
        good = GOOD_IF_LINEAR if problem.sde.is_linear(*problem.origin) else GOOD
        if rounds.count is None and tried["adjoint"].ess >= good:
            return {"kept": "adjoint"}

    from pipeline.stages.rounds.teach import Progress, Teaching
    from pipeline.stages.rounds.workers import State, key_for
    from sdes.rounds import doubts

    scorer, teaching = rounds.scorer, Teaching(plan, rounds, record)
    if not (scouted := scorer.scout(key_for(rounds, 1), SCOUTS)):
        if adjoint:
            return {"kept": "adjoint"}
        raise RunError(
            "Every trial bridge blew up or left the model's domain. Try more steps, or "
            f"dtype=float64. {record.record().get('missed') or ''}".strip()
        )
    state = State.first(scorer.init(scouted.scene, key_for(rounds, 2)))
    first = Progress(scouted.scene, state, state)
    twist = Fitted(scorer, state.params, scorer.baselines(scouted.scene)["start"])
    tried["twist"], course = trials.draw(Learned(plan, record, twist)), None
    alone = scouted.taught == 1 and not rounds.are_needed(tried["twist"])
    if rounds.count == 0 or (rounds.count is None and alone):
        teaching.save(progress := first)
    else:
        shown = [(r.trial, r.aims) for r in scouted.routes[: scouted.taught]]
        if adjoint and "adjoint" in tried and tried["adjoint"].ess >= USABLE:
            shown.append(_aimed(adjoint, tried["adjoint"].resample(key_for(rounds, 3), SCOUTS)))

        def attempt() -> Progress:
            saved = Progress.read(rounds, record)
            if saved and len(saved.course(rounds).seen) > saved.course(rounds).last + 1:
                saved = None  # Fewer rounds are now asked for than were made.
            return teaching.carry_out(engine, saved or first, _joined(shown))

        progress = stages.persist(record, attempt, "rounds")
        result = Fitted(scorer, progress.kept.params, progress.frame)
        tried["rounds"], course = (
            trials.draw(Learned(plan, record, result)),
            progress.course(rounds),
        )

    kept = max(reversed(tried), key=lambda name: trials.worth(tried[name]))
    if adjoint and "adjoint" not in tried and tried[kept].ess < USABLE:
        return {"kept": "adjoint"}  # Its bridges have no weights, and these show nothing better.
    others = {name: draw for name, draw in tried.items() if name != kept}
    others |= {f"route {i + 1}": route.trial for i, route in enumerate(scouted.routes)}
    found_doubts = list(doubts.disagreements(tried[kept], others))
    if kept == "rounds" and course:
        found_doubts += doubts.rising(course)
        policy = scorer, progress.kept.params, progress.frame
        found_doubts += doubts.unvisited(*policy, tried[kept], others, SCOUTS)
    count = len(course.seen) - 1 if course else 0
    return {"kept": kept, "count": count, "doubts": found_doubts[:1]}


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

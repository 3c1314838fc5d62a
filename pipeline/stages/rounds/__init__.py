"""Rounds: where the adjoint's bridges are not good enough, a twist and a network that corrects it.

Trial bridges decide at each point whether to go on, and at the end which result the run keeps.
"""

from typing import Any

from pipeline import stages
from pipeline.engine import Engine
from pipeline.plan.rounds import BridgeRounds
from pipeline.record import Record
from pipeline.stages import learned, trials
from pipeline.stages.generate import Plan
from pipeline.stages.learned import Learned
from sdes.smc.draws import Draw

GOOD = 0.88  # The ess of the adjoint's bridges that needs no twist.
GOOD_IF_LINEAR = 0.8  # The adjoint's Gaussian then errs only by chance, and hides no route.


def run(plan: Plan, record: Record, engine: Engine) -> None:
    """Records the outcome: which result is kept, after how many rounds, and with what doubts."""
    if (rounds := trials.rounds_of(plan, record)) and not record.record().get("rounds"):
        with stages.timed(record), plan.settings():
            record.update(rounds=_outcome(plan, rounds, record, engine))


def _outcome(plan: Plan, rounds: BridgeRounds, record: Record, engine: Engine) -> dict[str, Any]:
    problem, tried = plan.problem, dict[str, Draw]()
    adjoint = Learned(plan, record, found) if (found := learned.adjoint(plan, record)) else None
    if adjoint and adjoint.has_weights:
        tried["adjoint"] = trials.draw(adjoint)
        good = GOOD_IF_LINEAR if problem.sde.is_linear(*problem.origin) else GOOD
        if rounds.count is None and tried["adjoint"].ess >= good:
            return {"kept": "adjoint"}

    from pipeline.stages.rounds.refine import refine  # A run that is good already loads none of it.

    return refine(plan, rounds, record, engine, adjoint, tried)

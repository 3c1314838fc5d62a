"""Trial bridges, by which a run chooses between its stages and their results."""

import contextlib
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from pipeline.console import warn
from pipeline.errors import Missed
from pipeline.plan.method import usual_samples
from pipeline.plan.rounds import BridgeRounds
from pipeline.record import Record
from pipeline.stages.learned import Fitted, Learned
from sdes.numerics.arrays import Vector
from sdes.numerics.resampling import merit
from sdes.smc.draws import Draw

if TYPE_CHECKING:
    from pipeline.stages.generate import Plan

# How far a start's best hundredth of log weights may lie above its best quarter. The poor paths say
# little: training mends them, so long as the good ones show it where the bridge is.
HOPELESS = 6.0


def rounds_of(plan: "Plan", record: Record) -> BridgeRounds | None:
    """A run that began to train in a folder of format 1 goes on as it would have then."""
    return None if record.record().get("format") == 1 else plan.method.rounds


def draw(learned: Learned) -> Draw:
    """As many bridges as evaluation draws by default, so that the two share compiled code."""
    problem, seed = learned.plan.problem, learned.plan.job.train.seed or 0
    starts = np.tile(problem.start, (usual_samples(problem), 1))
    return learned.draw(2**31 - 1 - seed, starts, None, problem.grid)


def worth(trial: Draw) -> float:
    """Its ess counts, and so does its log density, which a lost route lowers."""
    return trial.log_density[0] + math.log(trial.ess) if trial.ess else -math.inf


def best_from(learned: Learned, starts: Vector, times: Vector) -> Learned:
    """Rounds learn for the job's start. From any other, the adjoint's result may be the better."""
    if not learned.adjoint or (times[0] == 0 and np.all(starts == learned.problem.start)):
        return learned
    if not learned.adjoint.has_weights:
        return learned.adjoint
    some = starts[np.arange(512) * len(starts) // 512]

    def judge(candidate: Learned) -> float:
        trial = candidate.draw(0, some, None, times)
        return merit(trial.log_weights) if trial.caveat else worth(trial)

    return max(learned.adjoint, learned, key=judge)


def check_start(plan: "Plan", record: Record, params: Any, frame: Any) -> None:
    """Raises `Missed` if rounds can follow, and the adjoint's fitted start is hopeless."""
    problem, scorer = plan.problem, plan.method.scorer
    with plan.settings():
        if not rounds_of(plan, record) or problem.is_degenerate:
            return
        if problem.sde.is_linear(*problem.origin):
            return
        untrained = frame.replace(trust=np.zeros_like(problem.grid, plan.job.dtype))
        trial = draw(Learned(plan, record, Fitted(scorer, params, untrained)))
    low, high = np.quantile(trial.log_weights, [0.75, 0.99], method="higher")
    if low == -math.inf or high - low > HOPELESS:
        raise Missed("Trial bridges show that the adjoint paths miss the bridge.")


@contextlib.contextmanager
def cut_short(plan: "Plan", record: Record) -> Iterator[None]:
    """Ends the adjoint's stages for good if they miss the bridge and rounds can follow."""
    try:
        yield
    except Missed as cause:
        if not rounds_of(plan, record):
            raise
        record.update(missed=str(cause))
        warn(f"{str(cause).partition('. ')[0].rstrip('.')}. The run goes on from a twist instead.")

"""Plain warnings about a result that should not be taken at face value, with what to try."""

import math
from collections.abc import Iterator

import numpy as np

from pipeline.plan.method import flow_of
from pipeline.stages.learned import Learned
from sdes.adjoint.cloud import Health
from sdes.smc.draws import LOW_ESS, Draw, Resampled

MAX_BIAS = 0.05
MAX_OFFSET = 4.0  # Standard deviations from the adjoint cloud's mean.
FEW_ANCESTORS = 5
MORE_ROUNDS = "a larger rounds.count or rounds.paths, or another seed"


def on_draw(learned: Learned, draw: Draw) -> Iterator[str]:
    problem, t, starts = learned.problem, float(draw.times[0]), np.asarray(draw.paths[:, 0])
    if (offset := learned.scorer.offset(learned.frame, t, starts)) > MAX_OFFSET:
        yield (
            f"The adjoint paths do not cover this start: it lies {offset:.0f} standard deviations "
            "from them, so the score there is an extrapolation. Run the job with this start and "
            "a tilt (data.tilt=auto, or 0.5 for a narrower one)."
        )
    own = t == 0 and np.allclose(starts, problem.start)
    for doubt in learned.doubts if own else []:
        yield f"These bridges may have lost a route, whatever their ess. {doubt} Try {MORE_ROUNDS}."
    if draw.caveat and learned.is_refined and not own:
        yield "These bridges follow what was learned for the job's start, and have no ess to check."
    if draw.lost:
        yield (
            f"{draw.lost} of {len(draw.log_weights)} bridges blew up or left the model's domain, "
            "and have no weight. Try a finer time grid."
        )
    if draw.caveat:
        if not learned.has_weights:  # The other caveats follow from what was asked for.
            yield draw.caveat
    elif draw.ess < LOW_ESS:
        mend = "more train.steps and data.paths, or another data.tilt (0.7 or 1.5)"
        if learned.is_refined:
            mend = MORE_ROUNDS
        if flow_of(problem):
            mend = "sampling more bridges with --smc, a larger shapes.noise or fewer shapes.points"
        if flow_of(problem) and problem.end.is_point:
            mend = (
                "or an end that need not be hit exactly: set shapes.noise to its digitising "
                "error, such as 0.02 with shapes.align"
            )
        yield (
            f"ess is low ({draw.ess:.3f}): these bridges are far from the true ones, and even "
            f"weighted estimates are noisy. Try a finer time grid, {mend}."
        )
    elif not (isinstance(draw, Resampled) or draw.is_judged):
        yield (
            f"{len(draw.log_weights)} bridges are too few to judge their weights: about "
            f"{draw.ess * len(draw.log_weights):.0f} are effective, and Pareto's k is "
            f"{draw.pareto_k:.2g}. ess is at most {draw.ess:.2g}, and may be far lower. Draw more, "
            "as with evaluate.samples."
        )


def on_cloud(health: Health, shard_paths: int) -> Iterator[str]:
    if health.ancestors[0] * shard_paths < FEW_ANCESTORS:
        yield (
            f"Fewer than {FEW_ANCESTORS} paths of a shard have descendants at time 0, so the "
            "early score rests on little data. Try a larger data.shard_paths."
        )
    if np.median(health.stiffness) > 0.5:
        yield "The drift is stiff for this time grid. Raise steps."


def on_steps(bias: float, error: float, steps: int, refine: int) -> Iterator[str]:
    """`bias` is that of the grid which is `refine` times finer than the job's."""
    if abs(bias) > max(MAX_BIAS, 3 * error):
        wanted = math.ceil(abs(bias) / MAX_BIAS) * steps
        yield (
            f"The time step shifts log_density by about {bias:+.2g}, and that of bridges on the "
            f"job's own grid by {bias * refine:+.2g}. For a shift of {MAX_BIAS} in log_density, "
            f"raise steps to {wanted}."
        )

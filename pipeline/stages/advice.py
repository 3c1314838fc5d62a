"""Plain warnings about a result that should not be taken at face value, with what to try."""

from collections.abc import Iterator

import numpy as np

from pipeline.plan.method import flow_of
from pipeline.stages.learned import Learned
from sdes.bridges.sample import Draw
from sdes.cloud import Health

LOW_ESS = 0.1
MAX_OFFSET = 4.0  # Standard deviations from the adjoint cloud's mean.
FEW_ANCESTORS = 5


def on_draw(learned: Learned, draw: Draw) -> Iterator[str]:
    problem, t, starts = learned.problem, float(draw.times[0]), np.asarray(draw.paths[:, 0])
    if (offset := learned.scorer.offset(learned.frame, t, starts)) > MAX_OFFSET:
        yield (
            f"The adjoint paths do not cover this start: it lies {offset:.0f} standard deviations "
            "from them, so the score there is an extrapolation. Run the job with this start and "
            "a tilt (data.tilt=auto, or 0.5 for a narrower one)."
        )
    if draw.lost:
        yield (
            f"{draw.lost} of {len(draw.paths)} bridges blew up or left the model's domain, and "
            "have no weight. Try a finer time grid."
        )
    if draw.caveat:
        if problem.is_degenerate:  # The other caveats follow from what was asked for.
            yield draw.caveat
    elif draw.ess < LOW_ESS:
        mend = "more train.steps and data.paths, or another data.tilt (0.7 or 1.5)"
        if flow_of(problem):
            mend = "fewer shapes.points, a smaller sde.width or a larger sde.nugget"
        yield (
            f"ess is low ({draw.ess:.3f}): these bridges are far from the true ones, and even "
            f"weighted estimates are noisy. Try a finer time grid, {mend}."
        )


def on_cloud(health: Health, shard_paths: int) -> Iterator[str]:
    if health.ancestors[0] * shard_paths < FEW_ANCESTORS:
        yield (
            f"Fewer than {FEW_ANCESTORS} paths of a shard have descendants at time 0, so the "
            "early score rests on little data. Try a larger data.shard_paths."
        )
    if np.median(health.stiffness) > 0.5:
        yield "The drift is stiff for this time grid. Raise steps."

"""Plain warnings about a result that should not be taken at face value, with what to try."""

from collections.abc import Iterator

import numpy as np

from sdes.bridges.sample import Draw
from sdes.cloud import Health
from sdes.flow import ShapeSDE
from sdes.problem import Problem
from sdes.score.method import Frame

LOW_ESS = 0.1
MAX_OFFSET = 4.0  # Standard deviations from the adjoint cloud's mean.
FEW_ANCESTORS = 5


def on_draw(problem: Problem, frame: Frame, draw: Draw) -> Iterator[str]:
    if (offset := _offset(problem, frame, draw)) > MAX_OFFSET:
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
        if isinstance(problem.sde, ShapeSDE):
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


def _offset(problem: Problem, frame: Frame, draw: Draw) -> float:
    """The largest distance of a start from the cloud, along any one coordinate."""
    if "mean" not in frame:
        return 0.0
    row = min(round(float(draw.times[0]) / problem.dt), problem.steps - 1)
    mean, variance = (np.asarray(frame[name])[row] for name in ("mean", "variance"))
    if "slope" in frame:
        variance = variance + np.asarray(frame["slope"])[row] ** 2 @ np.asarray(
            frame["end_variance"]
        )
    return float(np.max(np.abs(np.asarray(draw.paths[:, 0]) - mean) / np.sqrt(variance)))

"""Resampling of outlines at equal steps of arc length."""

from collections.abc import Sequence

import numpy as np

from pipeline.errors import InputError
from pipeline.inputs.table import Array

MAX_RESAMPLED = 100_000


def runs_of(
    size: int, curves: Sequence[int] | None, closed: bool | Sequence[bool], fixed: int
) -> tuple[tuple[int, ...], tuple[bool, ...], list[bool]]:
    """The point count of each run, whether it is a loop, and whether it is single landmarks."""
    runs = tuple(map(int, filter(None, (fixed, size - fixed)) if curves is None else curves))
    if sum(runs) != size or min(runs) < 1:
        raise InputError(
            f"curves must be positive counts that add up to the {size} points, not {list(runs)}."
        )
    if fixed not in (0, runs[0]):
        raise InputError(f"fixed is {fixed}, but the first run of curves has {runs[0]} points.")
    loops = [closed] * len(runs) if isinstance(closed, bool) else list(closed)
    if len(loops) != len(runs):
        raise InputError(f"closed has {len(loops)} entries for {len(runs)} curves.")
    kept = [count == 1 or (index == 0 and fixed > 0) for index, count in enumerate(runs)]
    return runs, (loops[0] and not fixed, *loops[1:]), kept


def resample(curve: Array, count: int, closed: bool) -> Array:
    """`count` points evenly along a polygon, from its first point; an open one keeps its last."""
    corners = np.vstack([curve, curve[:1]]) if closed else curve
    arc = np.concatenate([[0.0], np.linalg.norm(np.diff(corners, axis=0), axis=1).cumsum()])
    stations = np.linspace(0.0, arc[-1], count, endpoint=not closed)
    return np.stack([np.interp(stations, arc, axis) for axis in corners.T], axis=1)


def resample_runs(
    shape: Array,
    runs: Sequence[int],
    counts: Sequence[int],
    closed: Sequence[bool],
    kept: Sequence[bool],
) -> Array:
    """A shape with each run of points resampled to its count, unless it is `kept`."""
    pieces = zip(np.split(shape, np.cumsum(runs)[:-1]), counts, closed, kept, strict=True)
    return np.concatenate(
        [run if keep and len(run) == n else resample(run, n, loop) for run, n, loop, keep in pieces]
    )


def point_counts(
    points: int | Sequence[int], curves: Sequence[int], closed: Sequence[bool], kept: Sequence[bool]
) -> tuple[int, ...]:
    """How many points each run gets. Those that are `kept` are no curves and stay as they are."""
    if all(kept):
        raise InputError("points: the shapes are single landmarks, with no curve to resample.")
    if not 0 < (total := int(np.sum(points))) <= MAX_RESAMPLED:
        raise InputError(f"points must come to between 1 and {MAX_RESAMPLED:,}, not {total}.")
    counts = _share(total, curves, kept) if np.ndim(points) == 0 else np.asarray(points).tolist()
    if len(counts) != len(curves):
        raise InputError(f"points has {len(counts)} counts for {len(curves)} curves.")
    for index, count in enumerate(counts):
        if kept[index] and count != curves[index]:
            raise InputError(
                f"points: run {index + 1} is no curve and keeps its count of {curves[index]}, "
                f"not {count}."
            )
        if not kept[index] and count < (least := 3 if closed[index] else 2):
            raise InputError(
                f"points leaves {max(count, 0)} for curve {index + 1}, which needs at least "
                f"{least}. Ask for more."
            )
    return tuple(counts)


def _share(total: int, curves: Sequence[int], kept: Sequence[bool]) -> list[int]:
    """Share a total in proportion to the given counts, by largest remainder."""
    reserved = np.where(kept, curves, 0)
    weights, free = curves - reserved, total - reserved.sum()
    counts, remainders = np.divmod(free * weights, weights.sum())
    counts[np.argsort(-remainders, kind="stable")[: free - counts.sum()]] += 1
    return (counts + reserved).tolist()

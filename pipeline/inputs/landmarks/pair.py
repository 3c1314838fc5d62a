"""Two specimens made ready for a bridge, and paths between them brought back to the user."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pipeline.errors import InputError
from pipeline.inputs.landmarks.collection import Array, some
from pipeline.inputs.landmarks.outlines import point_counts, resample
from pipeline.inputs.landmarks.procrustes import Frame, rms_radius

_ENDS = np.array([0.0, 1.0])
_RESOLUTION = 1e-9  # of the RMS radius: points closer than this are one


@dataclass(frozen=True, eq=False)
class Pair:
    """The two ends of a bridge.

    Attributes:
        start, end: (working points, dim), in the working frame and with repeated points merged.
        curves: The point counts of the runs after resampling, as `restore` returns them.
        closed: Whether each run is a loop.
        given: (2, points, dim), the start and end in the user's coordinates, after resampling.
        index: For each of those points, the working point that stands for it.
    """

    start: Array
    end: Array
    curves: tuple[int, ...]
    closed: tuple[bool, ...]
    given: Array
    index: NDArray[np.intp]
    frame: Frame

    @property
    def working_curves(self) -> tuple[int, ...]:
        """The point counts of the runs in `start` and `end`: `curves` less the merged points."""
        runs = np.repeat(np.arange(len(self.curves)), self.curves)
        firsts = np.unique(self.index, return_index=True)[1]
        return tuple(np.bincount(runs[firsts], minlength=len(self.curves)).tolist())

    def restore(self, paths: ArrayLike, fractions: ArrayLike) -> Array:
        """Working (..., times, points, dim) paths in the user's coordinates, merged points back.

        `fractions` gives each time as a share of the horizon. A path that is on `start` at 0, or on
        `end` at 1, gives the user's specimen bit for bit, even if it was run in single precision.
        """
        working, times = np.asarray(paths, np.float64), np.asarray(fractions, np.float64)
        if times.ndim != 1 or working.shape[-3:] != (len(times), *self.start.shape):
            raise ValueError(
                f"Paths of shape {working.shape} do not fit fractions of shape {times.shape} and "
                f"working points of shape {self.start.shape}."
            )
        restored = self.frame.to_user(working[..., self.index, :], times)
        for fraction, shape, given in zip(_ENDS, (self.start, self.end), self.given, strict=True):
            for time in np.flatnonzero(times == fraction):
                same = working[..., time, :, :].astype(np.float32) == shape.astype(np.float32)
                restored[..., time, :, :][same.all(axis=(-2, -1))] = given
        return restored


def prepare_pair(
    start: ArrayLike,
    end: ArrayLike,
    *,
    align: bool = False,
    points: int | Sequence[int] | None = None,
    curves: Sequence[int] | None = None,
    closed: bool | Sequence[bool] = False,
    fixed: int = 0,
) -> Pair:
    """Resample, align and merge two (points, dim) shapes whose points correspond.

    Args:
        align: Work where both shapes are centred, have RMS radius 1 and face the same way. The
            frame is fitted before resampling, so it is the same for every `points`.
        points: Resample by arc length, to a total that the curves share in proportion to their
            counts, or to one count a run.
        curves: The point counts of the consecutive runs; by default all points are one curve.
        closed: Whether the curves are loops: one answer for all, or one a run.
        fixed: The size of the first run, if it holds single landmarks that must not be resampled.
    """
    given = _stack(start, end)
    runs, loops = _runs(given.shape[1], curves, closed, fixed)
    frame = Frame.fit(*given) if align else Frame.identity(given.shape[2])
    if points is not None:
        kept = [count == 1 or (index == 0 and fixed > 0) for index, count in enumerate(runs)]
        counts = point_counts(points, runs, loops, kept)
        pieces = np.split(given, np.cumsum(runs)[:-1], axis=1)
        resampled = [
            piece if keep else np.stack([resample(curve, count, loop) for curve in piece])
            for piece, count, loop, keep in zip(pieces, counts, loops, kept, strict=True)
        ]
        given, runs = np.concatenate(resampled, axis=1), counts
    firsts, index = np.unique(_repeats(given, resampled=points is not None), return_inverse=True)
    working = frame.to_working(given[:, firsts], _ENDS)
    return Pair(working[0], working[1], runs, loops, given, index, frame)


def _stack(start: ArrayLike, end: ArrayLike) -> Array:
    first, second = np.asarray(start, np.float64), np.asarray(end, np.float64)
    for name, shape in (("start", first), ("end", second)):
        if shape.ndim != 2 or shape.shape[1] not in (2, 3) or not len(shape):
            raise InputError(f"The {name} must have shape (points, 2 or 3), not {shape.shape}.")
        if absent := (np.flatnonzero(~np.isfinite(shape).all(axis=1)) + 1).tolist():
            raise InputError(f"The {name} has no finite coordinates at point {some(absent)}.")
    if first.shape != second.shape:
        raise InputError(
            f"The start has {len(first)} points in {first.shape[1]}-D and the end {len(second)} in "
            f"{second.shape[1]}-D. A bridge needs the same points on both."
        )
    return np.stack([first, second])


def _runs(
    size: int, curves: Sequence[int] | None, closed: bool | Sequence[bool], fixed: int
) -> tuple[tuple[int, ...], tuple[bool, ...]]:
    """The point count of each run, and whether it is a loop."""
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
    return runs, (loops[0] and not fixed, *loops[1:])


def _repeats(shapes: Array, resampled: bool) -> NDArray[np.intp]:
    """For each point, the first that lies in the same place, which must hold in both shapes.

    Points in one place get the same noise, so no path can part them or bring them together.
    """
    start, end = map(_first_in_place, shapes)
    for name, other, own, theirs in (("start", "end", start, end), ("end", "start", end, start)):
        if parted := np.flatnonzero(theirs[own] != theirs).tolist():
            more = f" (as do {len(parted) - 1} more pairs)" if len(parted) > 1 else ""
            raise InputError(
                f"Points {own[parted[0]] + 1} and {parted[0] + 1}{' after resampling' * resampled} "
                f"coincide in the {name} but not in the {other}{more}, which makes the covariance "
                "singular. Move one of them, or remove it from both shapes."
            )
    return start


def _first_in_place(shape: Array) -> NDArray[np.intp]:
    cells = np.rint((shape - shape[0]) / (_RESOLUTION * rms_radius(shape) or 1.0)).astype(np.int64)
    _, first, inverse = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    return first[inverse]

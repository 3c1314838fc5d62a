"""Two specimens made ready for a bridge, and paths between them brought back to the user."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pipeline.errors import InputError
from pipeline.inputs.landmarks.outlines import point_counts, resample_runs, runs_of
from pipeline.inputs.landmarks.procrustes import Frame, rms_radius
from pipeline.inputs.table import Array
from pipeline.inputs.text import some

_ENDS = np.array([0.0, 1.0])
_RESOLUTION = 1e-9  # of the RMS radius: points closer than this are one
_FIT_POINTS = 256  # a curve, for aligning outlines whose points do not correspond


@dataclass(frozen=True, eq=False)
class Pair:
    """The two ends of a bridge.

    Attributes:
        start, end: (working points, dim), in the working frame and with repeated points merged.
        curves: The point counts of the runs after resampling, as `restore` returns them.
        closed: Whether each run is a loop.
        given: (2, points, dim), the start and end in the user's coordinates, after resampling.
        index: For each of those points, the working point that stands for it.
        notes: What the user should know before a bridge is built.
    """

    start: Array
    end: Array
    curves: tuple[int, ...]
    closed: tuple[bool, ...]
    given: Array
    index: NDArray[np.intp]
    frame: Frame
    notes: tuple[str, ...] = ()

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
    end_curves: Sequence[int] | None = None,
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
        end_curves: The end's `curves`, if they differ. Outlines that differ need `points`.
    """
    shapes = _checked(start, "start"), _checked(end, "end")
    sizes, dims = zip(*(shape.shape for shape in shapes), strict=True)
    if dims[0] != dims[1] or (sizes[0] != sizes[1] and points is None):
        raise InputError(
            f"The start has {sizes[0]} points in {dims[0]}-D and the end {sizes[1]} in "
            f"{dims[1]}-D. A bridge needs the same points on both."
            + " If they are outlines, set points=N to resample them."
            * (dims[0] == dims[1])
        )
    runs, loops, kept = runs_of(sizes[0], curves, closed, fixed)
    theirs = runs_of(sizes[1], end_curves or (curves if len(runs) > 1 else None), False, fixed)[0]
    if theirs != runs and (points is None or len(theirs) != len(runs)):
        raise InputError(
            f"The start has curves of {list(runs)} points and the end of {list(theirs)}. "
            "They need as many curves, and then set points=N to resample them."
        )

    def resampled(counts: Sequence[int]) -> Array:
        return np.stack(
            [
                resample_runs(shape, own, counts, loops, kept)
                for shape, own in zip(shapes, (runs, theirs), strict=True)
            ]
        )

    even = [count if keep else _FIT_POINTS for count, keep in zip(runs, kept, strict=True)]
    matched = np.stack(shapes) if theirs == runs else resampled(even)
    frame = Frame.fit(*matched) if align else Frame.identity(dims[0])
    counts = runs if points is None else point_counts(points, runs, loops, kept)
    given = matched if points is None else resampled(counts)
    places = np.stack([first_in_place(shape) for shape in given], axis=1)
    _, first, inverse = np.unique(places, axis=0, return_index=True, return_inverse=True)
    firsts, index = np.unique(first[inverse], return_inverse=True)
    working = frame.to_working(given[:, firsts], _ENDS)
    return Pair(working[0], working[1], counts, loops, given, index, frame)


def _checked(points: ArrayLike, name: str) -> Array:
    shape = np.asarray(points, np.float64)
    if shape.ndim != 2 or shape.shape[1] not in (2, 3) or not len(shape):
        raise InputError(f"The {name} must have shape (points, 2 or 3), not {shape.shape}.")
    if absent := (np.flatnonzero(~np.isfinite(shape).all(axis=1)) + 1).tolist():
        raise InputError(f"The {name} has no finite coordinates at point {some(absent)}.")
    return shape


def first_in_place(shape: Array) -> NDArray[np.intp]:
    """For each point, the first that lies in the same place."""
    cells = np.rint((shape - shape[0]) / (_RESOLUTION * rms_radius(shape) or 1.0)).astype(np.int64)
    _, first, inverse = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    return first[inverse]

"""Many specimens in one frame, as the tips of a tree need them. A missing point is NaN."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pipeline.errors import InputError
from pipeline.inputs.landmarks.collection import Landmarks
from pipeline.inputs.landmarks.outlines import point_counts, resample_runs, runs_of
from pipeline.inputs.landmarks.procrustes import rms_radius, superimposed
from pipeline.inputs.table import Array


@dataclass(frozen=True, eq=False)
class Sample:
    shapes: Array  # (specimens, points, dim)
    mean: Array
    root: Array | None
    outlines: list[NDArray[np.intp]]  # The points of each curve, as they are joined in a picture.
    format: str  # The file's.
    notes: tuple[str, ...]


def prepare_sample(
    file: Landmarks,
    shapes: Array,
    places: Sequence[str],
    root: Array | None = None,
    *,
    align: bool = False,
    points: int | Sequence[int] | None = None,
    curves: Sequence[int] | None = None,
    closed: bool | Sequence[bool] = False,
) -> Sample:
    """Resamples and aligns these specimens of the file, and a `root` that has no say in it."""
    count, size, dim = shapes.shape
    if root is not None and root.shape != (size, dim):
        raise InputError(
            f"start: has {len(root)} points in {root.shape[1]}-D, but the tips have {size} in "
            f"{dim}-D."
        )
    seen = np.isfinite(shapes).all(axis=2)
    if not seen.any(axis=0).all():
        raise InputError(
            f"{file.source}: no specimen has point {np.argmin(seen.any(axis=0)) + 1}. Remove it."
        )
    every = shapes if root is None else np.concatenate([shapes, root[None]])

    given = curves or file.curves
    marked = next((r.closed for r in file.records if len(r.closed) == len(given or [size])), False)
    runs, loops, kept = runs_of(size, given, closed or marked, 0 if curves else file.fixed)
    if points is not None:
        if not seen.all():
            raise InputError(f"{places[int(np.argmin(seen.sum(axis=1)))]}: {_WHOLE}")
        counts = point_counts(points, runs, loops, kept)
        every, runs = np.stack([resample_runs(x, runs, counts, loops, kept) for x in every]), counts
    pieces = zip(np.split(np.arange(sum(runs)), np.cumsum(runs)[:-1]), loops, kept, strict=True)
    outlined = len(runs) > 1 or curves or points or any(loops)
    outlines = [np.r_[run, run[:1]] if loop else run for run, loop, lone in pieces if not lone]

    sizes = np.nansum(np.nanvar(every, axis=1), axis=1)[:count] * (seen.sum(axis=1) >= dim)
    if align and not sizes.all():
        raise InputError(f"{places[int(np.argmin(sizes))]}: too few different points to align.")
    aligned = _aligned(every, count) if sizes.all() else every
    notes = (_UNALIGNED,) * (not align and _spread(every[:count]) > 3 * _spread(aligned[:count]))
    every = aligned if align else every
    mean, root = np.nanmean(every[:count], axis=0), None if root is None else every[-1]
    return Sample(every[:count], mean, root, outlines if outlined else [], file.format, notes)


_WHOLE = "an outline with a missing point cannot be resampled. Leave out shapes.points."
_UNALIGNED = (
    "The specimens differ far more in place, size or direction than in shape. Set align=true, "
    "unless that is part of what evolves."
)


def _aligned(shapes: Array, count: int) -> Array:
    """Generalised Procrustes alignment with the mean of the first `count`, of RMS radius 1."""
    mean = shapes[np.argmin(np.isnan(shapes[:count]).sum(axis=(1, 2)))]
    for _ in range(8):
        whole = mean[np.isfinite(mean).all(axis=1)]
        mean = (mean - whole.mean(axis=0)) / rms_radius(whole)
        moved = np.stack([superimposed(shape, mean) for shape in shapes])
        mean = np.nanmean(moved[:count], axis=0)
    return moved


def _spread(shapes: Array) -> float:
    """The specimens' RMS distance from their mean, over their size."""
    return float(np.sqrt(np.nanvar(shapes, axis=0).mean() / np.nanvar(shapes, axis=1).mean()))

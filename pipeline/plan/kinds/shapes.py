"""Bridges between two specimens of landmark files."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pipeline.errors import InputError
from pipeline.inputs.landmarks import READ_KEYS, Pair, match_pair, read_landmarks
from pipeline.inputs.landmarks.procrustes import rms_radius
from pipeline.inputs.text import keys_under, qualify
from pipeline.plan import schema
from pipeline.plan.kinds.vectors import Vectors
from pipeline.plan.method import Method, flow_of
from pipeline.plan.model import Factory
from pipeline.plan.read import changed
from pipeline.plan.schema import Job
from sdes import SDE
from sdes.model import ends
from sdes.model.flow import ShapeSDE
from sdes.model.problem import Problem
from sdes.numerics.arrays import Vector
from sdes.smc.draws import Draw

MAX_LANDMARKS = 2000  # Each step of a bridge factors a matrix of this size.
_MATCH = ("pairing", "align", "points", "curves", "closed")


@dataclass(frozen=True, eq=False, kw_only=True)
class Shapes(Vectors[Method]):
    pair: Pair
    base: Vector  # The shape that the model's state is measured from.
    outlined: bool  # Whether the points follow each other along curves.

    plots = "shape_plots"

    @staticmethod
    def claims(job: Job, factory: Factory) -> bool:
        return isinstance(job.start, schema.Specimen) and job.end.file is not None

    @classmethod
    def build(cls, job: Job, factory: Factory) -> Self:
        """A model that has arguments named `shapes` and `horizon` is given the job's."""
        keys = job.shapes or schema.Shapes()
        pair = _read_pair(job, keys)
        notes = tuple(qualify(note, "shapes") for note in pair.notes)
        notes += tuple(_doubts(pair, keys))
        shapes = np.stack([pair.start, pair.end])
        sde = factory.build_for(job.sde.arguments, shapes, job.horizon)[0]
        base = sde.base if isinstance(sde, ShapeSDE) else 0 * pair.start
        start, end = (shapes - base).reshape(2, -1)
        problem = Problem(sde, job.horizon, job.steps, start, _end(sde, end, keys.noise))
        outlined = bool(len(pair.curves) > 1 or keys.curves or keys.points or any(pair.closed))
        return cls.around(
            problem, job, factory, notes=notes, pair=pair, base=base, outlined=outlined
        )

    def check(self) -> None:
        super().check()
        if points := self.job.evaluate.points:
            Vectors.check(self.with_points(points))

    def read(self) -> dict[str, Any]:
        start, end = self.pair.given
        return super().read() | {"start": start, "end": end, "curves": list(self.pair.curves)}

    def variable(self) -> dict[str, Any]:
        """The model and its twist are built around the specimens, so only the start can move."""
        return {"start": self.problem.start}

    def with_points(self, points: int) -> Self:
        if not flow_of(self.problem):
            return super().with_points(points)
        if not isinstance(points, int) or points < 1:
            raise InputError(f"points: must be a whole number of at least 1, not {points!r}.")
        with self.settings():
            plan = self.build(changed(self.job, {"shapes.points": points}), self.factory)
        return replace(plan, carried=True)

    def positions(self, draw: Draw) -> Vector:
        """The bridges in the working frame: (n, times, points, D)."""
        paths = np.reshape(draw.paths, (*draw.paths.shape[:2], *self.pair.start.shape))
        positions = paths + self.base
        for row, shape in ((0, self.pair.start), (-1, self.pair.end)):  # These without rounding.
            same = paths[:, row] == (shape - self.base).astype(paths.dtype)
            positions[same.all(axis=(1, 2)), row] = shape
        return positions

    @property
    def axes(self) -> dict[str, Vector | None]:
        return {"landmark": None, "coordinate": None}

    def arranged(self, draw: Draw) -> Vector:
        return self.landmarks(draw)

    def landmarks(self, draw: Draw) -> Vector:
        fractions = np.asarray(draw.times, float) / float(draw.times[-1])
        return self.pair.restore(self.positions(draw), fractions)


def _end(sde: SDE, shape: Vector, noise: float | None) -> ends.End:
    if not noise:
        return ends.End(ends.Point(shape))
    if isinstance(sde, ShapeSDE):
        return ends.End(ends.Observed.whole(shape.reshape(sde.base.shape), noise), weighted=True)
    return ends.End(ends.Normal(shape, np.full_like(shape, noise)), weighted=True)


def _doubts(pair: Pair, keys: schema.Shapes) -> Iterator[str]:
    """A noise in the wrong unit, as when `align` was forgotten."""
    radius = rms_radius(pair.end)
    if keys.noise and radius and not 1e-3 <= (share := keys.noise / radius) <= 0.5:
        yield (
            f"shapes.noise is {share:.2g} of the end's RMS radius, where 0.005 to 0.05 is "
            "usual. It is in RMS radii with shapes.align, and else in the file's units."
        )


def _read_pair(job: Job, shapes: schema.Shapes) -> Pair:
    """The specimens in the frame that the bridge works in."""
    assert isinstance(job.start, schema.Specimen) and job.end.file is not None
    files = [job.start.file, job.end.file]
    keys = shapes.model_dump(exclude_none=True)
    reading, matching = ({k: keys[k] for k in names if k in keys} for names in (READ_KEYS, _MATCH))
    with keys_under("shapes"):
        read = {file: read_landmarks(file, **reading) for file in dict.fromkeys(files)}
        first, second = (read[file] for file in files)
        if np.sum(shapes.points or first.coords.shape[1]) > MAX_LANDMARKS:
            raise InputError(
                f"shapes.points: a bridge takes at most {MAX_LANDMARKS:,} landmarks. "
                "Resample to fewer."
            )
        start, end = (first, job.start.specimen), (second, job.end.specimen or 0)
        return match_pair(start, end, exact=not shapes.noise, **matching)


KIND = Shapes

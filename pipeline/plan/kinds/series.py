"""Measurements over time."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pipeline.errors import InputError
from pipeline.inputs import series
from pipeline.inputs.text import keys_under, qualify
from pipeline.plan import schema
from pipeline.plan.model import Factory
from pipeline.plan.noise import Noise, matrix_of
from pipeline.plan.observed import Observed
from pipeline.plan.schema import Job
from pipeline.plan.values import vector
from sdes.model.graph import join


@dataclass(frozen=True, eq=False, kw_only=True)
class Series(Observed):
    rows: series.Series

    report = "series"

    @staticmethod
    def claims(job: Job, factory: Factory) -> bool:
        return job.series is not None

    @classmethod
    def build(cls, job: Job, factory: Factory) -> Self:
        """An exact value in the first row is conditioned on: it is part of the start."""
        assert job.series
        if isinstance(job.start, schema.Specimen) or job.shapes:
            raise InputError("series: holds numbers, so the job cannot have landmark files.")
        rows, dim = _read(job.series), factory.build(job.sde.arguments).dim
        noise = Noise.of(job, "series", matrix_of("series", job.series, rows.columns, dim))
        exact = noise.observation({}).exact
        values, first = rows.values.copy(), exact & np.isfinite(rows.values[0])
        known = noise.coordinates[first]
        if job.start is None and len(known) < dim:
            raise InputError(
                f"start: is missing, and {rows.places[0]} does not give the whole state exactly. "
                "Give the state at that time, or a guess with `fit: {start: {}}`."
            )
        start = vector(0.0 if job.start is None else job.start, dim, "start")
        notes = [qualify(note, "series") for note in rows.notes]
        stated = isinstance(job.start, list) or (job.start is not None and len(known) == dim)
        if stated and not np.allclose(start[known], values[0, first]):
            notes.append(f"start differs from {rows.places[0]}, which is exact and is used.")
        start[known], values[0, first] = values[0, first], np.nan
        if np.isnan(values).all():
            raise InputError("series: there are no values after the first row.")
        return cls(
            job=job,
            factory=factory,
            notes=tuple(notes),
            data=join(np.r_[0, : len(values) - 1], rows.times, values[..., None]),
            places=rows.places,
            noise=noise,
            start=start[:, None],
            held=["start" if dim == 1 else f"start.{i}" for i in known],
            rows=rows,
        )

    def read(self) -> dict[str, Any]:
        rows = self.rows
        return {
            "dim": len(self.start),
            "rows": len(rows.times),
            "span": rows.summary["span"],
            "table": rows.summary,
            "columns": dict(zip(rows.columns, self.noise.coordinates.tolist(), strict=True)),
            "times": rows.times,
            "values": np.ma.masked_invalid(rows.values),
            "missing": int(np.isnan(rows.values).sum()),
            "start": self.start[:, 0],
        } | super().read()


def _read(section: schema.Series) -> series.Series:
    keys = section.model_dump(exclude_none=True, exclude={"file", "data", "noise", "columns"})
    counts, columns = bool(section.noise and section.noise.poisson), list(section.columns or ())
    gaussian = section.noise and section.noise.gaussian
    noisy = bool(np.all(gaussian.sd) if gaussian else section.noise)
    with keys_under("series"):
        source = section.file or section.data
        return series.read_series(
            source, columns=columns or None, counts=counts, noisy=noisy, **keys
        )


KIND = Series

"""Bridges from a point that the job gives, to a point or a law."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, Generic, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from pipeline.errors import InputError, suggestion
from pipeline.inputs.points import read_points
from pipeline.inputs.text import keys_under, qualify
from pipeline.plan import methods, schema
from pipeline.plan.code import Code
from pipeline.plan.kind import Plan, Storage
from pipeline.plan.method import Method
from pipeline.plan.model import Factory
from pipeline.plan.noise import Gaussian, Noise
from pipeline.plan.rounds import BridgeRounds
from pipeline.plan.schema import Job
from pipeline.plan.values import vector
from sdes.model import ends
from sdes.model.observations import Row
from sdes.model.problem import Problem
from sdes.numerics.arrays import Vector
from sdes.numerics.compiling import once_jit
from sdes.smc.draws import Draw

M = TypeVar("M", bound=Method, covariant=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class Vectors(Plan, Generic[M]):
    problem: Problem
    method: M
    noise: Noise | None = None  # Of an observed end.
    carried: bool = False  # Whether the result was learned on another problem, by `with_points`.

    plots: ClassVar[str] = "plots"  # The module of `pipeline.report` that draws its bridges.

    @staticmethod
    def claims(job: Job, factory: Factory) -> bool:
        return True

    @classmethod
    def build(cls, job: Job, factory: Factory) -> Self:
        if factory.takes("shapes") and job.sde.name:
            raise InputError(
                f"start: {job.sde.name} needs specimens, as {{file: a.tps, specimen: 0}}."
            )
        if isinstance(job.start, schema.Specimen) or job.end.file:
            raise InputError(f"{schema.UNPAIRED}, unless the model is a sdes.Field.")
        sde = factory.build(job.sde.arguments)
        start = vector(job.start, sde.dim, "start")
        notes: list[str] = []
        if job.end.observed:
            law, noise = observed_end(job, start)
            end = ends.End(law, weighted=True)
        else:
            end, noise = _end(job.end, sde.dim, notes), None
        problem = Problem(sde, job.horizon, job.steps, start, end)
        return cls.around(problem, job, factory, notes=tuple(notes), noise=noise)

    @classmethod
    def around(cls, problem: Problem, job: Job, factory: Factory, **more: Any) -> Self:
        """The plan for a problem, with the job's method and that method's defaults."""
        named = methods.named(job.method)
        job = named.complete(job, problem)
        return cls(job=job, factory=factory, problem=problem, method=named(job, problem), **more)

    @property
    def stages(self) -> tuple[str, ...]:
        return self.method.stages

    @property
    def needless(self) -> tuple[str, ...]:
        return self.method.needless

    @property
    def storage(self) -> Storage:
        return self.method.storage

    @property
    def rounds(self) -> BridgeRounds | None:
        return self.method.rounds

    @property
    def codes(self) -> dict[str, Code]:
        return super().codes | (self.noise.codes if self.noise else {})

    def variable(self) -> dict[str, Any]:
        """The keys by which a bridge's density can be differentiated, with the job's values."""
        numbers = self.factory.defaults() | self.job.sde.arguments
        own = {f"sde.{k}": v for k, v in numbers.items() if isinstance(v, float | int | list)}
        has_value = isinstance(self.problem.end.law, ends.Point | ends.Observed)
        return (
            own | {"start": self.problem.start} | ({"end": self.problem.point} if has_value else {})
        )

    def varied(self, problem: Problem, changes: Mapping[str, Any]) -> Problem:
        """The problem with new values, which may be traced, for some of those keys."""
        given, law = self.variable(), problem.end.law
        for key, value in changes.items():
            if key not in given:
                raise InputError(f"'{key}' is not a parameter. {suggestion(key, given)}")
            if jnp.shape(jnp.asarray(value)) not in ((), np.shape(given[key])):
                raise InputError(f"{key}: must be a number, or have shape {np.shape(given[key])}.")
        new: dict[str, Any] = {
            key: jnp.broadcast_to(jnp.asarray(value, self.job.dtype), np.shape(given[key]))
            for key, value in changes.items()
        }
        if (end := new.pop("end", None)) is not None:
            if isinstance(law, ends.Observed):
                law = replace(law, row=law.row._replace(values=end[:, None]))
            else:
                law = ends.Point(end)
        start, own = new.pop("start", problem.start), {k[len("sde.") :]: v for k, v in new.items()}
        model = (
            self.factory.build(self.job.sde.arguments | own, check=False) if own else problem.sde
        )
        return problem.varied(sde=model, start=start, end=replace(problem.end, law=law))

    def check(self) -> None:
        problem, sde = self.problem, self.problem.sde
        if self.noise and isinstance(law := problem.end.law, ends.Observed):
            self.noise.check(law.row.values[None], law.row.seen[None], lambda _: "end.observed")

        @once_jit
        def valid(t: jax.Array, x: jax.Array) -> jax.Array:
            total = jnp.sum(sde.ito_drift(t, x) + sde.noise(t, x).variances())
            return sde.contains(x) & jnp.isfinite(total)

        points = {"start": (0.0, problem.start)}
        if problem.end.is_point:
            points["end"] = (problem.horizon, problem.point)
        for key, (t, x) in points.items():
            if not valid(t, x):
                raise InputError(
                    f"{key}: lies outside the model's domain, is too large for {self.job.dtype}, "
                    f"or the drift or diffusion is not finite there at t = {t:g}."
                )
        if problem.is_degenerate and not np.any(
            [sde.noise(*jax.device_put(at)).variances() for at in points.values()]
        ):
            raise InputError(
                "sde: the diffusion is zero, and an equation without noise has no bridge."
            )
        self.method.check()

    def read(self) -> dict[str, Any]:
        problem, law = self.problem, self.problem.end.law
        found = {"dim": problem.sde.dim, "start": problem.start}
        if isinstance(law, ends.Samples):
            return found | {"end_samples": law.points}
        return found | ({"end": problem.point} if problem.end.is_point else {})

    def budget_keys(self) -> dict[str, Any]:
        keys = super().budget_keys()
        if rounds := self.method.rounds:
            if "train" not in self.stages:
                keys = {key: value for key, value in keys.items() if key.startswith("evaluate.")}
            keys |= {f"rounds.{key}": getattr(rounds, key) for key in schema.Rounds.model_fields}
            if rounds.count is None:
                keys["rounds.count"] = f"as needed, up to {rounds.budget}"
        return keys

    @property
    def axes(self) -> dict[str, Vector | None]:
        """Those of a state in a file, with their coordinates if they have any."""
        return {"coordinate": None}

    def arranged(self, draw: Draw) -> Vector:
        """The bridges as a file holds them: (n, times, *axes)."""
        return draw.paths

    def landmarks(self, draw: Draw) -> Vector:
        """The bridges in the coordinates of the user's file: (n, times, points, D)."""
        raise InputError("This run's start and end are not specimens of a landmark file.")


def _end(end: schema.End, dim: int, notes: list[str]) -> ends.End:
    if end.point is not None:
        return ends.End(ends.Point(vector(end.point, dim, "end.point")))
    if end.range:
        low = vector(end.range.low, dim, "end.range.low")
        high = vector(end.range.high, dim, "end.range.high")
        if np.any(low > high) or np.all(low == high):
            raise InputError("end.range: low must be below high.")
        return ends.End(ends.Box(low, high))
    if end.weighted_by:
        return ends.End(_law(end.weighted_by, dim, "end.weighted_by", notes), weighted=True)
    assert end.distributed_as
    return ends.End(_law(end.distributed_as, dim, "end.distributed_as", notes))


def observed_end(job: Job, start: Vector) -> tuple[ends.Observed, Noise]:
    dim, key, seen = len(start), "end.observed", job.end.observed
    assert seen
    if seen.at or seen.file:
        raise InputError(f"{key}: `at` and `file` are the sensors of a sdes.Field.")
    if seen.coordinates and max(seen.coordinates) >= dim:
        raise InputError(f"{key}.coordinates: must be from 0 to {dim - 1}, for this SDE.")
    if seen.matrix and any(np.size(row) != dim for row in seen.matrix):
        raise InputError(f"{key}.matrix: must be a list of rows, each of {dim} numbers.")
    rows: Any = (
        np.equal.outer(seen.coordinates, np.arange(dim)) if seen.coordinates else seen.matrix
    )
    matrix = np.array([np.ravel(row) for row in rows], np.float64)
    for name in ("value", "sd"):
        if isinstance(given := getattr(seen, name), list) and len(given) != len(matrix):
            raise InputError(f"{key}.{name}: has {len(given)} numbers, but {len(matrix)} are seen.")
    value, sd = (np.full(len(matrix), given, float) for given in (seen.value, seen.sd))
    if np.any(sd < 0):
        raise InputError(f"{key}.sd: must be 0 or more.")
    if seen.noise and np.any(sd):
        raise InputError(f"{key}: has both sd and noise. Keep one.")
    if seen.noise and seen.noise.poisson and np.any((value < 0) | (value % 1 != 0)):
        raise InputError(f"{key}.value: must be counts, that is, whole numbers from 0.")
    noise = Noise.of(job, key, matrix) if seen.noise else Gaussian(key, matrix, sd.tolist(), [])
    exact = (observation := noise.observation({})).exact
    if exact.any() and np.linalg.matrix_rank(matrix[exact]) < exact.sum():
        raise InputError(
            f"{key}: the exact values repeat each other. Give an sd, or leave one out."
        )
    row = Row(value[:, None], np.ones(len(value), bool))
    return ends.Observed(observation, row, start[:, None]), noise


def _law(law: schema.Law, dim: int, key: str, notes: list[str]) -> ends.Law:
    if law.circle:
        if dim != 2:
            raise InputError(f"{key}.circle: needs an SDE in 2 dimensions, not {dim}.")
        return ends.Circle(vector(law.circle.centre, 2, f"{key}.circle.centre"), law.circle.radius)
    if law.gaussian:
        sd = vector(law.gaussian.sd, dim, f"{key}.gaussian.sd")
        if np.any(sd <= 0):
            raise InputError(f"{key}.gaussian.sd: must be greater than 0.")
        return ends.Normal(vector(law.gaussian.mean, dim, f"{key}.gaussian.mean"), sd)
    assert law.samples
    keys, noticed = law.samples.model_dump(exclude={"file"}), list[str]()
    with keys_under(section := f"{key}.samples"):
        points = read_points(Path(law.samples.file), dim, noticed, **keys)
    notes += [f"{law.samples.file}: {qualify(note, section)}" for note in noticed]
    return ends.Samples(points)


KIND = Vectors

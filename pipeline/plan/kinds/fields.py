"""Bridges of a field, from and to values on a grid or sensors anywhere."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from pipeline.errors import InputError
from pipeline.inputs.fields import read_field, read_sensors
from pipeline.plan import schema
from pipeline.plan.kinds.vectors import Vectors, observed_end
from pipeline.plan.method import Method
from pipeline.plan.model import Factory
from pipeline.plan.schema import Job
from pipeline.plan.values import vector
from sdes.model import ends
from sdes.model.field import Equation, equation_of
from sdes.model.observations import Gaussian, Row
from sdes.model.problem import Problem
from sdes.numerics.arrays import Vector
from sdes.numerics.compiling import once_jit
from sdes.smc.draws import Draw

MAX_SENSED = 2**25  # Sensors × dimensions.


@dataclass(frozen=True, eq=False, kw_only=True)
class Fields(Vectors[Method]):
    equation: Equation
    sensors: Vector | None = None  # (p, axes + 1): their places, and then their components

    plots = "field_plots"

    @staticmethod
    def claims(job: Job, factory: Factory) -> bool:
        if job.has_data or factory.takes("shapes") or factory.takes("horizon"):
            return False
        return equation_of(factory.build(job.sde.arguments, check=False)) is not None

    @classmethod
    def build(cls, job: Job, factory: Factory) -> Self:
        sde, notes, seen = factory.build(job.sde.arguments), list[str](), job.end.observed
        equation = equation_of(sde)
        assert equation
        if job.shapes not in (None, schema.Shapes()) or job.evaluate.points or job.scheme:
            raise InputError("shapes, evaluate.points and scheme mean nothing to a field.")
        start, sensors = _values(equation, getattr(job.start, "file", job.start), "start"), None
        if seen and (seen.file or seen.at):
            law, sensors = _sensors(equation, seen, start, notes)
        elif seen:
            law = observed_end(job, start)[0]
        elif (given := job.end.file or job.end.point) is not None:
            end = ends.End(ends.Point(_values(equation, given, "end")))
        else:
            raise InputError("end: that of a field is `point`, `file` or `observed`.")
        problem = Problem(sde, job.horizon, job.steps, start, ends.End(law, True) if seen else end)
        return cls.around(
            problem, job, factory, notes=tuple(notes), equation=equation, sensors=sensors
        )

    @property
    def axes(self) -> dict[str, Vector | None]:
        several = {"component": None} if self.equation.components > 1 else {}
        return several | dict(zip("xyz", self.equation.basis.points, strict=False))

    def arranged(self, draw: Draw) -> Vector:
        return draw.paths.reshape(*draw.paths.shape[:2], *self.equation.shape[-len(self.axes) :])

    def read(self) -> dict[str, Any]:
        basis, law = self.equation.basis, self.problem.end.law
        grid = {"grid": " × ".join(map(str, basis.shape)), "boundary": basis.boundary}
        values = {"sensors": law.row.values[:, 0]} if isinstance(law, ends.Observed) else {}
        return super().read() | grid | values


def _values(equation: Equation, given: Any, key: str) -> Vector:
    """A number, a list, or a file whose grid may be another."""
    basis = equation.basis
    if not isinstance(given, str):
        values = vector(given, int(np.prod(equation.shape)), key).reshape(equation.shape)
    elif (
        values := read_field(Path(given), len(basis.shape), equation.components)
    ).shape != equation.shape:
        other = replace(basis, shape=values.shape[1:])
        regridded = once_jit(lambda u: basis.synthesise(basis.carried(other.analyse(u), other)))
        values = np.asarray(regridded(values), float)
    return (values * basis.live).ravel()


def _sensors(
    equation: Equation, seen: schema.Measurement, start: Vector, notes: list[str]
) -> tuple[ends.Observed, Vector]:
    """Each reads the sum of the modes at its place."""
    basis, key, axes = equation.basis, "end.observed", len(equation.basis.shape)
    if seen.noise and not seen.noise.gaussian:
        raise InputError(f"{key}.noise: that of a field's sensors must be gaussian.")
    if seen.file:
        columns = read_sensors(Path(seen.file), axes, notes)
        places = np.stack([columns[name] for name in "xyz"[:axes]], axis=1)
    elif any(np.size(place) != axes for place in seen.at or ()):
        raise InputError(f"{key}.at: must be a list of places, each of {axes} numbers.")
    else:
        places = np.array([np.ravel(place) for place in seen.at or ()], float)
        columns = {"value": _each(seen.value, len(places), f"{key}.value")}
    given = seen.noise.gaussian.sd if seen.noise and seen.noise.gaussian else seen.sd
    if "sd" in columns and np.any(given):
        raise InputError(f"{key}.sd: the file has a column `sd` too. Keep one.")
    sd = columns.get("sd", _each(given, len(places), f"{key}.sd"))
    components = columns.get("component", np.zeros(len(places)))
    faults = {
        f"lies outside the domain, from 0 to {list(basis.length)}": np.any(
            (places < 0) | (places > np.array(basis.length) * (1 + 1e-6)), axis=1
        ),
        "has a negative sd": sd < 0,
        f"has no component from 0 to {equation.components - 1}": ~np.isin(
            components, range(equation.components)
        ),
    }
    for fault, which in faults.items():
        if which.any():
            raise InputError(f"{key}: the sensor at {places[which.argmax()].tolist()} {fault}.")
    if len(places) * len(start) > MAX_SENSED:
        raise InputError(f"{key}: sensors × dimensions is past the limit of {MAX_SENSED:,}.")

    modes = basis.at(places)
    for component in np.unique(components[sd == 0]):
        exact = modes[(sd == 0) & (components == component)].reshape(-1, basis.live.size)
        if np.linalg.matrix_rank(exact, 1e-5 / np.prod(basis.length) ** 0.5) < len(exact):
            raise InputError(
                f"{key}: exact sensors repeat each other, as at one place, or lie where the field "
                "is held at 0. Give an sd, or leave one out."
            )

    def on_values(modes: jax.Array) -> jax.Array:
        return jax.linear_transpose(basis.analyse, modes)(modes)[0]

    matrix = np.zeros((len(places), *equation.shape))
    matrix[np.arange(len(places)), components.astype(int)] = jax.jit(on_values)(jnp.asarray(modes))
    observation = Gaussian(matrix.reshape(len(places), -1), sd, tuple((sd == 0).tolist()))
    row = Row(columns["value"][:, None], np.ones(len(places), bool))
    return ends.Observed(observation, row, start[:, None]), np.c_[places, components]


def _each(value: Any, count: int, key: str) -> Any:
    if isinstance(value, list) and len(value) != count:
        raise InputError(f"{key}: has {len(value)} numbers, but there are {count} sensors.")
    return np.full(count, value, float)


KIND = Fields

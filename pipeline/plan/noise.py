"""A job's `noise`, as the law of what is seen."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from operator import attrgetter
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from pipeline.errors import InputError
from pipeline.inputs.text import quote
from pipeline.plan import schema
from pipeline.plan.code import Code, defined_at
from sdes.model import observations
from sdes.numerics.arrays import Vector, is_traced


def matrix_of(key: str, section: schema.Observed, names: Sequence[str], dim: int) -> Vector:
    """The matrix that picks the coordinate which each of the columns that were read measures."""
    if not section.columns and len(names) != dim:
        raise InputError(
            f"{key}.columns: the SDE has {dim} dimensions, and the table's columns of numbers are "
            f"{', '.join(map(quote, names[:9]))}. Say which coordinate each measures, as "
            f"{{{names[0]}: 0}}."
        )
    for name, coordinate in (section.columns or {}).items():
        if coordinate >= dim:
            raise InputError(
                f"{key}.columns.{name}: the coordinates are 0 to {dim - 1}, not {coordinate}."
            )
    coordinates = list(section.columns.values() if section.columns else range(dim))
    sd = section.noise.gaussian.sd if section.noise and section.noise.gaussian else 1
    exact = [c for c, own in zip(coordinates, np.resize(sd, len(names)), strict=True) if not own]
    if len(set(exact := exact if section.noise else coordinates)) < len(exact):
        raise InputError(f"{key}.columns: two exact columns measure one coordinate. Give noise.")
    return np.equal.outer(coordinates, np.arange(dim)).astype(float)


class Noise(ABC):
    """`key` is its place in the job, and its columns measure `matrix` times the state."""

    positive: ClassVar[bool] = True  # Whether its numbers are.
    given: dict[str, Any]  # Its numbers, by their keys in the job.
    code: Code | None = None

    def __init__(self, key: str, matrix: Vector) -> None:
        self.key = key
        self.matrix = matrix
        self.coordinates = np.abs(matrix).argmax(axis=1)  # That which each column measures most.

    @staticmethod
    def of(job: schema.Job, section: str, matrix: Vector) -> "Noise":
        noise, key = attrgetter(section)(job).noise, f"{section}.noise"
        if noise and noise.poisson:
            return Poisson(key, matrix, noise.poisson.scale)
        if noise and noise.factory:
            return Own(key, matrix, noise.factory, dict(noise.model_extra))
        return Gaussian(key, matrix, noise and noise.gaussian.sd, list(job.fit or ()))

    @abstractmethod
    def observation(self, changes: Mapping[str, Any]) -> observations.Observation:
        """With some of its numbers changed, which may be traced."""

    def check(self, values: Vector, seen: Any, place: Callable[[int], str]) -> None:  # noqa: B027
        """Of rows of `values` (rows, columns, axes), each of which `place` can name."""

    @property
    def codes(self) -> dict[str, Code]:
        return {f"{self.key}.factory": self.code} if self.code else {}

    def names(self, columns: Sequence[str], dim: int) -> list[str]:
        """Each coordinate's first column, or else `x0`, `x1` and so on."""
        first = dict(zip(self.coordinates[::-1], columns[::-1], strict=True))
        return [first.get(i, f"x{i}" + "_hidden" * (f"x{i}" in columns)) for i in range(dim)]

    def _each(self, key: str, value: Any) -> dict[str, Any]:
        if np.shape(value) not in ((), self.coordinates.shape):
            raise InputError(
                f"{key}: has {len(value)} numbers, but there are {len(self.coordinates)} columns."
            )
        if np.any(np.less(value, 0)):
            raise InputError(f"{key}: must not be negative.")
        return {key: value}

    def _value(self, changes: Mapping[str, Any]) -> Any:
        return next((_array(changes.get(k, v)) for k, v in self.given.items()), 0.0)


def _array(value: Any) -> Any:
    return jnp.asarray(value, float) if is_traced(value) else np.asarray(value, float)


class Gaussian(Noise):
    def __init__(self, key: str, matrix: Vector, sd: Any, fitted: list[str]) -> None:
        super().__init__(key, matrix)
        key = f"{key}.gaussian.sd"
        self.given = {} if sd is None else self._each(key, sd)
        zero = np.broadcast_to(np.equal(sd or 0, 0), self.coordinates.shape)
        for i in np.flatnonzero(zero):
            if key in fitted or f"{key}.{i}" in fitted:
                raise InputError(f"{key}: a search cannot start at 0. Give a rough guess.")
        self._exact = tuple(zero.tolist())

    def observation(self, changes: Mapping[str, Any]) -> observations.Observation:
        return observations.Gaussian(self.matrix, self._value(changes), self._exact)


class Poisson(Noise):
    def __init__(self, key: str, matrix: Vector, scale: Any) -> None:
        super().__init__(key, matrix)
        self.given = self._each(f"{key}.poisson.scale", scale)
        if not np.all(scale):
            raise InputError(f"{key}.poisson.scale: must be greater than 0.")

    def observation(self, changes: Mapping[str, Any]) -> observations.Observation:
        return observations.Poisson(self.matrix, self._value(changes))


class _Density(Code):
    def __init__(self, key: str, factory: Any) -> None:
        super().__init__(key, factory if callable(factory) else None)
        self.function = self.given or self._own(factory)

    def build(self, arguments: dict[str, Any]) -> Any:
        with self.blamed("building the noise failed"), self._at_home():
            density = self.function(**arguments)
        if not callable(density):
            raise InputError(
                f"{defined_at(self.function)}: the factory must return a function of (y, x), "
                f"not {type(density).__name__}."
            )
        return density


class Own(Noise):
    positive = False
    code: _Density

    def __init__(self, key: str, matrix: Vector, factory: Any, arguments: dict[str, Any]) -> None:
        super().__init__(key, matrix)
        self.code, self._arguments = _Density(key, factory), arguments
        self.given = {f"{key}.{k}": v for k, v in (self.code.defaults() | arguments).items()}

    def observation(self, changes: Mapping[str, Any]) -> observations.Density:
        own = {k.removeprefix(f"{self.key}."): v for k, v in changes.items() if k in self.given}
        return observations.Density(self.matrix, self.code.build(self._arguments | own))

    def check(self, values: Vector, seen: Any, place: Callable[[int], str]) -> None:
        density, width = self.observation({}).function, len(self.coordinates)
        y, x = jnp.asarray(values[0, :width, 0]), jnp.ones(self.matrix.shape[1])
        rows = seen.reshape(len(seen), -1, width)
        with self.code.blamed("the log density cannot be traced by JAX", density):
            shape = jax.eval_shape(lambda y, x: jnp.asarray(density(y, x)), y, x).shape
        if shape not in ((), y.shape):
            raise InputError(
                f"{defined_at(density)}: the log density returns shape {shape}, but must return "
                f"{y.shape}, a term for each column, or their sum."
            )
        partial = np.any(rows.any(axis=2) & ~rows.all(axis=2), axis=1)
        if not shape and partial.any():
            raise InputError(
                f"{place(int(partial.argmax()))}: a value is missing, so "
                f"{self.key}.factory must give a term for each column, not their sum."
            )

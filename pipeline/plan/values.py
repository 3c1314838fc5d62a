"""A complete job's sections as the stages use them, with no key unset."""

from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from pipeline.errors import InputError
from pipeline.plan.schema import Section
from sdes.numerics.arrays import Vector

T = TypeVar("T", bound=NamedTuple)


class Data(NamedTuple):
    paths: int
    shard_paths: int
    seed: int
    tilt: Literal["auto", "none"] | float
    substeps: int | None = None  # Left to a trial run.

    @property
    def shards(self) -> int:
        return self.paths // self.shard_paths


class Network(NamedTuple):
    kind: str
    width: int
    depth: int
    guide: bool


class Train(NamedTuple):
    steps: int
    batch: int
    learning_rate: float
    steps_per_dispatch: int
    seed: int
    checkpoint_seconds: float


class Evaluate(NamedTuple):
    samples: int
    refine: int
    seed: int


def complete(kind: type[T], section: Section) -> T:
    """The section as a `kind`. A key that the method's defaults have left unset is its fault."""
    given = section.model_dump(include=set(kind._fields), exclude_none=True)
    return kind(**given)  # type: ignore[call-overload]


def vector(value: Any, dim: int, key: str) -> Vector:
    if isinstance(value, list) and len(value) != dim:
        raise InputError(
            f"{key}: has {len(value)} numbers, but the SDE has {dim} dimensions. "
            f"Give {dim}, or one number for all."
        )
    return np.full(dim, value, float)

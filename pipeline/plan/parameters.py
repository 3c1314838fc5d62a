"""The keys under `fit`, as one vector within a box."""

import itertools
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from pipeline.errors import InputError, suggestion
from pipeline.plan.schema import Bounds
from sdes.infer.search import Box

MAX_PARAMETERS = 100
SUFFIXES = "_se", "_low", "_high", "_start", "_on_bound", "_undetermined"  # In the metrics.


@dataclass(frozen=True, eq=False)
class Parameters:
    """A key that holds a list gives a parameter for each number, named as `start.0`."""

    given: dict[str, Any]  # Every key that could be fitted, with the job's value.
    names: tuple[str, ...]
    box: Box
    ties: dict[str, str]  # A name, and the one whose value it takes.

    @classmethod
    def of(
        cls,
        fit: Mapping[str, Bounds],
        given: Mapping[str, Any],
        held: Collection[str] = (),
        positive: Collection[str] = (),
    ) -> "Parameters":
        """The data settle the names in `held`. Keys in `positive` have a lower bound of 0."""
        given = {key: value for key, value in given.items() if _is_numeric(value)}
        numbers = {name: x for key in given for name, x in _numbers(key, given[key]).items()}
        rows, ties = dict[str, tuple[float, float, float]](), dict[str, str]()
        for key, bounds in fit.items():
            if key not in given and key not in numbers:
                raise InputError(
                    f"fit: '{key}' is not a number of the model, its start or its noise. "
                    + suggestion(key, given)
                )
            names = _numbers(key, given[key]) if key in given else [key]
            if not (names := [name for name in names if name not in held]):
                raise InputError(f"fit.{key}: the data give this exactly, so it cannot be fitted.")
            least = 0.0 if key.startswith(tuple(positive)) else -np.inf
            low = least if bounds.low is None else max(bounds.low, least)
            high = np.inf if bounds.high is None else bounds.high
            if not low < high:
                raise InputError(f"fit.{key}: low must be below high.")
            for name in names:
                if bounds.equals:
                    ties[name] = bounds.equals
                elif low <= numbers[name] <= high:
                    rows[name] = low, high, numbers[name]
                else:
                    raise InputError(
                        f"fit.{key}: the search starts at the job's value, {numbers[name]:g}, "
                        f"which is not between {low:g} and {high:g}."
                    )
        for name, other in ties.items():
            if other not in rows:
                raise InputError(
                    f"fit.{name}.equals: '{other}' is not fitted. {suggestion(other, rows)}"
                )
        for name, suffix in itertools.product(rows, SUFFIXES):
            if name + suffix in rows:
                raise InputError(
                    f"fit.{name}{suffix}: is also the name of a result for {name}. Rename it."
                )
        if len(rows) > MAX_PARAMETERS:
            raise InputError(f"fit: {len(rows)} numbers are past the limit of {MAX_PARAMETERS}.")
        return cls(given, tuple(rows), Box(*np.reshape([*rows.values()], (-1, 3)).T), ties)

    def named(self, x: Any) -> dict[str, Any]:
        return {name: x[i] for i, name in enumerate(self.names)}

    def changes(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The job's keys that these names or keys change, with their whole new values."""
        tied = {name: values[other] for name, other in self.ties.items() if other in values}
        changed: dict[str, Any] = {}
        for name, value in (tied | dict(values)).items():
            key, _, index = name.rpartition(".")
            if name in self.given:
                changed[name] = jnp.asarray(value, float) + jnp.zeros(np.shape(self.given[name]))
            elif key in self.given and name in _numbers(key, self.given[key]):
                whole = jnp.asarray(changed.get(key, self.given[key]), float)
                changed[key] = whole.ravel().at[int(index)].set(value).reshape(whole.shape)
            else:
                raise InputError(f"'{name}' is not a parameter. {suggestion(name, self.given)}")
        return changed


def _is_numeric(value: Any) -> bool:
    try:
        return np.asarray(value).dtype.kind in "if"
    except ValueError:  # Lists of several lengths.
        return False


def _numbers(key: str, value: Any) -> dict[str, float]:
    if not np.ndim(value):
        return {key: float(value)}
    return {f"{key}.{i}": float(x) for i, x in enumerate(np.ravel(value))}

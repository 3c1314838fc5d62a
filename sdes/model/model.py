"""A model of the data on a graph, at one value of its parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jax import Array

from sdes.model.observations import Observation
from sdes.model.sde import SDE
from sdes.numerics.pytree import Pytree


@dataclass(frozen=True, eq=False)
class Model(Pytree):
    """The SDE, its state at the root and how it is seen.

    With `free_start`, the root is put where the auxiliary process finds the data likeliest, and
    `start` is only a first guess. That spares a fit the hundreds of coordinates of a shape.

    Attributes:
        crossings: Whether a path may leave the domain between two steps.
        natural: States (…, points, axes) in the user's coordinates, if the SDE is in others.
    """

    _static = ("free_start", "crossings")

    sde: SDE
    start: Array  # (points, axes)
    observation: Observation
    free_start: bool = False
    crossings: bool = False
    natural: Callable[[Any], Any] = lambda x: x

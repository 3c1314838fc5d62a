"""The tables that a method fits in closed form, outside the optimiser."""

import dataclasses
from typing import Any, Self, dataclass_transform

import jax
from jax import Array


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Frame:
    """A subclass is a frozen dataclass and a pytree. Checkpoints store its fields by name.

    A table that a problem does not need is None.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(cls)
        jax.tree_util.register_dataclass(cls)

    def replace(self, **changes: Any) -> Self:
        return type(self)(**vars(self) | changes)


class Trusted(Frame):
    """The frame of a method with a network."""

    trust: Array | None = None  # The share of the network that is used. In training, all of it.

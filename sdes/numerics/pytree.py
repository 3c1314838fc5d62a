"""Classes whose instances JAX can pass through `jit`, `vmap` and `grad`."""

import dataclasses
from functools import partial
from typing import Any, ClassVar, Self, dataclass_transform

import jax


class Pytree:
    """Attributes are children, but for plain functions and those that `_static` names."""

    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_node(cls, _flatten, partial(_unflatten, cls))


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Frame:
    """Tables that are fitted outside the optimiser. A table that a problem does not need is None.

    A subclass is a frozen dataclass and a pytree. Checkpoints store its fields by name.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(cls)
        jax.tree_util.register_dataclass(cls)

    def replace(self, **changes: Any) -> Self:
        return type(self)(**vars(self) | changes)


class _Static(dict[str, Any]):
    """Equal if its values are the same objects, or equal constants."""

    def _key(self) -> tuple[Any, ...]:
        return tuple((k, v if isinstance(v, int | str | tuple) else id(v)) for k, v in self.items())

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self._key() == other._key()


def _flatten(node: Pytree) -> tuple[list[Any], tuple[tuple[str, ...], _Static]]:
    static = _Static(
        (name, value)
        for name, value in vars(node).items()
        if name in node._static or (callable(value) and jax.tree_util.all_leaves([value]))
    )
    names = tuple(name for name in vars(node) if name not in static)
    return [vars(node)[name] for name in names], (names, static)


def _unflatten(cls: type, layout: tuple[tuple[str, ...], _Static], children: Any) -> Any:
    names, static = layout
    node: Any = object.__new__(cls)
    vars(node).update(zip(names, children, strict=True), **static)
    return node

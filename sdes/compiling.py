"""`jax.jit` with options for XLA on the CPU, where compiling is much of a small job."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

# The older code generator takes 40% less time. Only networks run more slowly for it.
_LIGHT = {"xla_cpu_use_fusion_emitters": False}
# The library's sums are quick along a long axis, and slow along a short one.
_SHORT = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}


def light_jit(function: Callable[..., Any], short_sums: bool = False, **keywords: Any) -> Any:
    """For a function that runs briefly or holds no network, and that no compiled one calls."""
    options = _LIGHT | (_SHORT if short_sums else {})
    return jax.jit(function, compiler_options=options if _applies() else None, **keywords)


@cache
def _applies() -> bool:
    """Another release of XLA may not have these options."""
    try:
        jax.jit(lambda: None).lower().compile({**_LIGHT, **_SHORT})
    except jax.errors.JaxRuntimeError:
        return False
    return jax.default_backend() == "cpu"

"""`jax.jit` with options for XLA on the CPU, where compiling is much of a small job.

Each is for a function that no compiled one calls.
"""

import os
from collections.abc import Callable
from functools import cache
from typing import Any

import jax

# LLVM's highest level takes a third longer, and our kernels run no faster for it.
_QUICK: dict[str, Any] = {"xla_backend_optimization_level": 2}
# The older code generator takes 40% less time. Only sampling with a network is slower for it.
_LIGHT = _QUICK | {"xla_cpu_use_fusion_emitters": False}
_ONCE = _LIGHT | {"xla_backend_optimization_level": 0}
# The library's sums are quick along a long axis, and slow along a short one.
_SHORT = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}


def on_cpu() -> bool:
    """Whether computations go to the CPU, which on a machine with a GPU they can be sent to."""
    chosen = jax.config.values["jax_default_device"] or jax.default_backend()
    return getattr(chosen, "platform", chosen) == "cpu"


def quick_jit(function: Callable[..., Any], **keywords: Any) -> Any:
    """For a function that evaluates a network many times."""
    return _jit(function, _QUICK, keywords)


def light_jit(function: Callable[..., Any], short_sums: bool = False, **keywords: Any) -> Any:
    return _jit(function, _LIGHT | (_SHORT if short_sums else {}), keywords)


def once_jit(function: Callable[..., Any], **keywords: Any) -> Any:
    """For a function that has next to nothing to compute. Its code is several times slower."""
    return _jit(function, _ONCE, keywords)


def _jit(function: Callable[..., Any], options: dict[str, Any], keywords: dict[str, Any]) -> Any:
    return jax.jit(function, compiler_options=_usable(options) if on_cpu() else None, **keywords)


def _usable(options: dict[str, Any]) -> dict[str, Any]:
    """An option that `XLA_FLAGS` sets is left as it is."""
    flags = os.environ.get("XLA_FLAGS", "")
    return {k: v for k, v in options.items() if f"--{k}=" not in flags and _is_known(k, v)}


@cache
def _is_known(option: str, value: Any) -> bool:
    """Another release of XLA may have some of these options and not others."""
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True

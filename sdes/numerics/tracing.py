"""What a function's traced program proves about it.

A derivative cannot: that of sign(x) is 0, and that of an FFT is a program that mentions x.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Var, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

CONSTANT, AFFINE, OTHER = 0, 1, 2  # How a value depends on x.

_LINEAR = (  # In all operands together.
    "add add_any broadcast_in_dim complex concatenate conj copy cumsum fft imag neg pad real "
    "reduce_sum reshape rev slice split squeeze stack sub tile transpose unstack"
)
_BILINEAR = "conv_general_dilated dot_general mul"
_CALLS = "checkpoint closed_call custom_jvp_call custom_vjp_call jit remat2"
_LINEAR_IN = {  # These operands, if the others are constant.
    "cond": slice(1, None),
    "div": slice(1),
    "dynamic_slice": slice(1),
    "dynamic_update_slice": slice(2),
    "gather": slice(1),
    "scatter": slice(0, 3, 2),
    "scatter-add": slice(0, 3, 2),
    "scatter-sub": slice(0, 3, 2),
    "select_n": slice(1, None),
    "triangular_solve": slice(1, None),
}
_MIXING = "conv_ cum dot_ dynamic fft gather pad reduce rev scatter sort split transpose"
_JUMPS = "argmax argmin ceil floor ge gt le lt rem round sign"


def depends_on(function: Callable[[Array], Any], x: Array) -> bool:
    """Whether the computation of function(x) uses x at all."""
    return _degree(function, x) > CONSTANT


def is_affine(function: Callable[[Array], Any], x: Array) -> bool:
    """Whether function(x) is Ax + b. Any operation that is not known to keep that form says no."""
    return _degree(function, x) <= AFFINE


def is_pointwise(function: Callable[[Array], Any], x: Array, axes: int) -> bool:
    """Whether function(x) has no operation that shifts, sums or transforms along the last axes."""
    return not any(_mixes(jax.make_jaxpr(function)(x).jaxpr, axes))


def _mixes(jaxpr: Jaxpr, axes: int) -> Iterator[bool]:
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        yield name.startswith(tuple(_MIXING.split()))
        yield name == "concatenate" and params["dimension"] >= equation.outvars[0].aval.ndim - axes  # type: ignore[attr-defined]
        for inner in jaxprs_in_params(params):
            yield from _mixes(inner, axes)


def jumps(function: Callable[..., Any], *arguments: Any) -> list[set[int]]:
    """For each operation that may make the function discontinuous, the arguments that reach it.

    A derivative misses such a change. A function with its own rule of differentiation, such as
    softplus, is taken to be continuous.
    """
    program = jax.make_jaxpr(function)(*arguments).jaxpr
    needed = dce_jaxpr(program, [True] * len(program.outvars), True)[0]
    return list(_jumps(needed, [{i} for i in range(len(arguments))]))


def _jumps(jaxpr: Jaxpr, inputs: list[set[int]]) -> Iterator[set[int]]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    for equation in jaxpr.eqns:
        operands = [known.get(a, set()) if isinstance(a, Var) else set() for a in equation.invars]
        if not (reaching := set[int]().union(*operands)):
            continue
        known.update(dict.fromkeys(equation.outvars, reaching))
        name, params = equation.primitive.name, equation.params
        if name in _JUMPS.split() or jnp.issubdtype(params.get("new_dtype", float), jnp.integer):
            yield reaching
        for inner in () if name.startswith("custom_") else jaxprs_in_params(params):
            yield from _jumps(inner, operands if name == "jit" else [reaching] * len(inner.invars))


def _degree(function: Callable[[Array], Any], x: Array) -> int:
    return max(_through(jax.make_jaxpr(function)(x).jaxpr, [AFFINE]))


def _through(jaxpr: Jaxpr, inputs: list[int]) -> list[int]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Any) -> list[int]:
        return [known.get(atom, CONSTANT) if isinstance(atom, Var) else CONSTANT for atom in atoms]

    for equation in jaxpr.eqns:
        if any(operands := read(equation.invars)):
            known.update(zip(equation.outvars, _results(equation, operands), strict=True))
    return read(jaxpr.outvars)


def _results(equation: JaxprEqn, operands: list[int]) -> list[int]:
    name, params, degree = equation.primitive.name, equation.params, OTHER
    if name in _CALLS.split():
        inner = params.get("jaxpr") or params["call_jaxpr"]
        return _through(getattr(inner, "jaxpr", inner), operands)
    if name in _BILINEAR.split():
        degree = min(sum(operands), OTHER)
    elif name in _LINEAR.split() or (name == "integer_pow" and params["y"] == 1):
        degree = max(operands)
    elif name == "convert_element_type" and jnp.issubdtype(params["new_dtype"], jnp.inexact):
        degree = operands[0]
    elif name == "custom_linear_solve" and not any(operands[: sum(params["const_lengths"])]):
        degree = max(operands)
    elif name in _LINEAR_IN and sum(linear := operands[_LINEAR_IN[name]]) == sum(operands):
        if name == "cond":
            branches = [_through(branch.jaxpr, linear) for branch in params["branches"]]
            return [max(each) for each in zip(*branches, strict=True)]
        degree = max(linear)
    return [degree] * len(equation.outvars)

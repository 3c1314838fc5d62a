"""Where a function changes its behaviour, read from its traced program.

Samples of the function cannot show a window that is narrower than their spacing. Each comparison
inside it still changes its outcome once, and stays changed.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

_ORDERS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}  # The sign of a − b where the comparison holds.
_REARRANGING = "broadcast_in_dim concatenate copy reshape rev slice squeeze stack transpose"


class Operation(NamedTuple):
    equation: JaxprEqn
    operands: list[Any]
    results: list[Any]


class Held(NamedTuple):
    """A value of the program. It has an identity of its own, which a constant array has not."""

    value: Any
    moves: bool  # Whether it depends on the argument.


def operations(function: Callable[[Array], Any], x: Array) -> tuple[list[Operation], list[Held]]:
    """Evaluates function(x). Gives the operations that depend on x, in order, and the outputs."""
    found: list[Operation] = []

    def run(program: ClosedJaxpr, inputs: Sequence[Held]) -> list[Held]:
        jaxpr, constants = program.jaxpr, [Held(value, False) for value in program.consts]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(atoms: Any) -> list[Held]:
            return [Held(a.val, False) if isinstance(a, Literal) else known[a] for a in atoms]

        for equation in jaxpr.eqns:
            operands, primitive = read(equation.invars), equation.primitive
            for branch in equation.params["branches"] if primitive.name == "cond" else ():
                run(branch, operands[1:])
            if primitive.name == "jit":
                results = run(equation.params["jaxpr"], operands)
            else:
                params = primitive.get_bind_params(equation.params)
                values = primitive.bind(*(a.value for a in operands), **params)
                moves = any(a.moves for a in operands)
                results = [Held(a, moves) for a in jax.tree.leaves(values)]
                found.extend([Operation(equation, operands, results)] * moves)
            known.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    with jax.disable_jit():  # It writes out the loops of a known length.
        program = jax.make_jaxpr(lambda x: function(x))(x)
    return found, run(program, [Held(x, True)])


def regime(function: Callable[[Array], Any], t: Array) -> Array:
    """Whole numbers, of which one changes wherever function(t) jumps, bends or has a narrow peak.

    They are the outcome of every comparison and rounding, and the sign of every other value.
    """

    def marks(operation: Operation) -> Iterator[Array]:
        name = operation.equation.primitive.name
        first, *others = (a.value for a in operation.operands)
        if name == "rem":
            yield jnp.floor(first / others[0])
        if name in ("max", "min"):
            yield first > others[0]
        for value in (jnp.real(a.value) for a in operation.results):
            is_whole = name in ("ceil", "floor", "round") or value.dtype.kind != "f"
            yield value if is_whole else value > 0

    found = [mark for operation in operations(function, t)[0] for mark in marks(operation)]
    return jnp.concatenate([jnp.zeros(1), *(jnp.nan_to_num(1.0 * a).ravel() for a in found)])


def margins(predicate: Callable[[Array], Any], x: Array) -> list[Array]:
    """By how much each comparison of real numbers in predicate(x) holds. Below 0 it fails."""
    return [
        _ORDERS[own.equation.primitive.name] * (own.operands[0].value - own.operands[1].value)
        for own in operations(predicate, x)[0]
        if _compares(own)
    ]


def combined(predicate: Callable[[Array], Any], x: Array, each: Sequence[Array]) -> Array:
    """The margin of all of predicate(x), from a number for `each` of its comparisons.

    `and` takes the least, `or` the greatest, and `not` turns the sign. Any other truth has an
    infinite margin.
    """
    (found, outputs), left = operations(predicate, x), iter(each)
    known: dict[int, Array] = {}

    def margin(held: Held) -> Array:
        return known[id(held)] if id(held) in known else jnp.where(held.value, jnp.inf, -jnp.inf)

    for own in found:
        primitive, params, result = own.equation.primitive, own.equation.params, own.results[0]
        if _compares(own):
            known[id(result)] = next(left)
        elif all(jnp.result_type(a.value).kind == "b" for a in (*own.operands, result)):
            given = [margin(a).astype(x.dtype) for a in own.operands]
            if primitive.name in ("and", "or"):
                known[id(result)] = (jnp.minimum if primitive.name == "and" else jnp.maximum)(
                    *given
                )
            elif primitive.name in ("reduce_and", "reduce_or"):
                extreme = jnp.min if primitive.name == "reduce_and" else jnp.max
                known[id(result)] = extreme(given[0], params["axes"])
            elif primitive.name == "not":
                known[id(result)] = -given[0]
            elif primitive.name == "convert_element_type":
                known[id(result)] = given[0]
            elif primitive.name in _REARRANGING.split():
                known[id(result)] = primitive.bind(*given, **params)
    return jnp.min(jnp.concatenate([margin(output).ravel() for output in outputs]))


def _compares(operation: Operation) -> bool:
    is_real = jnp.issubdtype(jnp.result_type(operation.operands[0].value), jnp.floating)
    return operation.equation.primitive.name in _ORDERS and is_real

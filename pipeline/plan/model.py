"""Loading of a job's SDE, bundled or the user's own."""

import hashlib
import inspect
import json
import pkgutil
import re
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from importlib import import_module
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pipeline.errors import InputError, suggestion
from pipeline.plan.code import Code, defined_at
from pipeline.plan.schema import GIVEN, Model
from sdes import SDE, models
from sdes.adjoint import process
from sdes.model.noise import Noise

MAX_DIM = 100_000
Given = SDE | Callable[..., SDE]
_DIGEST = "code"  # The key under which a job holds a model that was made in Python.


class Factory(Code):
    """The function that builds a job's SDE."""

    def __init__(self, model: Model, given: Given | None = None, careful: bool = True) -> None:
        """`given` stands in for the job's model. Without `careful`, models are not traced."""
        super().__init__("sde", given)
        self._careful = careful
        if given is None:
            self.function = self._own(model.factory) if model.factory else self._bundled(model.name)
        elif isinstance(given, SDE):
            self.function = lambda: given
        elif callable(given):
            self.function = given
        else:
            raise InputError(
                "sde: must be an sdes.SDE or a function that returns one, "
                f"not {type(given).__name__}."
            )

    def arguments(self, given: dict[str, Any]) -> dict[str, Any]:
        """The checked arguments, with the defaults of a bundled model filled in."""
        if self.given is not None:
            given = self.defaults() | given
            return given | {_DIGEST: self._fingerprint(self.build(given))}
        parameters = inspect.signature(self.function).parameters
        named = {
            k: p for k, p in parameters.items() if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        }
        takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
        for key, value in given.items():
            if self.file is None and key in ("shapes", "horizon"):
                raise InputError(f"sde.{key}: belongs at the top of the job, not under sde.")
            if key not in named and not takes_any:
                known = suggestion(key, named) if named else "It takes none."
                raise InputError(f"sde.{key}: the model has no such argument. {known}")
            _check_argument(key, value, None if self.file else named[key].annotation)
        if self.file:
            return given
        defaults = {k: p.default for k, p in named.items() if p.default not in (p.empty, None)}
        return defaults | given

    def build(self, arguments: dict[str, Any], check: bool = True) -> SDE:
        """Without `check`, the arguments may be traced."""
        if self.given is not None:
            arguments = {key: value for key, value in arguments.items() if key != _DIGEST}
        with self.blamed("building the model failed"), self._at_home():
            sde = self.function(**arguments)
        if not isinstance(sde, SDE):
            where = defined_at(self.function)
            raise InputError(f"{where}: the factory returned {type(sde).__name__}, not sdes.SDE.")
        if sde.dim > MAX_DIM:
            raise InputError(f"sde: {sde.dim:,} dimensions are past the limit of {MAX_DIM:,}.")
        if self._careful and check:
            self._check(sde)
        return sde

    def build_for(
        self, arguments: dict[str, Any], shapes: Any, horizon: float
    ) -> tuple[SDE, dict[str, Any]]:
        """A model for these two shapes, and which of them and the horizon it took as arguments."""
        offered = {"shapes": shapes, "horizon": horizon}
        taken = {name: value for name, value in offered.items() if self.takes(name)}
        if (sde := self.build(arguments | taken)).dim != (size := shapes[0].size):
            raise InputError(
                f"sde: has {sde.dim} dimensions, but the specimens have {size} coordinates."
            )
        return sde, taken

    def _check(self, sde: SDE) -> None:
        """Traces each of the model's functions, and its derivatives, without running them."""
        d, (t, x) = sde.dim, _abstract(sde)

        def shapes(name: str) -> Any:
            function = getattr(sde, name)

            def traced(t: jax.Array, x: jax.Array) -> Any:
                value = function(x) if name == "domain" else function(t, x)
                if isinstance(value, Noise):
                    return value.variances()
                return tuple(map(jnp.asarray, value)) if name == "adjoint" else jnp.asarray(value)

            with self.blamed(f"{name} cannot be traced by JAX", function), _checking_indices():
                (first, found), (second, _) = (
                    jax.make_jaxpr(partial(traced), return_shape=True)(t, x) for _ in range(2)
                )
            if not _same(first, second):
                raise InputError(
                    f"{defined_at(function)}: {name} changes from call to call. It is traced once, "
                    "so it cannot draw random numbers or keep a state. Put noise in the diffusion."
                )
            return jax.tree.map(lambda a: a.shape, found)

        wanted: dict[str, tuple[str, Callable[[Any], bool]]] = {
            "drift": (f"({d},)", lambda s: s == (d,)),
            "diffusion": (
                f"(), ({d},) or ({d}, m)",
                lambda s: s[:1] in ((), (d,)) and len(s) < 3 and all(s),
            ),
            "domain": (f"() or ({d},)", lambda s: s in ((), (d,))),
            "adjoint": (f"(({d},), ())", lambda s: s == ((d,), ())),
        }
        for name, (form, fits) in wanted.items():
            if getattr(sde, name) is not None and not fits(shape := shapes(name)):
                where = defined_at(getattr(sde, name))
                raise InputError(f"{where}: {name} returns shape {shape}, but must return {form}.")
        with self.blamed("the model cannot be differentiated by JAX", sde.drift):
            jax.eval_shape(lambda t, x: process.coefficients(sde, t, x), t, x)

    def _fingerprint(self, sde: SDE) -> str:
        """A digest of what the model computes, with every value that its functions close over."""

        def model(t: jax.Array, x: jax.Array) -> Any:
            noise = sde.noise(t, x)
            pushed = noise.apply(jnp.resize(x, (noise.size,))), noise.covariance(x)
            return sde.ito_drift(t, x), pushed, sde.admits(x), sde.adjoint and sde.adjoint(t, x)

        code = jax.jit(model).lower(*_abstract(sde)).as_text()
        return hashlib.sha256(code.encode()).hexdigest()[:16]

    def _bundled(self, name: str | None) -> Callable[..., Any]:
        if name == GIVEN:
            raise InputError(
                "sde: this run's model was made in Python, and its folder does not hold it. "
                "Open it with pipeline.load(folder, sde=...), or go on with pipeline.learn."
            )
        names = [module.name for module in pkgutil.iter_modules(models.__path__)]
        if name not in names:
            raise InputError(
                f"sde.name: there is no model '{name}'. {suggestion(str(name), names)}"
            )
        return getattr(import_module(f"sdes.models.{name}"), name)


def _checking_indices() -> AbstractContextManager[Any]:
    """By default JAX reads x[2] of a state of two numbers as x[1], and says nothing."""
    from jax._src import config  # Its public form, `jax.config.update`, is for all threads.

    return getattr(config, "check_static_indices", nullcontext)(True)


def _same(one: Any, other: Any) -> bool:
    """Whether two traced programs have the same text, but for addresses, and the same constants."""
    texts = {re.sub(r"0x\w+", "", str(program)) for program in (one, other)}
    pairs = zip(one.consts, other.consts, strict=False)
    return len(texts) == 1 and all(a is b or np.array_equal(a, b, equal_nan=True) for a, b in pairs)


def _abstract(sde: SDE) -> list[jax.ShapeDtypeStruct]:
    """A time and a state, for tracing."""
    return [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in ((), (sde.dim,))]


def _check_argument(key: str, value: Any, annotation: Any) -> None:
    try:
        json.dumps(value, allow_nan=False)
    except (TypeError, ValueError):
        raise InputError(f"sde.{key}: must be finite numbers or text, not {value!r:.80}.") from None
    kinds = set(getattr(annotation, "__args__", [annotation]))
    if value is None and type(None) in kinds:
        return
    kinds.discard(type(None))
    names = {int: "a whole number", float: "a number", bool: "true or false"}
    if len(kinds) == 1 and (kind := kinds.pop()) in names:
        fits = type(value) is kind or (kind is float and type(value) is int)
        if not fits:
            raise InputError(f"sde.{key}: must be {names[kind]}, not {value!r:.80}.")

"""Loading of a job's SDE, bundled or the user's own, with faults traced to their line."""

import contextlib
import hashlib
import inspect
import json
import pkgutil
import sys
import traceback
import types
from collections.abc import Callable, Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from pipeline.errors import InputError, suggestion
from pipeline.plan.schema import GIVEN, Model
from sdes import SDE, adjoint, models
from sdes.noise import Noise

MAX_DIM = 100_000
_watchers: list[set[str]] = []


def _note_opened(event: str, arguments: tuple[Any, ...]) -> None:
    if _watchers and event == "open" and arguments[1] in ("r", "rb") and not _is_fd(arguments[0]):
        _watchers[-1].add(str(Path(arguments[0]).absolute()))


def _is_fd(file: object) -> bool:
    return isinstance(file, int | bytes)


sys.addaudithook(_note_opened)


class Factory:
    """The function that builds a job's SDE, and the files of the user's that it needs."""

    def __init__(self, model: Model, given: SDE | None = None, careful: bool = True) -> None:
        """`given` stands in for the job's model. Without `careful`, models are not traced."""
        self.file: Path | None = None
        self.files: set[Path] = set()
        self.given, self._careful = given, careful
        if given is not None:
            if not isinstance(given, SDE):
                raise InputError(f"sde: must be an sdes.SDE, not {type(given).__name__}.")
            self.function: Callable[..., Any] = lambda **_: given
        else:
            self.function = self._own(model.factory) if model.factory else self._bundled(model.name)

    def arguments(self, given: dict[str, Any]) -> dict[str, Any]:
        """The checked arguments, with the defaults of a bundled model filled in."""
        if self.given is not None:
            return {"code": self._fingerprint(self.build({}))}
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

    def takes(self, name: str) -> bool:
        return name in inspect.signature(self.function).parameters

    def build(self, arguments: dict[str, Any]) -> SDE:
        with self._blamed("building the model failed"), self._at_home():
            sde = self.function(**arguments)
        if not isinstance(sde, SDE):
            where = _defined_at(self.function)
            raise InputError(f"{where}: the factory returned {type(sde).__name__}, not sdes.SDE.")
        if sde.dim > MAX_DIM:
            raise InputError(f"sde: {sde.dim:,} dimensions are past the limit of {MAX_DIM:,}.")
        if self._careful:
            self._check(sde)
        return sde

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

            with self._blamed(f"{name} cannot be traced by JAX", function):
                return jax.tree.map(lambda a: a.shape, jax.eval_shape(traced, t, x))

        wanted: dict[str, tuple[str, Callable[[Any], bool]]] = {
            "drift": (f"({d},)", lambda s: s == (d,)),
            "diffusion": (f"(), ({d},) or ({d}, m)", lambda s: s[:1] in ((), (d,)) and len(s) < 3),
            "domain": (f"() or ({d},)", lambda s: s in ((), (d,))),
            "adjoint": (f"(({d},), ())", lambda s: s == ((d,), ())),
        }
        for name, (form, fits) in wanted.items():
            if getattr(sde, name) is not None and not fits(shape := shapes(name)):
                where = _defined_at(getattr(sde, name))
                raise InputError(f"{where}: {name} returns shape {shape}, but must return {form}.")
        with self._blamed("the model cannot be differentiated by JAX", sde.drift):
            jax.eval_shape(lambda t, x: adjoint.coefficients(sde, t, x), t, x)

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

    def _own(self, factory: str) -> Callable[..., Any]:
        file, _, name = factory.rpartition(":")
        if not file or not name.isidentifier():
            raise InputError("sde.factory: must have the form file.py:function.")
        self.file = Path(file)
        if not self.file.is_file():
            raise InputError(f"sde.factory: there is no file {file}.")
        self.files.add(self.file)
        module = sys.modules["bridges_model"] = types.ModuleType("bridges_model")
        module.__file__ = file
        with self._blamed("the import failed"), self._at_home():
            exec(compile(self.file.read_bytes(), file, "exec"), module.__dict__)
        functions = [key for key, value in vars(module).items() if callable(value)]
        if name not in functions:
            raise InputError(f"{file} has no function '{name}'. {suggestion(name, functions)}")
        return getattr(module, name)

    @contextlib.contextmanager
    def _at_home(self) -> Iterator[None]:
        """Runs the user's code in its own folder, and notes what it imports or reads there."""
        if self.file is None:
            yield
            return
        home, before, opened = self.file.parent, set(sys.modules), set[str]()

        def is_own(path: Path) -> bool:
            installed = {"site-packages", "dist-packages", "__pycache__"} & set(path.parts)
            ours = path.is_relative_to(Path(models.__file__).parents[1]) or path.is_relative_to(
                Path(__file__).parents[1]
            )
            python = path.is_relative_to(Path(inspect.__file__).parent)
            return (
                path.is_relative_to(home) and path.is_file() and not (installed or ours or python)
            )

        _watchers.append(opened)
        sys.path.insert(0, str(home))
        # Cached bytecode is dated to the second, so it can outlive an edit.
        writes, sys.dont_write_bytecode = sys.dont_write_bytecode, True
        try:
            with contextlib.chdir(home):
                yield
        finally:
            sys.dont_write_bytecode = writes
            sys.path.remove(str(home))
            _watchers.pop()
            for name in set(sys.modules) - before:
                file = getattr(sys.modules[name], "__file__", None)
                if file and is_own(Path(file)):
                    opened.add(file)
                    del sys.modules[name]  # Another job may have a module of the same name.
            self.files.update(filter(is_own, map(Path, opened)))

    @contextlib.contextmanager
    def _blamed(self, what: str, function: object = None) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            cause = (str(error).strip() or "no message").splitlines()[0]
            if self.file is None and self.given is None:
                raise InputError(f"sde: {cause}.") from None
            frames = traceback.extract_tb(error.__traceback__)
            places = [(f.filename, f.lineno) for f in frames if Path(f.filename) in self.files]
            if isinstance(error, SyntaxError):
                places.append((error.filename or "", error.lineno))
            where = (
                "{}, line {}".format(*places[-1])
                if places
                else _defined_at(function, self.file or "sde")
            )
            mend = ""
            if isinstance(error, jax.errors.JAXTypeError):
                mend = " Use jax.numpy in place of numpy or math, and jnp.where in place of if."
            message = f"{where}: {what}: {type(error).__name__}: {cause.rstrip('.')}.{mend}"
            raise InputError(message) from (error if self.given else None)


def _abstract(sde: SDE) -> list[jax.ShapeDtypeStruct]:
    """A time and a state, for tracing."""
    return [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in ((), (sde.dim,))]


def _defined_at(function: object, otherwise: object = "sde") -> str:
    code = getattr(inspect.unwrap(getattr(function, "func", function)), "__code__", None)  # type: ignore[arg-type]
    return f"{code.co_filename}, line {code.co_firstlineno}" if code else str(otherwise)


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

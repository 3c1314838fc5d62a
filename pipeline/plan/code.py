"""The user's own functions: the files that they need, and faults traced to their line."""

import contextlib
import inspect
import sys
import traceback
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

from pipeline.errors import InputError, suggestion
from sdes import models

_watchers: list[set[str]] = []


def _note_opened(event: str, arguments: tuple[Any, ...]) -> None:
    if _watchers and event == "open" and arguments[1] in ("r", "rb") and not _is_fd(arguments[0]):
        _watchers[-1].add(str(Path(arguments[0]).absolute()))


def _is_fd(file: object) -> bool:
    return isinstance(file, int | bytes)


sys.addaudithook(_note_opened)


class Code:
    """The function that the job's section `key` names. `given` is one made in Python."""

    function: Callable[..., Any]

    def __init__(self, key: str, given: Any = None) -> None:
        self.key, self.given = key, given
        self.file: Path | None = None
        self.files: set[Path] = set()

    def takes(self, name: str) -> bool:
        return name in inspect.signature(self.function).parameters

    def defaults(self) -> dict[str, Any]:
        """Those of the function's default arguments that are numbers."""
        parameters = inspect.signature(self.function).parameters
        return {k: p.default for k, p in parameters.items() if type(p.default) in (int, float)}

    def _own(self, factory: str) -> Callable[..., Any]:
        file, _, name = factory.rpartition(":")
        if not file or not name.isidentifier():
            raise InputError(f"{self.key}.factory: must have the form file.py:function.")
        self.file = Path(file)
        if not self.file.is_file():
            raise InputError(f"{self.key}.factory: there is no file {file}.")
        self.files.add(self.file)
        module = sys.modules["bridges_model"] = types.ModuleType("bridges_model")
        module.__file__ = file
        with self.blamed("the import failed"), self._at_home():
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
    def blamed(self, what: str, function: object = None) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            cause = (str(error).strip() or "no message").splitlines()[0]
            if self.file is None and self.given is None:
                raise InputError(f"{self.key}: {cause}.") from None
            frames = traceback.extract_tb(error.__traceback__)
            places = [(f.filename, f.lineno) for f in frames if Path(f.filename) in self.files]
            if isinstance(error, SyntaxError):
                places.append((error.filename or "", error.lineno))
            where = (
                "{}, line {}".format(*places[-1])
                if places
                else defined_at(function, self.file or self.key)
            )
            mend = ""
            if isinstance(error, jax.errors.JAXTypeError):
                mend = " Use jax.numpy in place of numpy or math, and jnp.where in place of if."
            message = f"{where}: {what}: {type(error).__name__}: {cause.rstrip('.')}.{mend}"
            raise InputError(message) from (error if self.given else None)


def defined_at(function: object, otherwise: object = "sde") -> str:
    code = getattr(inspect.unwrap(getattr(function, "func", function)), "__code__", None)  # type: ignore[arg-type]
    return f"{code.co_filename}, line {code.co_firstlineno}" if code else str(otherwise)

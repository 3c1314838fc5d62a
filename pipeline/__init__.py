"""Everything that runs: job → plan → generate → store → train → evaluate → track."""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipeline.errors import InputError, RunError
    from pipeline.landmarks import read_landmarks
    from pipeline.run import learn, load, run

__all__ = ["InputError", "RunError", "learn", "load", "read_landmarks", "run"]
_HOMES = dict(zip(__all__, ["errors", "errors", "run", "run", "landmarks", "run"], strict=True))


class _Package(ModuleType):
    def __getattr__(self, name: str) -> Any:
        """Imports on first use, so that `bridges --help` and workers load only what they need."""
        if name not in _HOMES:
            raise AttributeError(f"module 'pipeline' has no attribute '{name}'")
        return getattr(import_module(f"pipeline.{_HOMES[name]}"), name)

    def __setattr__(self, name: str, value: Any) -> None:
        """`pipeline.run` stays the function when the module of that name is imported."""
        if not (name == "run" and isinstance(value, ModuleType)):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *__all__})


sys.modules[__name__].__class__ = _Package

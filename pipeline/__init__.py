"""Everything that runs: job → generate → store → train → evaluate → track."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipeline.bridge import load
    from pipeline.errors import InputError, RunError
    from pipeline.inputs.landmarks import read_landmarks
    from pipeline.stages import run

__all__ = ["InputError", "RunError", "load", "read_landmarks", "run"]
_HOMES = dict(zip(__all__, ["errors", "errors", "bridge", "landmarks", "stages"], strict=True))


def __getattr__(name: str) -> Any:
    """Imports on first use, so that `bridges --help` and the workers load only what they need."""
    if name not in _HOMES:
        raise AttributeError(f"module 'pipeline' has no attribute '{name}'")
    return getattr(import_module(f"pipeline.{_HOMES[name]}"), name)

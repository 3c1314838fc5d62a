"""What people look at: tables, plots, exported files and the copy in MLflow."""

from importlib import import_module
from types import ModuleType


def named(name: str) -> ModuleType:
    """A module of plots. It is imported on first use, since a run in memory draws nothing."""
    return import_module(f"{__name__}.{name}")

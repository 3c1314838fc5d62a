"""One file a method. Its name is the job's `method`, and its `METHOD` the class that is asked."""

import pkgutil
from importlib import import_module
from typing import Any

DEFAULT = "weighted"


def names() -> list[str]:
    """Found without importing them, so that a misspelt job is refused before JAX is loaded."""
    found = [module.name for module in pkgutil.iter_modules(__path__)]
    return sorted(found, key=lambda name: (name != DEFAULT, name))


def named(name: str) -> Any:
    return import_module(f"{__name__}.{name}").METHOD

"""Everything that runs: job → plan → generate → store → train → evaluate → track.

The names in `__all__` are public, and docs/api.md describes them.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from pipeline.errors import InputError, RunError

# Python binds a submodule to its package only at its first import. That is here, so `run` stays
# the function whatever is imported later.
from pipeline.run import learn, load, run

__all__ = [
    "Bridge",
    "Draw",
    "Inference",
    "InputError",
    "RunError",
    "TreeInference",
    "learn",
    "load",
    "read_landmarks",
    "run",
]

if TYPE_CHECKING:
    from pipeline.landmarks import read_landmarks
    from pipeline.stages.bridge import Bridge
    from pipeline.stages.infer.ancestors import TreeInference
    from pipeline.stages.infer.result import Inference
    from sdes.smc.draws import Draw
else:  # A type checker that saw `__getattr__` would accept any misspelt name.
    _LAZY = {
        "read_landmarks": "pipeline.landmarks:read_landmarks",
        "Bridge": "pipeline.stages.bridge:Bridge",
        "TreeInference": "pipeline.stages.infer.ancestors:TreeInference",
        "Inference": "pipeline.stages.infer.result:Inference",
        "Draw": "sdes.smc.draws:Draw",
    }

    def __getattr__(name: str) -> object:
        """Imports on first use, so that `bridges --help` and workers load only what they need."""
        if name not in _LAZY:
            raise AttributeError(f"module 'pipeline' has no attribute '{name}'")
        module, attribute = _LAZY[name].split(":")
        return getattr(import_module(module), attribute)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})

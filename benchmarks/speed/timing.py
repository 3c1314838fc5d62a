"""What the parts share."""

import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax

from sdes.numerics.compiling import light_jit

JITS = jax.jit, light_jit, partial(light_jit, short_sums=True)
BRIDGES = [sys.executable, "-m", "pipeline"]


class Duration(NamedTuple):
    """How long a command takes."""

    work: str
    time: str
    cpu_time: str = "–"
    result: str = "–"


class Row(NamedTuple):
    """A comparison."""

    work: str
    against: str
    measured: str
    ours: str
    theirs: str = "–"
    compiling: str = "–"


def seconds(function: Callable[[], Any]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - began


def compiled(
    function: Callable[..., Any], *arguments: Any, jit: Any = jax.jit
) -> tuple[Callable[[], Any], float]:
    """The compiled call, and the seconds that compiling took."""
    began = time.perf_counter()
    ready = jit(function).lower(*arguments).compile()
    return lambda: ready(*arguments), time.perf_counter() - began


def fastest(*functions: Callable[[], Any], rounds: int = 5) -> list[float]:
    """The least time of each. They take turns, so that a busy machine slows them alike."""
    timings = [[seconds(function) for function in functions] for _ in range(rounds)]
    return [min(own) for own in zip(*timings, strict=True)]


def bridges(*arguments: object, code: int = 0) -> None:
    done = subprocess.run([*BRIDGES, *map(str, arguments)], capture_output=True, text=True)
    if done.returncode != code:
        sys.exit(done.stderr)

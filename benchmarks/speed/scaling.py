"""Generating and training on a store ten times the usual one, with ten times the steps."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.memory import peak
from benchmarks.speed.timing import Row
from pipeline.record.folder import RunFolder

PATHS, STEPS = 8192, 250  # The main job's.


def cost(times: int) -> tuple[float, float, int]:
    """The seconds in all, the seconds in shards and dispatches after compiling, and the bytes."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, began = RunFolder(Path(scratch) / "run"), time.perf_counter()
        size = f"data.paths={PATHS * times}", f"train.steps={STEPS * times}"
        memory = peak(["train", "ou", *size, "tracking.uri=none", f"--out={folder.path}"])
        whole, dispatches = time.perf_counter() - began, folder.history("train")
    span = dispatches[-1]["time"] - dispatches[0]["time"]
    return whole, span * len(dispatches) / (len(dispatches) - 1), memory


def rows() -> Iterator[Row]:
    usual, larger = cost(1), cost(10)
    names = ("whole time", "s", 1), ("training time", "s", 1), ("peak memory", "GB", 1e9)
    for (name, unit, size), small, large in zip(names, usual, larger, strict=True):
        yield Row(
            f"A store ten times larger: {name}",
            "The usual one",
            f"{large / small:.2f} times",
            f"{large / size:.3g} {unit}",
            f"{small / size:.3g} {unit}",
        )

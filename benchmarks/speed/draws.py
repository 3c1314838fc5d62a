"""The peak memory of `bridges sample`, for a million bridges against a thousand."""

import contextlib
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from benchmarks.speed.timing import BRIDGES, Row, bridges

JOB = "ou", "sde.dim=2", "steps=50", "rounds.count=0", "tracking.uri=none"


def peak(*arguments: object) -> tuple[int, float]:
    """The most bytes that any one of the command's processes holds, and its seconds."""
    began, most = time.perf_counter(), 0
    command = psutil.Popen([*BRIDGES, *map(str, arguments)], stdout=subprocess.DEVNULL)
    while command.poll() is None:
        with contextlib.suppress(psutil.Error):
            family = command, *command.children(recursive=True)
            most = max(most, *(process.memory_info().rss for process in family))
        time.sleep(0.1)
    assert not command.returncode
    return most, time.perf_counter() - began


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        bridges("run", *JOB, "--out", run := Path(scratch) / "run")
        (few, _), (many, seconds) = (peak("sample", run, "-n", n) for n in (10**3, 10**6))
    yield Row(
        "A million bridges into Zarr: the largest process",
        "A thousand",
        f"{many / few:.2f} times the memory",
        f"{many / 1e6:.0f} MB, {seconds:.0f} s",
        f"{few / 1e6:.0f} MB",
    )

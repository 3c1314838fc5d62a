"""Generation through Ray into Zarr, against the bare kernel in as many one-thread processes."""

import multiprocessing
import os
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax

from benchmarks.speed.timing import Row, bridges
from pipeline.engine.host import Host
from pipeline.record.folder import RunFolder
from pipeline.record.store import Store

AGAINST = "The bare kernel", "The kernel and a plain file"
CASES = {
    "OU, d = 32": ("ou", "data.paths=131072"),
    "OU, d = 200": ("ou", "sde.dim=200", "data.paths=32768"),
    "cell": ("cell", "data.paths=786432"),
}


def bare(path: Path, shards: int, start: Any, written: bool) -> list[float]:
    """The times at which this process ends each shard, which it can dump in a plain file."""
    Host(gpu=False, threads=1)
    method = (folder := RunFolder(path)).plan().method
    plan, simulate = Store(folder.store_location(method.job)).plan(), method.kernel()
    finishes = []
    for index in range(shards):
        cloud = jax.device_get(simulate(plan.substeps, jax.random.key(0), plan.tilt))[0]
        if written:
            with (path / f"{os.getpid()}-{index}").open("wb") as file:
                file.writelines(array.data for array in cloud)
        if not index:
            start.wait()
        finishes.append(time.time())
    return finishes


def rate(finishes: Iterable[list[float]]) -> float:
    """Shards a second. Each process's first shard, in which an actor compiles, is left out."""
    return sum((len(times) - 1) / (times[-1] - times[0]) for times in finishes)


def rows() -> Iterator[Row]:
    cores, context = len(os.sched_getaffinity(0)), multiprocessing.get_context("spawn")
    for name, job in CASES.items():
        with tempfile.TemporaryDirectory() as scratch:
            folder, finishes = RunFolder(Path(scratch) / "run"), defaultdict(list)
            bridges("generate", *job, "tracking.uri=none", "--out", folder.path)
            for event in (events := folder.history("shard")):
                finishes[event["pid"]].append(event["time"])
            with context.Manager() as manager, ProcessPoolExecutor(cores, context) as pool:
                arguments = folder.path, len(events) // cores, manager.Barrier(cores)
                for written, against in enumerate(AGAINST):
                    tasks = [pool.submit(bare, *arguments, written) for _ in range(cores)]
                    theirs = rate(task.result() for task in tasks) * events[0]["paths"]
                    ours = rate(finishes.values()) * events[0]["paths"]
                    yield Row(
                        f"Generation into Zarr, {name}",
                        against,
                        f"{ours / theirs:.0%}",
                        f"{ours:,.0f}/s",
                        f"{theirs:,.0f}/s",
                        f"{max(event['seconds'] for event in events):.1f} s",
                    )

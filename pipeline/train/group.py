"""The driver's side of training: it starts the processes together and tells them what to do."""

import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import ray
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from pipeline import cluster
from pipeline.cluster import Layout
from pipeline.console import warn
from pipeline.errors import Paused
from pipeline.folder import RunFolder
from pipeline.generate import Pool
from pipeline.job.schema import settled
from pipeline.train.schedule import Schedule
from pipeline.train.trainer import Trainer

IN_FLIGHT = 2  # Dispatches asked for ahead, so that the devices never wait for the driver.


def train(
    folder: RunFolder,
    layout: Layout,
    pool: Pool,
    pause: threading.Event,
    report: Callable[[int, float], None],
) -> None:
    """Trains from the last checkpoint to the last step, on each shard as soon as it is sound."""
    job, saved = folder.job(), folder.saved_step()
    schedule, steps = Schedule(job), settled(job.train.steps)
    logged = max((event["step"] for event in folder.history("train")), default=0)
    if layout.gpu:  # The generators take their GPUs first, or they might never get one.
        pool.wait_for([0] if layout.overlap else range(job.shards), pause)
    with processes(folder, layout, pause) as call:
        pool.wait_for([0, *schedule.warm_up], pause)
        _results(call("begin", saved))
        asked, pending, last_save = saved or 0, deque[list[Any]](), time.monotonic()

        def collect() -> None:
            if event := _results(pending.popleft())[0]:
                report(event["step"], event["loss"])
                if event["step"] > logged:
                    folder.log("train", **event)

        try:
            while asked < steps:
                pool.wait_for([schedule.shard(asked)], pause)
                if time.monotonic() - last_save >= job.train.checkpoint_seconds:
                    pending.append(call("save"))
                    last_save = time.monotonic()
                pending.append(call("advance"))
                asked = schedule.next_step(asked)
                while len(pending) >= IN_FLIGHT:
                    collect()
        except Paused:
            _finish(pending, collect, call)
            raise
        pool.wait_for(schedule.held_out, threading.Event())
        _finish(pending, collect, call)


def _finish(pending: deque[Any], collect: Callable[[], None], call: Callable[..., Any]) -> None:
    while pending:
        collect()
    _results(call("save", True))


def _results(calls: list[Any]) -> list[Any]:
    """Every process's answer. The first failure is raised at once: the others may hang on it."""
    pending = calls
    while pending:
        done, pending = ray.wait(pending)
        ray.get(done)
    return ray.get(calls)


@contextlib.contextmanager
def processes(
    folder: RunFolder, layout: Layout, pause: threading.Event
) -> Iterator[Callable[..., list[Any]]]:
    """Starts the trainer's processes, and gives a function that calls a method on all of them.

    They get their GPUs all at once or not at all, so two runs cannot each hold half. Without
    GPUs they reserve no core, and share their nodes with the generators.
    """
    size, gpu, hosts = layout.trainers, layout.gpu, layout.hosts
    bundle: dict[str, float] = {"GPU": 1} if gpu else {"memory": 1}
    group = ray.util.placement_group(
        [bundle] * size,
        "PACK" if gpu else "SPREAD",
        bundle_label_selector=[{"ray.io/node-id": f"in({','.join(hosts)})"}] * size,
    )
    remote: Any = ray.remote(num_cpus=0, num_gpus=int(gpu))(Trainer)
    places = (PlacementGroupSchedulingStrategy(group, rank) for rank in range(size))
    actors = [remote.options(scheduling_strategy=place).remote() for place in places]
    try:
        placed = False
        while not placed:
            placed = group.wait(1)
            if pause.is_set():
                raise Paused
            if hosts - cluster.nodes().keys():
                raise ray.exceptions.RayError("A node was lost before training began.")
        address = ray.get(actors[0].address.remote()) if size > 1 else None
        calls = [a.enter.remote(folder.path, gpu, i, size, address) for i, a in enumerate(actors)]
        for where in _results(calls):
            folder.log("trainer", processes=size, **where)
            if gpu and where["platform"] == "cpu" and not where["rank"]:
                warn("JAX cannot use the GPUs, so this runs on CPUs. Install the `cuda` extra.")
        yield lambda name, *arguments: [getattr(a, name).remote(*arguments) for a in actors]
    finally:
        for actor in actors:
            ray.kill(actor)
        ray.util.remove_placement_group(group)

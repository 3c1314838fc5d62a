"""Generation: a pool of Ray actors, each writing its own shards straight to the store."""

import contextlib
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import ray

from pipeline import cluster, store, worker
from pipeline.errors import Paused, RunError
from pipeline.folder import RunFolder
from pipeline.job import identity
from pipeline.job.problem import build_problem
from pipeline.job.schema import Job, settled
from pipeline.store import Store
from sdes import cloud, pilot
from sdes.compiling import light_jit
from sdes.problem import Problem

MAX_DEATHS = 4  # For one shard: past this, the shard itself is taken to be the cause.
_PLAN = -1  # The task that comes before the shards.


def kernel(job: Job, problem: Problem) -> pilot.Kernel:
    """(substeps, key, tilt) → one shard's paths, compiled."""
    n = settled(job.data.shard_paths)
    if job.whole_paths:
        simulate = cloud.simulate_forward if job.is_rival else cloud.simulate_plain
        return light_jit(lambda _, key, __: simulate(problem, n, key), static_argnums=0)
    return light_jit(partial(cloud.simulate, problem, n), 1 < problem.sde.dim < 5, static_argnums=0)


def _keys(seed: int, index: int) -> tuple[jax.Array, jax.Array]:
    """The key of one shard, and that of the trial runs."""
    shards, trials = jax.random.split(jax.random.key(seed))
    return jax.random.fold_in(shards, index), trials


class Generator:
    """An actor. It uses one thread, so that its sums round alike on every machine of a kind."""

    def __init__(self, path: Path, gpu: bool) -> None:
        self._arguments = path, gpu

    def enter(self) -> None:
        self._folder, self._job = worker.enter(*self._arguments, threads=1)
        self._problem = build_problem(self._job)
        self._kernel = kernel(self._job, self._problem)
        self._keys = light_jit(partial(_keys, settled(self._job.data.seed)))

    def open_store(self) -> None:
        """Creates the store after a trial run, or makes room in the one that is there."""
        job, location = self._job, self._folder.store_location(self._job)
        wanted = identity.of_store(self._folder.record()["identity"])
        if not Store.check(location, wanted):
            plan = pilot.Plan()
            if not job.whole_paths:
                choices = job.data.substeps, job.data.tilt
                plan = pilot.plan(self._problem, self._kernel, self._keys(0)[1], *choices)
            Store.create(location, job, wanted, self._problem.sde.dim, plan)
        Store(location, writable=True).grow(job.shards)

    def ensure(self, index: int) -> dict[str, Any] | None:
        """Makes the shard unless it is there and sound. Returns how the making went."""
        shards, plan = self._store
        if shards.is_sound(index):
            return None
        began = time.perf_counter()
        shards.write(index, *self._simulate(plan, self._keys(index)[0]))
        seconds = time.perf_counter() - began
        return {
            "index": index,
            "paths": shards.shard_paths,
            "seconds": seconds,
        } | worker.whereabouts()

    @cached_property
    def _store(self) -> tuple[Store, pilot.Plan]:
        shards = Store(self._folder.store_location(self._job), writable=True)
        return shards, shards.plan()

    def _simulate(self, plan: pilot.Plan, key: jax.Array) -> tuple[cloud.Cloud, cloud.Health]:
        paths, health = jax.device_get(self._kernel(plan.substeps, key, plan.tilt))
        if (dead := np.flatnonzero(health.ess == 0)).size:
            row = dead[-1]
            cause = "blew up, or met a point where the model is not finite or not smooth"
            if health.outside[row] > health.lost[row] / 2:
                cause = "left the model's domain"
            if self._job.is_rival:
                raise RunError(f"Every forward path {cause}. Try more steps or dtype=float64.")
            raise RunError(
                f"By t = {row * self._problem.dt:g}, going back from the end, every adjoint path "
                f"{cause}. Check the model at that time, or try more steps, a narrower tilt "
                "(data.tilt=0.5) or dtype=float64."
            )
        return paths, health


class Pool:
    """Keeps the generators busy from a thread of its own, and replaces those that die."""

    def __init__(
        self, folder: RunFolder, layout: cluster.Layout, report: Callable[[int], None]
    ) -> None:
        self._folder, self._job, self._layout, self._report = folder, folder.job(), layout, report
        self._sound: set[int] = set()
        self._failure: BaseException | None = None
        self._changed = threading.Condition()
        self._closing = False
        self._thread = threading.Thread(target=self._work, daemon=True)

    @contextlib.contextmanager
    def running(self) -> Iterator["Pool"]:
        self._thread.start()
        try:
            yield self
        finally:
            self._closing = True
            self._thread.join(5)

    def wait_for(self, shards: Iterable[int], pause: threading.Event) -> None:
        wanted = set(shards)
        with self._changed:
            while not (self._failure or pause.is_set() or wanted <= self._sound):
                self._changed.wait(0.2)
        if self._failure:
            raise self._failure
        if pause.is_set():
            raise Paused

    def _work(self) -> None:
        try:
            with store.writing(self._folder.store_location(self._job)):
                self._schedule()
        except BaseException as error:
            self._failure = error

    def _schedule(self) -> None:
        gpu = self._layout.gpu
        remote: Any = ray.remote(num_cpus=int(not gpu), num_gpus=int(gpu))(Generator)
        calls: dict[Any, tuple[Any, int | None]] = {}
        idle: list[Any] = []
        todo, deaths = deque([_PLAN]), Counter[int | None]()

        def spawn() -> None:  # An actor that the cluster has no room for just never asks for work.
            actor = remote.remote(self._folder.path, gpu)
            calls[actor.enter.remote()] = actor, None

        try:
            for _ in range(self._layout.generators):
                spawn()
            while len(self._sound) < self._job.shards and not self._closing:
                while idle and todo:
                    actor, index = idle.pop(), todo.popleft()
                    call = actor.open_store.remote() if index < 0 else actor.ensure.remote(index)
                    calls[call] = actor, index
                for call in ray.wait(list(calls), timeout=0.2)[0]:
                    actor, task = calls.pop(call)
                    try:
                        made = ray.get(call)
                    except ray.exceptions.RayActorError as error:
                        ray.kill(actor)
                        deaths[task] += 1
                        sharing = self._layout.generators if task is None else 1
                        if deaths[task] >= MAX_DEATHS * sharing:
                            raise RunError(f"Generators keep dying: {error}") from None
                        self._folder.log("replaced", task=task)
                        todo.extendleft([] if task is None else [task])
                        spawn()
                        while idle:  # They may have been on the same node.
                            other = idle.pop()
                            calls[other.__ray_ready__.remote()] = other, None
                        continue
                    idle.append(actor)
                    if task == _PLAN:
                        todo.extend(range(self._job.shards))
                    elif task is not None:
                        self._finished(task, made)
        finally:
            for actor in idle + [actor for actor, _ in calls.values()]:
                ray.kill(actor)

    def _finished(self, index: int, made: dict[str, Any] | None) -> None:
        if made:
            self._folder.log("shard", **made)
        with self._changed:
            self._sound.add(index)
            if len(self._sound) == self._job.shards:
                self._folder.log("generated", shards=self._job.shards)
            self._changed.notify_all()
        self._report(len(self._sound))

"""Generation: a pool of workers, each writing its own shards straight to the store."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, as_completed
from functools import cached_property
from typing import Any

import jax
import numpy as np

from pipeline import stages
from pipeline.console import Bars
from pipeline.engine import Call, Engine, pause, spans, wait
from pipeline.engine.host import whereabouts
from pipeline.errors import Missed, Paused
from pipeline.plan import identity
from pipeline.plan.kinds.vectors import Vectors
from pipeline.plan.learner import Learner
from pipeline.record import Record, shards
from pipeline.record.store import Store
from pipeline.stages import trials
from sdes.adjoint import cloud, pilot

Plan = Vectors[Learner]
WaitFor = Callable[[Iterable[int]], None]  # Returns once these shards are sound.


def run(plan: Plan, record: Record, engine: Engine) -> None:
    def attempt() -> None:
        with Bars() as bars, underway(plan, record, engine, bars):
            pass

    learning = not record.has_reached(plan.storage.last_step)
    if not record.record().get("missed"):
        with stages.timed(record, learning), trials.cut_short(plan, record):
            stages.persist(record, attempt)


@contextlib.contextmanager
def underway(plan: Plan, record: Record, engine: Engine, bars: Bars) -> Iterator[WaitFor]:
    """Checks and makes the shards while the block runs, and waits for the rest at its end."""
    count, width = plan.storage.shards, engine.width(plan, record)
    sound, show = [Future[None]() for _ in range(count)], bars.add("shards", count)

    def make(call: Call) -> None:
        try:
            with shards.writing(record.store_location(plan.job)):
                call(Generator.open_store).result()
                calls, done = {call(Generator.ensure, s): s for s in spans(count, width)}, 0
                for future in as_completed(calls):
                    for made in future.result():
                        record.log("shard", **made)
                    if (done := done + len(calls[future])) == count:
                        record.log("generated", shards=count)
                    show(done)
                    for index in calls[future]:
                        sound[index].set_result(None)
        except BaseException as error:
            for shard in (shard for shard in sound if not shard.done()):
                shard.set_exception(error)

    def wait_for(indices: Iterable[int]) -> None:
        for index in indices:
            wait(sound[index])

    with engine.pool(Generator, plan, record) as call:
        threading.Thread(target=make, args=[call], daemon=True).start()
        yield wait_for
        wait_for(range(count))
        if pause.is_set():
            raise Paused


class Generator:
    """A worker of the pool."""

    def __init__(self, plan: Plan, record: Record) -> None:
        self._plan, self._method, self._record = plan, plan.method, record
        self._location, self._kernel = record.store_location(plan.job), plan.method.kernel()
        self._shard_key, self._trial_key = jax.random.split(jax.random.key(plan.method.data.seed))

    def open_store(self) -> None:
        """Creates the store after a trial run, or makes room in the one that is there."""
        wanted, storage = identity.of_store(self._record.record()["identity"]), self._plan.storage
        if not Store.check(self._location, wanted, storage.any_start):
            Store.for_job(self._location, wanted, self._plan.problem, self._trial())
        Store(self._location, writable=True).grow(storage.shards)

    def ensure(self, indices: range) -> list[dict[str, Any]]:
        """Makes those shards that are not there and sound. Returns how the making went.

        JAX returns before it has computed, so the device makes one while the last is written.
        """
        (store, trial), began, events = self._store, time.perf_counter(), []
        todo = [index for index in indices if not store.is_sound(index)]
        keys = (jax.random.fold_in(self._shard_key, index) for index in todo)
        made = (self._kernel(trial.substeps, key, trial.tilt) for key in keys)
        following = next(made, None)
        for index in todo:
            shard, following = following, next(made, None)
            store.write(index, *self._checked(*jax.device_get(shard)))
            seconds, began = (now := time.perf_counter()) - began, now
            event = {"index": index, "paths": store.shard_paths, "seconds": seconds}
            events.append(event | {"time": time.time()} | whereabouts())
        return events

    def _trial(self) -> pilot.Plan:
        tools = self._kernel, self._trial_key
        trial, may_stop = self._method.trial(*tools), trials.rounds_of(self._plan, self._record)
        if may_stop and pilot.misses(self._plan.problem, *tools, trial):
            raise Missed("In a trial, adjoint paths blew up and the rest missed the start.")
        return trial

    @cached_property
    def _store(self) -> tuple[Store, pilot.Plan]:
        store = Store(self._location, writable=True)
        return store, store.plan()

    def _checked(
        self, paths: cloud.Cloud, health: cloud.Health
    ) -> tuple[cloud.Cloud, cloud.Health]:
        if (dead := np.flatnonzero(health.ess == 0)).size:
            row = dead[-1]
            cause = "blew up, or met a point where the model is not finite or not smooth"
            if health.outside[row] > health.lost[row] / 2:
                cause = "left the model's domain"
            raise Missed(self._method.lament(row * self._plan.problem.dt, cause))
        return paths, health

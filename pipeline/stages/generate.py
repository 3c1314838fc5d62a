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
from pipeline.engine import Call, Engine, pause, wait
from pipeline.engine.host import whereabouts
from pipeline.errors import Paused, RunError
from pipeline.plan import identity
from pipeline.plan.kinds.vectors import Vectors
from pipeline.plan.learner import Learner
from pipeline.record import Record, shards
from pipeline.record.store import Store
from sdes import cloud, pilot

Plan = Vectors[Learner]
WaitFor = Callable[[Iterable[int]], None]  # Returns once these shards are sound.


def run(plan: Plan, record: Record, engine: Engine) -> None:
    def attempt() -> None:
        with Bars() as bars, underway(plan, record, engine, bars):
            pass

    with stages.timed(record, record.saved_step() != plan.storage.last_step):
        stages.persist(record, attempt)


@contextlib.contextmanager
def underway(plan: Plan, record: Record, engine: Engine, bars: Bars) -> Iterator[WaitFor]:
    """Checks and makes the shards while the block runs, and waits for the rest at its end."""
    count = plan.storage.shards
    sound, show = [Future[None]() for _ in range(count)], bars.add("shards", count)

    def make(call: Call) -> None:
        try:
            with shards.writing(record.store_location(plan.job)):
                call(Generator.open_store).result()
                calls = {call(Generator.ensure, index): index for index in range(count)}
                for done, future in enumerate(as_completed(calls), start=1):
                    if made := future.result():
                        record.log("shard", **made)
                    if done == count:
                        record.log("generated", shards=count)
                    show(done)
                    sound[calls[future]].set_result(None)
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
            trial = self._method.trial(self._kernel, self._trial_key)
            Store.for_job(self._location, wanted, self._plan.problem, trial)
        Store(self._location, writable=True).grow(storage.shards)

    def ensure(self, index: int) -> dict[str, Any] | None:
        """Makes the shard unless it is there and sound. Returns how the making went."""
        store, trial = self._store
        if store.is_sound(index):
            return None
        began = time.perf_counter()
        store.write(index, *self._simulate(trial, jax.random.fold_in(self._shard_key, index)))
        seconds = time.perf_counter() - began
        return {"index": index, "paths": store.shard_paths, "seconds": seconds} | whereabouts()

    @cached_property
    def _store(self) -> tuple[Store, pilot.Plan]:
        store = Store(self._location, writable=True)
        return store, store.plan()

    def _simulate(self, trial: pilot.Plan, key: jax.Array) -> tuple[cloud.Cloud, cloud.Health]:
        paths, health = jax.device_get(self._kernel(trial.substeps, key, trial.tilt))
        if (dead := np.flatnonzero(health.ess == 0)).size:
            row = dead[-1]
            cause = "blew up, or met a point where the model is not finite or not smooth"
            if health.outside[row] > health.lost[row] / 2:
                cause = "left the model's domain"
            raise RunError(self._method.lament(row * self._plan.problem.dt, cause))
        return paths, health

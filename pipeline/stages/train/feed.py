"""Stored paths as arrays sharded over a mesh, each process reading only its own part."""

from concurrent.futures import Future, ThreadPoolExecutor

import jax
import numpy as np

from pipeline.plan.settings import settings
from pipeline.record.shards import BadShard
from pipeline.record.store import Store
from pipeline.stages.train.mesh import Devices
from pipeline.stages.train.schedule import Schedule
from sdes.adjoint.cloud import Cloud
from sdes.adjoint.method import Batch


class Feed:
    def __init__(self, store: Store, schedule: Schedule, devices: Devices) -> None:
        self._store, self._schedule, self._devices = store, schedule, devices
        self._reader = ThreadPoolExecutor(1)
        self._ahead: dict[int, Future[Batch]] = {}

    def batches(self, step: int) -> Batch:
        """The batches of the dispatch that holds `step`. The next is read meanwhile."""
        ahead, following = self._ahead.pop(step, None), self._schedule.next_step(step)
        try:
            batches = ahead.result() if ahead else self._read(step)
        except BadShard:  # It may have been read ahead before it was finished.
            batches = self._read(step)
        if self._schedule.next_step(following) > following:
            self._ahead = {following: self._reader.submit(self._read_ahead, following)}
        return batches

    def cloud(self, index: int) -> Cloud:
        """A whole shard, split over the mesh by path."""
        rows, real = self._devices.share(self._store.shard_paths)
        part = self._store.read(index, rows[0], rows[-1] + 1)
        paths, origins = (a if real.all() else a[rows - rows[0]] for a in (part[0], part[2]))
        log_weights = np.where(real[:, None], part.log_weights[rows - rows[0]], -np.inf)
        split = [self._devices.place(a, "data") for a in (paths, log_weights, origins)]
        return Cloud._make([*split, self._devices.place(part.ends)])

    def _read_ahead(self, step: int) -> Batch:
        with settings(self._schedule.method.job.dtype):  # This thread has none of its own.
            return self._read(step)

    def _read(self, step: int) -> Batch:
        method, size = self._schedule.method, self._schedule.rows
        rows, real = self._devices.share(size)
        path, time = (indices[:, rows] for indices in self._schedule.points(step))
        part = self._store.read(self._schedule.shard(step), path.min(), path.max() + 1)
        at = (path - path.min()) * (method.problem.steps + 1) + time
        points = part.paths.reshape(-1, part.paths.shape[-1])
        batches = Batch(
            t=(time * method.problem.dt).astype(points.dtype),
            x=points.take(at, axis=0),
            y=part.ends.take(part.origins.take(at), axis=0),
            weight=np.exp(part.log_weights.take(at)) * real / size,
            later=points.take(at + 1, axis=0) if method.whole_paths else None,
        )
        return jax.tree.map(lambda a: self._devices.place(a, None, "data"), batches)

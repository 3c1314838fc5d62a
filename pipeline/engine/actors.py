"""A pool of hosts and a group of them, kept for as long as they fit the work."""

import contextlib
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import ray

from pipeline.engine import Call, cluster, pause, wait
from pipeline.engine.group import Group
from pipeline.engine.host import Host, Recipe
from pipeline.engine.pool import Pool, Task
from pipeline.errors import Paused
from pipeline.plan.schema import Resources
from pipeline.record.folder import RunFolder


class Actors:
    """It needs a Ray that is connected, and by default takes one part in `share` of it."""

    def __init__(self, share: int) -> None:
        self._share = share
        self._pool: Pool | None = None
        self._pool_form: tuple[int, bool] | None = None
        self._group: Group | None = None

    @contextlib.contextmanager
    def pool(self, kind: type, resources: Resources, folder: RunFolder) -> Iterator[Call]:
        recipe, calls = Recipe(uuid.uuid4().hex, kind, folder.path), set[Future[Any]]()
        layout = self.pool_layout(resources)
        if self._pool_form != (form := (layout.generators, layout.gpu)):
            self._close_pool()
        self._pool_form = form

        def call(method: Callable[..., Any], *arguments: Any) -> Future[Any]:
            task = Task((recipe, method, *arguments), folder, resources.patience)
            future = self._open_pool(layout).submit(task)
            calls.add(future)
            future.add_done_callback(calls.discard)
            return future

        try:
            yield call
        finally:
            if calls:  # They must not go on writing behind the back of what comes next.
                self._close_pool()
            for host in self._pool.hosts if self._pool and not self._pool.closed else []:
                host.drop.remote(recipe.id)

    @contextlib.contextmanager
    def ranks(self, kind: type, resources: Resources, folder: RunFolder) -> Iterator[Call]:
        recipe, layout = Recipe(uuid.uuid4().hex, kind, folder.path), self._layout(resources)
        if self._group and (self._group.layout, self._group.devices) != (layout, resources.devices):
            self.close()
        group = self._group = self._group or Group(layout, resources.devices)
        thread, patience = ThreadPoolExecutor(1), resources.patience
        begun = cache(partial(thread.submit, self._begin, group, recipe, folder, patience))

        def call(method: Callable[..., Any], *arguments: Any) -> Future[Any]:
            wait(begun())
            calls = [host.call.remote(recipe, method, *arguments) for host in group.hosts]
            return thread.submit(lambda: group.gather(calls, patience)[0])

        try:
            if not layout.gpu:  # On GPUs the pool comes first, or it might never get one.
                begun()
            yield call
            wait(begun())
            for host in group.hosts:
                host.drop.remote(recipe.id)
        except BaseException:  # Ranks may be left waiting for each other.
            self.close()
            raise
        finally:
            thread.shutdown(wait=False, cancel_futures=True)

    def pool_layout(self, resources: Resources) -> cluster.Layout:
        """Shards may be made on a cluster that is too small for the trainers."""
        alone = resources.model_copy(update={"trainers": None})
        return self._layout(resources if self._group else alone)

    def close(self) -> None:
        self._close_pool()
        if self._group:
            self._group.close()
        self._group = None

    def _layout(self, resources: Resources) -> cluster.Layout:
        return cluster.divide(resources, cluster.nodes(), self._share)

    def _open_pool(self, layout: cluster.Layout) -> Pool:
        if self._pool is None or self._pool.closed:
            if self._group and self._group.members and not layout.overlap:  # It has every GPU.
                self._pool = Pool(len(self._group.hosts), [*self._group.hosts].pop, borrowed=True)
            else:
                remote: Any = ray.remote(num_cpus=int(not layout.gpu), num_gpus=int(layout.gpu))
                # One thread each, so that sums round alike on every machine of a kind.
                self._pool = Pool(layout.generators, partial(remote(Host).remote, layout.gpu, 1))
        return self._pool

    def _close_pool(self) -> None:
        if self._pool:
            self._pool.close()

    def _begin(self, group: Group, recipe: Recipe, folder: RunFolder, patience: float) -> None:
        def make_room() -> None:
            if self._pool and self._pool.is_idle:
                self._close_pool()

        if not group.members:
            while not (group.layout.overlap or self._pool is None or self._pool.is_idle):
                if pause.wait(0.05):
                    raise Paused
            if not group.layout.overlap:
                make_room()
            group.start(make_room, patience)
        group.gather([host.call.remote(recipe, id) for host in group.hosts], patience)
        for member in group.members:
            folder.log("trainer", **member)

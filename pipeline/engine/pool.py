"""Hosts that take calls from one queue, each fed by a thread, and are replaced when they die."""

import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

import ray

from pipeline.engine import watch
from pipeline.errors import InputError, Lost, RunError
from pipeline.record import Record

MAX_DEATHS = 4  # For one call: past this, the call itself is taken to be the cause.
BACKLOG_SECONDS = 1.0  # About what a host takes to start, which less work than this cannot repay.


@dataclass(eq=False)
class Task:
    arguments: tuple[Any, ...]  # Of `Host.call`.
    record: Record
    patience: float
    future: Future[Any] = field(default_factory=Future)
    deaths: int = 0


class Pool:
    def __init__(self, size: int, spawn: Callable[[], Any], borrowed: bool = False) -> None:
        """Hosts are spawned as calls pile up. `borrowed` ones are never replaced or killed."""
        self._size, self._spawn, self._borrowed = size, spawn, borrowed
        self.hosts: list[Any] = []
        self.closed = False
        self._threads: list[threading.Thread] = []
        self._waiting, self._running = deque[Task](), set[Task]()
        self._changed = threading.Condition()
        self._stillborn = 0

    @property
    def is_idle(self) -> bool:
        return not (self._waiting or self._running)

    def submit(self, task: Task) -> Future[Any]:
        with self._changed:
            if self.closed:
                raise Lost("The generators have been stopped.")
            self._waiting.append(task)
            if len(self._threads) < min(self._size, len(self._waiting) + len(self._running)):
                patience = BACKLOG_SECONDS if self._threads and not self._borrowed else 0
                self._threads.append(
                    threading.Thread(target=self._serve, args=[patience], daemon=True)
                )
                self._threads[-1].start()
            self._changed.notify()
        return task.future

    def close(self, error: Exception | None = None) -> None:
        """Ends the hosts, and fails the calls that are left."""
        with self._changed:
            self.closed, left = True, [*self._waiting, *self._running]
            self._waiting.clear()
            self._running.clear()
            self._changed.notify_all()
        for host in [] if self._borrowed else self.hosts:
            ray.kill(host)
        for task in left:
            task.future.set_exception(error or Lost("The generators have been stopped."))
        for thread in set(self._threads) - {threading.current_thread()}:
            thread.join(1)

    def _serve(self, patience: float) -> None:
        while patience > 0 and not self.closed:
            time.sleep(0.05)
            patience -= 0.05 * bool(self._waiting)
        try:
            while not self.closed:
                self._feed()
        except Exception as error:
            self.close(watch.explained(error))

    def _feed(self) -> None:
        """Keeps one host busy until it dies. One that there is no room for never takes a call."""
        with self._changed:
            if self.closed:
                return
            self.hosts.append(host := self._spawn())
        task = None
        try:
            member = watch.started(host, "a generator", lambda: self.is_idle or bool(self._running))
            while task := self._take():
                try:
                    call = host.call.remote(*task.arguments)
                    self._finish(task, *watch.answers({call: member}, task.patience))
                except watch.Missing:
                    raise
                except (RunError, InputError, OSError) as error:
                    self._finish(task, error=error)
        except watch.Missing as error:
            if self._borrowed and not self.closed:
                raise error.quoted() from None
            self._mourn(host, task, error)

    def _take(self) -> Task | None:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self.closed)
            if self.closed:
                return None
            self._running.add(task := self._waiting.popleft())
        return task

    def _finish(self, task: Task, result: Any = None, error: Exception | None = None) -> None:
        with self._changed, contextlib.suppress(KeyError):
            self._running.remove(task)
            self._stillborn = 0
            task.future.set_exception(error) if error else task.future.set_result(result)

    def _mourn(self, host: Any, task: Task | None, error: watch.Missing) -> None:
        with self._changed:
            if self.closed:
                return
            ray.kill(host)
            self.hosts.remove(host)
            if task:
                task.deaths += 1
                task.record.log("replaced", cause=str(error))
                self._running.remove(task)
                self._waiting.appendleft(task)
                self._changed.notify()
            else:
                self._stillborn += 1
        # Idle hosts of a lost node are found dead one by one, by the same call.
        if max(task.deaths if task else 0, self._stillborn) >= MAX_DEATHS + self._size - 1:
            raise RunError(f"Generators keep dying: {error.quoted()}")

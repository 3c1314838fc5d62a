"""The engine that is this process. Each kind of worker has a thread."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any

from pipeline.engine import Call, Engine
from pipeline.errors import Lost
from pipeline.plan.kind import Plan
from pipeline.record import Record


class Local(Engine):
    @contextlib.contextmanager
    def pool(self, kind: type, plan: Plan, record: Record) -> Iterator[Call]:
        thread, worker = ThreadPoolExecutor(1), cache(lambda: kind(plan, record))
        closed = threading.Event()

        def work(method: Callable[..., Any], *arguments: Any) -> Any:
            if closed.is_set():  # A call that was only cancelled would never wake `as_completed`.
                raise Lost("The workers have been stopped.")
            with plan.settings():
                return method(worker(), *arguments)

        def call(method: Callable[..., Any], *arguments: Any) -> Future[Any]:
            return thread.submit(work, method, *arguments)

        try:
            call(id)  # Makes the worker while the caller does something else.
            yield call
        finally:
            closed.set()
            thread.shutdown()

    ranks = pool

"""The engine that is this process. Each kind of worker has a thread."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any

from pipeline.engine import Call, Engine
from pipeline.plan.kind import Plan
from pipeline.record import Record


class Local(Engine):
    @contextlib.contextmanager
    def pool(self, kind: type, plan: Plan, record: Record) -> Iterator[Call]:
        thread, worker = ThreadPoolExecutor(1), cache(lambda: kind(plan, record))

        def work(method: Callable[..., Any], *arguments: Any) -> Any:
            with plan.settings():
                return method(worker(), *arguments)

        def call(method: Callable[..., Any], *arguments: Any) -> Future[Any]:
            return thread.submit(work, method, *arguments)

        try:
            call(id)  # Makes the worker while the caller does something else.
            yield call
        finally:
            thread.shutdown(cancel_futures=True)

    ranks = pool

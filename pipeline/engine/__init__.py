"""Where work runs: on Ray's actors, or in this process. Stages never ask which.

A worker is an object `kind(plan, record)`, made in each process that is to hold one. Its methods
run under the plan's settings. The processes outlive their workers, and with them what they have
imported and compiled.
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from pipeline.errors import Paused

if TYPE_CHECKING:
    from pipeline.plan.kind import Plan
    from pipeline.record import Record

T = TypeVar("T")
MAX_SPAN = 8

pause = threading.Event()  # Once set, a run saves its place and raises Paused.


class Call(Protocol):
    """Begins `method(worker, *arguments)`. The arguments and the result must be picklable."""

    def __call__(self, method: Callable[..., T], *arguments: Any) -> futures.Future[T]: ...


Workers = AbstractContextManager[Call]


class Engine(ABC):
    """A call fails with the worker's own error, or with `Lost` if trying again may mend it."""

    def start(self, plan: "Plan", record: "Record") -> None:  # noqa: B027
        """Gets ready for work now. Otherwise it does so when the first is asked of it."""

    def keep_logs(self, record: "Record") -> Path | None:
        """Copies its own and its workers' logs into the record of a run that has failed."""
        return None

    def width(self, plan: "Plan", record: "Record") -> int:
        """How many calls a pool takes at once. No result may depend on it."""
        return 1

    @abstractmethod
    def pool(self, kind: type, plan: "Plan", record: "Record") -> Workers:
        """Each call goes to any one free worker, and to another if that one dies."""

    @abstractmethod
    def ranks(self, kind: type, plan: "Plan", record: "Record") -> Workers:
        """Each call goes, in order, to all the workers of a JAX group. Rank 0 gives the result.

        Open this before a pool that is to work beside it, so that the pool leaves it room.
        """


def spans(count: int, width: int) -> Iterator[range]:
    """The pieces of work for each call on a pool.

    They are few at first, so that results come soon, and few at last, so that all end together.
    """
    first = 0
    while first < count:
        size = min(first // width + 1, (count - first) // (2 * width), MAX_SPAN) or 1
        yield range(first, first := first + size)


def wait(future: futures.Future[T]) -> T:
    """The result, unless the run is paused before it is there."""
    while not futures.wait([future], 0.2).done:
        if pause.is_set():
            raise Paused
    return future.result()

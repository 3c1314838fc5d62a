"""The stages. Each is a module with `run(plan, record, engine)`, and a plan names its own.

A plan's last stage returns the result, and has `reopen(plan, record)` to give it again. A stage
can have `get_ready(plan, record)`, for work that saves it time and needs no earlier stage.
"""

import contextlib
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, TypeVar

from pipeline.console import redact, warn
from pipeline.engine import Engine
from pipeline.errors import Lost, RunError
from pipeline.record import Record

if TYPE_CHECKING:
    from pipeline.plan.kind import Plan

MAX_RESTARTS = 3  # From one checkpoint.
_BESIDE = {"generate": "train"}  # A stage, and the one that runs it beside its own work.
T = TypeVar("T")


def named(name: str) -> ModuleType:
    return import_module(f"{__name__}.{name}")


def in_order(
    names: Sequence[str], plan: "Plan", record: Record, engine: Engine
) -> Iterator[ModuleType]:
    """The stages to run. They load while the engine starts, and get ready during the first."""
    names = [name for name in names if _BESIDE.get(name) not in names]
    with ThreadPoolExecutor(1) as thread:
        loading = thread.submit(lambda: [named(name) for name in names])
        if plan.storage.shards and names[0] not in plan.stages[-2 if plan.needless else -1 :]:
            engine.start(plan, record)
        first, *others = loading.result()
        ahead = [
            thread.submit(getattr(s, "get_ready", lambda *_: None), plan, record) for s in others
        ]
        yield first
        for stage, ready in zip(others, ahead, strict=True):
            ready.exception()  # The stage will meet any fault itself.
            yield stage


def persist(record: Record, attempt: Callable[[], T], checkpoints: str = "checkpoints") -> T:
    """Makes the attempt again, from what is stored, when a worker or a shard is lost."""
    restarts = Counter[int | None]()
    while True:
        try:
            return attempt()
        except Lost as failure:
            restarts[step := record.checkpoints(checkpoints).latest()] += 1
            if restarts[step] > MAX_RESTARTS:
                raise RunError(f"A worker failed: {failure}") from None
            cause = str(failure).strip().splitlines()[0]
            warn(f"Going on from the last checkpoint after a failure: {cause}")
            record.log("restart", cause=redact(cause))


@contextlib.contextmanager
def timed(record: Record, learning: bool = True) -> Iterator[None]:
    """Counts the block's time in the run's `seconds`, if it has something to learn."""
    began = time.time()
    try:
        yield
    finally:
        if learning:
            with contextlib.suppress(OSError):  # The disk may be what failed.
                record.log("learned", seconds=time.time() - began)

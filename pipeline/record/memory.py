"""The record of a run that leaves no file."""

from collections import defaultdict
from typing import Any

import jax
import psutil
from zarr.storage import MemoryStore

from pipeline.errors import InputError
from pipeline.plan.kind import Plan
from pipeline.plan.schema import Job
from pipeline.record import Event, Record
from pipeline.record.checkpoints import Checkpoints, Tree, named, nested


class Kept(Checkpoints):
    """The last checkpoint."""

    def __init__(self) -> None:
        self._last: dict[int, dict[str, Any]] = {}

    def latest(self) -> int | None:
        return max(self._last, default=None)

    def save(self, step: int, tree: Any) -> None:
        self._last = {step: jax.device_get(named(tree))}

    def read(self, step: int) -> Tree:
        return nested(self._last[step])


class Memory(Record):
    def __init__(self, plan: Plan) -> None:
        sizes = {"data.paths": 0 if plan.job.data.store or plan.needless else plan.storage.bytes}
        sizes["rounds.paths"] = plan.rounds.bytes if plan.job.rounds and plan.rounds else 0
        size, free = sum(sizes.values()), psutil.virtual_memory().available
        if size > free:
            key = max(sizes, key=lambda key: sizes[key])
            raise InputError(
                f"{key}: the store needs {size / 1e9:,.2f} GB of memory, and "
                f"{free / 1e9:,.2f} GB is free. Lower it, or name a folder with out=."
            )
        self._record: dict[str, Any] = {"identity": plan.portable.identity, "warnings": []}
        self._metrics: dict[str, float] = {}
        self._history: list[Event] = []
        self._files: dict[str, bytes] = {}
        self._stores = defaultdict[str, MemoryStore](MemoryStore)
        self._checkpoints = defaultdict[str, Kept](Kept)

    def record(self) -> dict[str, Any]:
        return self._record

    def update(self, **changes: Any) -> None:
        self._record = self._record | changes

    def metrics(self) -> dict[str, float]:
        return self._metrics

    def save_metrics(self, metrics: dict[str, float]) -> None:
        self._metrics = metrics

    def store_location(self, job: Job, name: str = "store") -> Any:
        return (name == "store" and job.data.store) or self._stores[name]

    def checkpoints(self, name: str = "checkpoints") -> Checkpoints:
        return self._checkpoints[name]

    def keep(self, name: str, content: bytes) -> None:
        self._files[name] = content

    def kept(self, name: str) -> bytes | None:
        return self._files.get(name)

    def discard(self, folder: str) -> None:
        self._files = {k: v for k, v in self._files.items() if not k.startswith(f"{folder}/")}

    def _append(self, event: Event) -> None:
        self._history.append(event)

    def _events(self) -> list[Event]:
        return self._history

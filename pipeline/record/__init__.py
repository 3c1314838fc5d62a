"""What a run leaves: its folder, its store and its checkpoints, or the same in memory."""

import time
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

from pipeline.plan.schema import Job
from pipeline.record.checkpoints import Checkpoints

Event = dict[str, Any]


class Record(ABC):
    """All that a stage may read and write. A later stage names its own store and checkpoints."""

    plots: Path | None = None  # The folder for pictures, if they are kept.

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """The run's id, identity, versions, state, last error and warnings."""

    @abstractmethod
    def update(self, **changes: Any) -> None: ...

    @abstractmethod
    def metrics(self) -> dict[str, float]: ...

    @abstractmethod
    def save_metrics(self, metrics: dict[str, float]) -> None: ...

    @abstractmethod
    def store_location(self, job: Job, name: str = "store") -> Any:
        """What Zarr opens a store by."""

    @abstractmethod
    def checkpoints(self, name: str = "checkpoints") -> Checkpoints: ...

    @abstractmethod
    def keep(self, name: str, content: bytes) -> None:
        """Saves a file, whole or not at all."""

    @abstractmethod
    def kept(self, name: str) -> bytes | None: ...

    @abstractmethod
    def discard(self, folder: str) -> None:
        """Removes the files that were kept under this name."""

    def saved_step(self) -> int | None:
        """The step of the last whole checkpoint."""
        return self.checkpoints().latest()

    def has_reached(self, step: int | None) -> bool:
        """Whether training has come to this step, or was cut short for good."""
        return self.saved_step() == step or bool(self.record().get("missed"))

    def is_amid_rounds(self) -> bool:
        return self.checkpoints("rounds").latest() is not None and not self.record().get("rounds")

    def log(self, kind: str, **fields: Any) -> None:
        """Adds an event to the history."""
        self._append({"kind": kind, "time": time.time(), **fields})

    def history(self, kind: str | None = None) -> list[Event]:
        return [event for event in self._events() if kind in (None, event["kind"])]

    @abstractmethod
    def _append(self, event: Event) -> None: ...

    @abstractmethod
    def _events(self) -> list[Event]: ...

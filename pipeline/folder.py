"""The run folder: the whole record of a run, with no path that ties it to its place."""

import contextlib
import json
import os
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from pipeline import files
from pipeline.errors import InputError
from pipeline.job.read import read_job
from pipeline.job.schema import Job

FORMAT = 1
SWEEP_FILE = "sweep.json"


class RunFolder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(os.path.abspath(Path(path).expanduser()))  # noqa: PTH100 (keeps links)
        self.job_file = self.path / "job.yaml"
        self.record_file = self.path / "run.json"
        self.history_file = self.path / "history.jsonl"
        self.metrics_file = self.path / "metrics.json"
        self.checkpoints = self.path / "checkpoints"
        self.plots = self.path / "plots"
        self._appending = threading.Lock()

    def exists(self) -> bool:
        return self.record_file.is_file()

    def record(self) -> dict[str, Any]:
        """The run's id, identity, versions, state, last error and warnings."""
        if not self.exists():
            raise InputError(f"{self.path} is not a run folder: it has no run.json.")
        record = files.read_json(self.record_file)
        files.check_format(record["format"], FORMAT, self.path)
        return record

    def update(self, **changes: Any) -> None:
        record = self.record() if self.exists() else {"format": FORMAT}
        files.write_json(self.record_file, record | changes)

    def job(self) -> Job:
        self.record()
        return read_job(self.job_file)

    def store_location(self, job: Job) -> str:
        return job.data.store or str(self.path / "store.zarr")

    def metrics(self) -> dict[str, float]:
        return files.read_json(self.metrics_file) if self.metrics_file.exists() else {}

    def saved_step(self) -> int | None:
        """The step of the last whole checkpoint."""
        steps = (int(p.name) for p in self.checkpoints.glob("*") if p.name.isdecimal())
        return max(steps, default=None)

    def is_settled(self) -> bool:
        """Whether it holds a result, after which its job can only be asked for more."""
        return self.saved_step() is not None or self.metrics_file.exists()

    def log(self, kind: str, **fields: Any) -> None:
        """Adds an event to the history. A newline comes first, in case the last one was torn."""
        line = json.dumps({"kind": kind, "time": time.time(), **fields})
        with self._appending, self.history_file.open("a") as file:
            file.write(f"\n{line}" if file.tell() else line)

    def history(self, kind: str | None = None) -> list[dict[str, Any]]:
        events = []
        with contextlib.suppress(FileNotFoundError):
            for line in self.history_file.read_bytes().splitlines():
                with contextlib.suppress(ValueError):
                    events.append(json.loads(line))
        return [event for event in events if kind in (None, event["kind"])]

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Holds the folder for this process. The lock ends with the process, however it ends."""
        lock = FileLock(self.path / ".lock", timeout=0.2)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(
                f"{self.path} is in use by another process. Wait for it, or choose another --out."
            ) from None
        except OSError as error:
            raise InputError(f"Cannot write to {self.path}: {error.strerror}.") from None
        try:
            yield
        finally:
            lock.release()

    def is_busy(self) -> bool:
        try:
            with FileLock(self.path / ".lock", timeout=0):
                return False
        except OSError as error:
            return isinstance(error, Timeout)


def sweep_of(run: Path) -> Path | None:
    return run.parent if (run.parent / SWEEP_FILE).is_file() else None


def find_runs(root: Path) -> list[RunFolder]:
    """The run folders at or below `root`."""
    found = []
    for path, folders, names in os.walk(root):
        folders[:] = sorted(f for f in folders if not f.startswith(".") and not f.endswith(".zarr"))
        if "run.json" in names and "job.yaml" in names:
            found.append(RunFolder(path))
            folders.clear()
    return found

"""The run folder: the whole record of a run, with no path that ties it to its place."""

import contextlib
import json
import os
import shutil
import threading
import warnings
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pipeline import files
from pipeline.errors import InputError
from pipeline.plan.read import read_job
from pipeline.plan.schema import GIVEN, Job
from pipeline.record import Event, Record, locks
from pipeline.record.checkpoints import Orbax

if TYPE_CHECKING:
    from pipeline.plan.model import Given

FORMAT = 2
SWEEP_FILE = "sweep.json"


class RunFolder(Record):
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(os.path.abspath(Path(path).expanduser()))  # noqa: PTH100 (keeps links)
        self.job_file = self.path / "job.yaml"
        self.record_file = self.path / "run.json"
        self.history_file = self.path / "history.jsonl"
        self.metrics_file = self.path / "metrics.json"
        self.plots: Path = self.path / "plots"
        self.logs = self.path / "logs"
        self._appending = threading.Lock()

    def __str__(self) -> str:
        return str(self.path)

    def exists(self) -> bool:
        return self.record_file.is_file()

    def record(self) -> dict[str, Any]:
        if not self.exists():
            raise InputError(f"{self.path} is not a run folder: it has no run.json.")
        record = files.read_json(self.record_file)
        if not (isinstance(record, dict) and isinstance(record.get("format"), int)):
            raise InputError(f"{self.record_file} is damaged: it has no format.")
        files.check_format(record["format"], FORMAT, self.path)
        return record

    def update(self, **changes: Any) -> None:
        record = self.record() if self.exists() else {"format": FORMAT}
        files.write_json(self.record_file, record | changes)

    def job(self) -> Job:
        self.record()
        return read_job(self.job_file)

    def plan(self, sde: "Given | None" = None) -> Any:
        """The plan of the job that it holds. `sde` is for a model that was made in Python."""
        from pipeline.plan.resolve import resolve

        job = self.job()
        if sde is not None and job.sde.name != GIVEN:
            raise InputError(f"sde: {self.path} holds its own model. Leave sde out.")
        plan = resolve(job, sde, check=sde is not None)
        if sde is not None and plan.job.sde != job.sde:
            if self.record()["versions"].get("jax") == metadata.version("jax"):
                raise InputError(f"sde: is not the model that {self.path} was learned with.")
            message = "JAX has changed, so sde cannot be compared with the model of this run."
            warnings.warn(message, stacklevel=3)
        return plan

    def trains(self) -> bool:
        """Whether the run stores paths and trains on them. The first records list no stages."""
        record = self.record()
        if "stages" in record:
            return "train" in record["stages"]
        return record["identity"]["method"] not in ("guided", "window")

    def store_location(self, job: Job, name: str = "store") -> str:
        return (name == "store" and job.data.store) or str(self.path / f"{name}.zarr")

    def checkpoints(self, name: str = "checkpoints") -> Orbax:
        return Orbax(self.path / name)

    def metrics(self) -> dict[str, float]:
        return files.read_json(self.metrics_file) if self.metrics_file.exists() else {}

    def save_metrics(self, metrics: dict[str, float]) -> None:
        files.write_json(self.metrics_file, metrics)

    def keep(self, name: str, content: bytes) -> None:
        files.write(self.path / name, content)

    def kept(self, name: str) -> bytes | None:
        return (self.path / name).read_bytes() if (self.path / name).is_file() else None

    def discard(self, folder: str) -> None:
        shutil.rmtree(self.path / folder, ignore_errors=True)

    def is_settled(self) -> bool:
        """Whether it holds a result, after which its job can only be asked for more."""
        saved = self.saved_step(), self.checkpoints("rounds").latest()
        return saved != (None, None) or self.metrics_file.exists()

    def _append(self, event: Event) -> None:
        """A newline comes first, in case the last one was torn."""
        line = json.dumps(event)
        with self._appending, self.history_file.open("a") as file:
            file.write(f"\n{line}" if file.tell() else line)

    def _events(self) -> list[Event]:
        events = []
        with contextlib.suppress(FileNotFoundError):
            for line in self.history_file.read_bytes().splitlines():
                with contextlib.suppress(ValueError):
                    events.append(json.loads(line))
        return events

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Holds the folder for this process. The lock ends with the process, however it ends."""
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(locks.held(self.path / ".lock", 0.2))
            except locks.Busy:
                raise InputError(
                    f"{self.path} is in use by {locks.holder(self.path / '.lock')}. "
                    "Wait for it, or choose another --out."
                ) from None
            except OSError as error:
                raise InputError(f"Cannot write to {self.path}: {error.strerror}.") from None
            yield

    def is_busy(self) -> bool:
        return locks.is_held(self.path / ".lock")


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

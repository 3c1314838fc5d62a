"""The tasks of an inference, spread over the pool. Each result is kept, to go on from."""

import hashlib
import time
import zipfile
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent import futures
from functools import partial
from typing import Any

from pipeline import stages
from pipeline.console import Bars
from pipeline.engine import Call, Engine, pause
from pipeline.engine.host import whereabouts
from pipeline.errors import InputError, Paused
from pipeline.plan import identity
from pipeline.plan.observed import Observed
from pipeline.record import Record
from pipeline.stages.infer.stored import pack, unpack
from sdes.infer.fit import Found
from sdes.infer.tasks import Tasks

RESULT, TASKS = "inferred.npz", "tasks"
_LOGGED = {"maximise": "climb", "replicates": "groups"}  # A task's name in the history.
_LABELS = {
    "maximise": "starts",
    "finish": "maximum",
    "profile": "profiles",
    "replicates": "groups",
    "routes": "routes",
}


class Worker(Tasks):
    def __init__(self, plan: Observed, record: Record) -> None:
        super().__init__(plan.program(), plan.parameters.box, plan.job.seed)

    def do(self, name: str, arguments: tuple[Any, ...]) -> tuple[bytes, dict[str, Any]]:
        began = time.perf_counter()
        content = pack(getattr(self, name)(*arguments))
        event = {"task": _LOGGED.get(name, name), "seconds": time.perf_counter() - began}
        return content, event | whereabouts()


class Resumable:
    """Runs tasks, and rounds. A result is filed under the job and the task's arguments."""

    def __init__(self, plan: Observed, record: Record, call: Call, bars: Bars) -> None:
        self._plan = plan
        self._job = _job(plan)
        self._record = record
        self._call = call
        self._bars = bars
        self._shown: dict[str, Callable[..., None]] = {}
        self._asked = Counter[str]()

    def __call__(self, name: str, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        files = [f"{TASKS}/{name}-{self._digest(arguments)}.npz" for arguments in calls]
        results = [_read(self._record, file) for file in files]
        waiting = {
            self._call(Worker.do, name, arguments): i
            for i, arguments in enumerate(calls)
            if results[i] is None
        }
        self._asked[name] += len(calls)
        while self._show(name, len(waiting)):
            for future in futures.wait(waiting, 0.2, futures.FIRST_COMPLETED).done:
                index, (content, event) = waiting.pop(future), future.result()
                self._record.keep(files[index], content)
                self._record.log("task", **event)
                results[index] = unpack(content, files[index])
            if pause.is_set():
                raise Paused
        return results

    def train(self, engine: Engine, tables: Any, shown: tuple[Any, ...]) -> Any:
        """The network's parameters, after the same rounds as a single bridge gets."""
        from pipeline.stages.rounds.loop import Loop  # Flax and Optax are slow to import.

        name, record = f"{TASKS}/rounds-{self._digest((tables, shown))}", self._record
        if (params := _read(record, f"{name}.npz")) is None:
            loop = Loop(self._plan, record, name)
            work = partial(loop.carry_out, engine, loop.first(tables), shown, self._bars)
            params = stages.persist(record, work, name).kept.params
            record.keep(f"{name}.npz", pack(params))
            record.log("rounds_again")  # Any further rounds are counted from 0.
        return params

    def _digest(self, arguments: tuple[Any, ...]) -> str:
        return hashlib.sha256(self._job.encode() + pack(arguments)).hexdigest()[:24]

    def _show(self, name: str, left: int) -> int:
        if name in _LABELS and (asked := self._asked[name]):
            if name not in self._shown:
                self._shown[name] = self._bars.add(_LABELS[name], asked)
            self._shown[name](asked - left, total=asked)
        return left


def conclude(plan: Observed, record: Record, found: Found) -> None:
    record.keep(RESULT, pack({"job": _job(plan), "found": found}))
    record.discard(TASKS)


def recall(plan: Observed, record: Record) -> Found | None:
    """The result, if this job has reached it."""
    kept = _read(record, RESULT)
    return kept["found"] if kept and kept["job"] == _job(plan) else None


def why_no_result(record: Record) -> str:
    if record.kept(RESULT) is None:
        return f"{record} has no result yet. Use `bridges run`."
    if _read(record, RESULT) is None:
        return f"{RESULT} in {record} is damaged. `bridges run` on the folder makes it again."
    return (
        f"The result in {record} is not that of its job: job.yaml or a file in inputs/ was edited "
        "after the run. Undo the edit, or run the job into another folder."
    )


def _job(plan: Observed) -> str:
    return identity.fingerprint(plan.portable.identity)


def _read(record: Record, name: str) -> Any:
    """None if it is absent or damaged. It can always be made again."""
    try:
        return unpack(record.kept(name) or b"", name)
    except InputError:  # A newer format.
        raise
    except (zipfile.BadZipFile, EOFError, KeyError, ValueError):
        return None

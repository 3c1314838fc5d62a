"""The tasks of an inference, spread over the pool. Each result is kept, to go on from."""

import hashlib
import time
import zipfile
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any

from pipeline.console import Bars
from pipeline.engine import Call, pause
from pipeline.engine.host import whereabouts
from pipeline.errors import InputError, Paused
from pipeline.plan import identity
from pipeline.plan.observed import Observed
from pipeline.record import Record
from pipeline.record.packing import pack, unpack
from sdes.nodes import estimate, infer, likelihood, reference, search, step

RESULT, TASKS = "inferred.npz", "tasks"
_LABELS = {
    "climb": "starts",
    "finish": "maximum",
    "profile": "profiles",
    "groups": "groups",
    "rounds": "learning",
}
_KINDS = [
    kind
    for module in (estimate, infer, likelihood, reference, search, step)
    for kind in vars(module).values()
    if isinstance(kind, type) and hasattr(kind, "_fields")
]


class Worker(infer.Tasks):
    def __init__(self, plan: Observed, record: Record) -> None:
        program = likelihood.Likelihood(plan.model, plan.nodes)
        super().__init__(program, plan.parameters.box, plan.job.seed)

    def do(self, name: str, arguments: tuple[Any, ...]) -> tuple[bytes, dict[str, Any]]:
        began = time.perf_counter()
        content = pack(getattr(self, name)(*arguments))
        return content, {"task": name, "seconds": time.perf_counter() - began} | whereabouts()


class Resumable:
    """An `infer.Run`. A result is filed under the job and the task's arguments."""

    def __init__(self, plan: Observed, record: Record, call: Call, bars: Bars) -> None:
        self._job, self._record, self._call, self._bars = _job(plan), record, call, bars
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
                results[index] = unpack(content, _KINDS, files[index])
            if pause.is_set():
                raise Paused
        return results

    def _digest(self, arguments: tuple[Any, ...]) -> str:
        return hashlib.sha256(self._job.encode() + pack(arguments)).hexdigest()[:24]

    def _show(self, name: str, left: int) -> int:
        if name in _LABELS and (asked := self._asked[name]):
            if name not in self._shown:
                self._shown[name] = self._bars.add(_LABELS[name], asked)
            self._shown[name](asked - left, total=asked)
        return left


def conclude(plan: Observed, record: Record, found: infer.Found) -> None:
    record.keep(RESULT, pack({"job": _job(plan), "found": found}))
    record.discard(TASKS)


def recall(plan: Observed, record: Record) -> infer.Found | None:
    """The result, if this job has reached it."""
    kept = _read(record, RESULT)
    return kept["found"] if kept and kept["job"] == _job(plan) else None


def _job(plan: Observed) -> str:
    return identity.fingerprint(plan.portable.identity)


def _read(record: Record, name: str) -> Any:
    """None if it is absent or damaged. It can always be made again."""
    try:
        return unpack(record.kept(name) or b"", _KINDS, name)
    except InputError:  # A newer format.
        raise
    except (zipfile.BadZipFile, EOFError, KeyError, ValueError):
        return None

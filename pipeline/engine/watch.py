"""Waiting on hosts: how long it may take, and what is said of one that is missing.

No limit suits every model's work. So a host may take any time while it computes, and is given up
when it has been idle on a call for `resources.patience` seconds.
"""

import contextlib
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import ray

from pipeline.console import warn
from pipeline.engine import cluster, logs
from pipeline.errors import InputError, Lost, RunError

QUEUE_SECONDS = 24 * 3600  # For cores or GPUs that another run holds.
PROBE_SECONDS = 60
IDLE = 0.03  # Of a core. Ray's own threads take a third of this.


class Member(NamedTuple):
    """A host that has started."""

    role: str
    node_id: str
    node: str
    pid: int

    def __str__(self) -> str:
        return f"{self.role} (process {self.pid}, log logs/{self.node}/worker-*-{self.pid}.err)"


class Missing(Lost):
    """A host has died, or is alive and does nothing."""

    def __init__(self, message: str, member: Member | None = None) -> None:
        super().__init__(message)
        self._member = member

    def quoted(self) -> Lost:
        """The same failure, with what the host's log says of it."""
        member = self._member
        texts = member and _answer(_on(member.node_id, _worker_logs, member.pid))
        return Lost(f"{self} {logs.cause(texts or {})}".strip())


def started(host: Any, role: str, excused: Callable[[], bool]) -> Member:
    """Waits for a host's turn on the cluster. Ray itself limits how long its process may take."""
    call = host.where.remote()
    queue(lambda: bool(ray.wait([call], timeout=1)[0]), f"room for {role}", excused)
    try:
        return Member(role, *ray.get(call))
    except ray.exceptions.RayError as error:
        raise Missing(f"{role} did not start: {_reason(error)}") from None


def queue(is_granted: Callable[[], bool], what: str, excused: Callable[[], bool]) -> None:
    """`is_granted` waits for a second. The wait does not count while it is `excused`."""
    waited = 0
    while not is_granted():
        waited = 0 if excused() else waited + 1
        if waited == 120:
            warn(f"Waiting for {what} on the cluster.")
        if waited > QUEUE_SECONDS:
            raise RunError(f"The cluster has had no {what} for {QUEUE_SECONDS:,} s.")


def answers(calls: Mapping[Any, Member], patience: float) -> list[Any]:
    """Every host's answer. The first failure is raised at once: the others may hang on it."""
    pending, used = list(calls), dict[Member, float]()
    while pending:
        done, pending = ray.wait(pending, timeout=patience / 2)
        for call in done:
            try:
                ray.get(call)
            except ray.exceptions.RayActorError as error:
                raise Missing(f"{calls[call]} died: {_reason(error)}", calls[call]) from None
            except ray.exceptions.RayError as error:
                raise explained(error) from None
        if not done:
            _check_busy([calls[call] for call in pending], used, patience)
    return ray.get(list(calls))


def explained(failure: Exception) -> Exception:
    """A worker's own error, if it is one that a user can act on, and otherwise `Lost`.

    A process whose peer has died fails in a collective, with an error of any kind.
    """
    error = getattr(failure, "cause", None) or failure
    passing = isinstance(error, ConnectionError | TimeoutError)
    if isinstance(error, RunError | InputError | OSError) and not passing:
        return error
    cause = (str(error).strip() or type(error).__name__).splitlines()[0]
    return Lost(f"{cause}\n{failure}" if error is not failure else str(failure))


def all_logs() -> Iterable[tuple[str, dict[str, str]]]:
    """The name and the logs of each node that answers."""
    with contextlib.suppress(ray.exceptions.RayError):
        job = ray.get_runtime_context().get_job_id()
        calls = [_on(node, _node_logs, job) for node in cluster.nodes()]
        done = ray.wait(calls, num_returns=len(calls), timeout=PROBE_SECONDS)[0]
        yield from filter(None, map(_answer, done))


def _check_busy(members: list[Member], used: dict[Member, float], patience: float) -> None:
    """Raises if one has computed next to nothing since `used` was last filled in."""
    idle = []
    for member, call in [(m, _on(m.node_id, _activity, m.pid)) for m in members]:
        seconds, state = _answer(call) or (used.get(member, 0.0), "out of reach")
        if abs(seconds - used.get(member, -patience)) < IDLE * patience / 2:
            idle.append(f"{member} is {state}")
        used[member] = seconds
    if idle:
        raise Missing(f"No progress in {patience:g} s (resources.patience): {'; '.join(idle)}.")


def _reason(error: Exception) -> str:
    """Ray's own, without the ids that it lists."""
    lines = [line for line in str(error).splitlines() if not line.startswith("\t")]
    return re.sub(r"(?s).*Worker exit detail: ", "", " ".join(lines))[:300].strip()


def _on(node_id: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Begins the function on that node."""
    if node_id == ray.get_runtime_context().get_node_id():
        return ray.put(function(*arguments))
    options: Any = {"num_cpus": 0, "max_retries": 0, "label_selector": {"ray.io/node-id": node_id}}
    is_alive = node_id in cluster.nodes()
    return ray.remote(**options)(function).remote(*arguments) if is_alive else ray.put(None)


def _answer(call: Any) -> Any:
    with contextlib.suppress(ray.exceptions.RayError):
        return ray.get(call, timeout=PROBE_SECONDS)


def _activity(pid: int) -> tuple[float, str] | None:
    """Its state, and the seconds for which it has had a core or, on Linux, queued for one."""
    queued = 0.0
    for file in Path(f"/proc/{pid}/task").glob("*/schedstat"):
        with contextlib.suppress(OSError):
            queued += int(file.read_text().split()[1]) / 1e9
    with contextlib.suppress(psutil.Error):
        return sum((process := psutil.Process(pid)).cpu_times()[:4]) + queued, process.status()
    return None


def _worker_logs(pid: int) -> dict[str, str]:
    found = logs.tails(logs.of_this_node())
    return {name: text for name, text in found.items() if name.endswith(f"-{pid}.err")}


def _node_logs(job: str) -> tuple[str, dict[str, str]]:
    return logs.node_name(), logs.tails(logs.of_this_node(), job)

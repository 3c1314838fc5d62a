"""Slurm's commands."""

import os
import subprocess
from collections.abc import Sequence
from typing import NamedTuple

from pipeline.errors import InputError, RunError
from pipeline.launch.script import Script

_ENDED = "BOOT_FAIL CANCELLED COMPLETED DEADLINE FAILED NODE_FAIL OUT_OF_MEMORY PREEMPTED TIMEOUT"
# Slurm accepts such a job, and leaves it pending for ever.
_NEVER = ("PartitionTimeLimit", "PartitionNodeLimit", "PartitionConfig", "BadConstraints")


class State(NamedTuple):
    name: str
    reason: str

    @property
    def active(self) -> bool:
        return self.name not in _ENDED.split()

    @property
    def hopeless(self) -> bool:
        return self.name == "PENDING" and (self.reason in _NEVER or "PerJob" in self.reason)

    def __str__(self) -> str:
        return self.name.lower() + ("" if self.reason == "None" else f" ({self.reason})")


def submit(scripts: Sequence[Script]) -> list[str]:
    """Queues all the scripts, each after the one before, or none. Gives their job ids."""
    ids: list[str] = []
    try:
        for script in scripts:
            _sbatch(script, "--test-only")
        for script in scripts:
            wait = [f"--dependency={script.after}:{ids[-1]}"] if script.after else []
            ids.append(_sbatch(script, *wait, "--kill-on-invalid-dep=yes"))
            for state in states(ids[-1:]).values():
                if state.hopeless:
                    raise InputError(
                        f"Slurm would never start {script.file} ({state.reason}): it asks for more "
                        "time, nodes or other resources than its partition or account allows."
                    )
    except BaseException:
        cancel(ids)
        raise
    return ids


def states(ids: Sequence[str]) -> dict[str, State]:
    """The state of each of these jobs, or of their array tasks, that Slurm still remembers."""
    jobs = f"--jobs={','.join(ids)}"
    try:
        lines = call("squeue", "-h", "--array", "--states=all", "--format=%i %T %r", jobs, _mine())
    except RunError as error:
        if "Invalid job id" in str(error):
            return {}
        raise
    rows = (line.split(" ", 2) for line in lines.splitlines())
    return {id: State(name, reason) for id, name, reason in rows}


def cancel(ids: Sequence[str]) -> None:
    if ids:  # The last comes first, so that no job is released by the end of the one before.
        call("scancel", *reversed(ids))


def own_id() -> str:
    """The id of the job that this process is in. One array task's plain id names the array."""
    if task := os.environ.get("SLURM_ARRAY_TASK_ID"):
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{task}"
    return os.environ["SLURM_JOB_ID"]


def call(*command: str) -> str:
    try:
        done = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    except FileNotFoundError:
        raise RunError(f"There is no {command[0]} here. Use the cluster's login node.") from None
    if done.returncode:
        raise RunError("; ".join(done.stderr.splitlines()) or f"{command[0]} failed.")
    return done.stdout.strip()


def _sbatch(script: Script, *options: str) -> str:
    try:
        return call("sbatch", "--parsable", *options, str(script.file)).partition(";")[0]
    except RunError as error:
        raise InputError(f"Slurm did not take {script.file}: {error}") from None


def _mine() -> str:
    """Job ids come round again, and an old one may by now be someone else's."""
    return f"--user={os.getuid()}"

"""Slurm's commands."""

import contextlib
import os
import re
import subprocess
from collections.abc import Sequence
from typing import NamedTuple

from pipeline.errors import InputError, RunError
from pipeline.launch import variables
from pipeline.launch.script import Script

_ENDED = "BOOT_FAIL CANCELLED COMPLETED DEADLINE FAILED NODE_FAIL OUT_OF_MEMORY PREEMPTED TIMEOUT"
# Slurm accepts such a job, and leaves it pending for ever.
_NEVER = ("PartitionTimeLimit", "PartitionNodeLimit", "PartitionConfig", "BadConstraints")
# These say how to reach Slurm. Its other variables describe the job that this process is in.
_OF_SITE = "SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT", "SLURM_SACK"
_OF_JOB = "SLURM_", "SLURMD_", "SRUN_", "CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE", "GPU_DEVICE_ORDINAL"
_FILTERS = "SQUEUE_", "SCANCEL_"  # A user's own, which could hide a job.
_ID = re.compile(r"(?m)^(?:Submitted batch job )?(\d+)(?:(?:;| on cluster )([\w.-]+))?[ \r]*$")
PATIENCE = 300  # Seconds for one command.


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


def submit(scripts: Sequence[Script]) -> tuple[list[str], str | None]:
    """Queues all the scripts, each after the one before, or none.

    Gives their job ids and, at a site with several, the name of their cluster.
    """
    ids, cluster = list[str](), None
    try:
        for script in scripts:
            _sbatch(script, "--test-only")
        for script in scripts:
            wait = [f"--dependency={script.after}:{ids[-1]}"] if script.after else []
            printed = _sbatch(script, *wait, *_on(cluster), "--kill-on-invalid-dep=yes")
            id, cluster = _queued(printed)
            ids.append(id)
            for state in states([id], cluster).values():
                if state.hopeless:
                    raise InputError(
                        f"Slurm would never start {script.file} ({state.reason}): it asks for more "
                        "time, nodes or other resources than its partition or account allows."
                    )
    except BaseException:
        cancel(ids, cluster)
        raise
    return ids, cluster


def states(ids: Sequence[str], cluster: str | None = None) -> dict[str, State]:
    """The state of each of these jobs, or of their array tasks, that Slurm still remembers."""
    options = ["-h", "--array", "--states=all", "--format=job|%i|%T|%r", _mine(), *_on(cluster)]
    try:
        lines = call("squeue", *options, f"--jobs={','.join(ids)}").splitlines()
    except RunError as error:
        if "Invalid job id" in str(error):
            return {}
        raise
    rows = (line.split("|", 3)[1:] for line in lines if line.startswith("job|"))
    return {id: State(name, reason) for id, name, reason in rows}


def cancel(ids: Sequence[str], cluster: str | None = None) -> None:
    if ids:  # The last comes first, so that no job is released by the end of the one before.
        call("scancel", *_on(cluster), *reversed(ids))


def hostnames(nodes: str) -> list[str]:
    return call("scontrol", "show", "hostnames", nodes).split()


def own_id() -> str:
    """The id of the job that this process is in. One array task's plain id names the array."""
    if task := os.environ.get("SLURM_ARRAY_TASK_ID"):
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{task}"
    return os.environ["SLURM_JOB_ID"]


def environment() -> dict[str, str]:
    """Ours, without what a new job or step would wrongly take over from the one that we are in."""
    dropped = _FILTERS + (_OF_JOB if "SLURM_JOB_ID" in os.environ else ())
    items = os.environ.items()
    return {k: v for k, v in items if k.startswith(_OF_SITE) or not k.startswith(dropped)}


def call(*command: str, seconds: float | None = None, unset: Sequence[str] = ()) -> str:
    try:
        done = subprocess.run(
            command,
            env={name: value for name, value in environment().items() if name not in unset},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=seconds or PATIENCE,
        )
    except FileNotFoundError:
        raise RunError(f"There is no {command[0]} here. Use the cluster's login node.") from None
    except subprocess.TimeoutExpired as error:
        raise RunError(f"{command[0]} gave no answer in {error.timeout:g} s.") from None
    if done.returncode:
        raise RunError("; ".join(done.stderr.splitlines()) or f"{command[0]} failed.")
    return done.stdout.strip()


def _sbatch(script: Script, *options: str) -> str:
    unset = variables.overruling(script)
    try:
        return call("sbatch", "--parsable", *options, str(script.file), unset=unset)
    except RunError as error:
        raise InputError(f"Slurm did not take {script.file}: {error}") from None


def _queued(printed: str) -> tuple[str, str | None]:
    """The id and the cluster, among whatever a site's wrapper prints around them."""
    found = [(id, name or None) for id, name in _ID.findall(re.sub(r"\x1b\[[\d;]*m", "", printed))]
    if len(found) > 1:
        found = [(id, name) for id, name in found if _is_new(id, name)]
    if not found:
        raise RunError(f"sbatch gave no job id, so see squeue for the job. It printed: {printed}")
    return found[-1]


def _is_new(id: str, cluster: str | None) -> bool:
    """A number in a banner can be the id of an old job, or of none."""
    with contextlib.suppress(RunError):
        return any(state.active for state in states([id], cluster).values())
    return False


def _on(cluster: str | None) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


def _mine() -> str:
    """Job ids come round again, and an old one may by now be someone else's."""
    return f"--user={os.getuid()}"

"""What an sbatch script runs: Ray on the job's nodes, the run on that Ray, and the requeue."""

import argparse
import contextlib
import os
import secrets
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from pipeline.console import console, errors
from pipeline.engine import cluster, logs, network, warden
from pipeline.errors import PAUSED, InputError, RunError
from pipeline.launch import node, queues, slurm
from pipeline.record.folder import RunFolder
from pipeline.studies import grid

_PYTHON = [sys.executable, "-P", "-m"]

_leaving = threading.Event()  # Set when the job is about to lose its nodes.


class _Nodes:
    """What the job's nodes have reported."""

    def __init__(self, run: RunFolder) -> None:
        self._run, self.head = run, logs.node_name()
        self.up, self.down = set[str](), dict[str, str]()

    def listen(self, lines: Iterator[str]) -> None:
        for line in lines:
            word, name, cause, *_ = *line.strip().split(" ", 2), "", ""
            if word == "up":
                self.up.add(name)
            elif word == "down":
                self.down[name] = cause
            elif word == "pre-empted":
                _leaving.set()

    def failure(self, what: str) -> RunError:
        causes = "".join(f" On {name}, {cause}." for name, cause in self.down.items())
        return RunError(f"{what}.{causes} See the job's log, and Ray's in {self._run.logs}.")


def carry_out(stage: str, run: RunFolder, grace: int, requeues: int, interface: str | None) -> int:
    """Gives the job's exit code."""
    id, restarts = slurm.own_id(), int(os.environ.get("SLURM_RESTART_COUNT", 0))
    queues.note(run.path, id)
    run.log("allocation", job=id, nodes=os.environ["SLURM_JOB_NODELIST"], restarts=restarts)
    nodes = _Nodes(run)
    with _ray(run, nodes, interface) as (address, environment, done), warden.watching() as mark:
        command = [*_PYTHON, "pipeline", stage, str(run.path), f"--ray-address={address}"]
        if (code := _drive(command, os.environ | environment | mark, grace, nodes)) in (0, PAUSED):
            done()
    if code < 0:
        raise RunError(f"The run was killed by {signal.Signals(-code).name}. Submit it again.")
    if code != PAUSED:
        return code
    if restarts >= requeues:
        raise RunError(f"The job has used its {requeues} requeues. Submit it again to go on.")
    # Requeueing would also bring back a job that has been cancelled.
    if any(state.name == "RUNNING" for state in slurm.states([id]).values()):
        console.print(f"Requeueing job {id}.")
        slurm.call("scontrol", "requeue", id)
    return PAUSED


def _drive(command: list[str], environment: dict[str, str], grace: int, nodes: _Nodes) -> int:
    """Runs the command. Once the job is leaving, it has most of `grace` to save its place."""
    with subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL) as driver:
        try:
            while driver.poll() is None and not _leaving.is_set():
                if nodes.head in nodes.down:
                    raise nodes.failure("Ray's head has stopped")
                time.sleep(0.1)
            if driver.returncode is not None:
                return driver.returncode
            console.print("The job is about to lose its nodes: saving a checkpoint.")
            driver.send_signal(signal.SIGUSR1)
            with contextlib.suppress(subprocess.TimeoutExpired):
                if driver.wait(0.75 * grace) == 0:
                    return 0
            return PAUSED
        finally:
            driver.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                driver.wait(10)
            driver.kill()


@contextlib.contextmanager
def _ray(
    run: RunFolder, nodes: _Nodes, interface: str | None
) -> Iterator[tuple[str, dict[str, str], Callable[[], None]]]:
    """Ray on every node of the job.

    Gives its address, the environment that joins it, and a call that says its logs are not needed.
    """
    size, token = int(os.environ["SLURM_JOB_NUM_NODES"]), secrets.token_hex(32)
    host = network.own_address(interface) if size > 1 else network.LOOPBACK
    port = network.free_port()
    shared = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": str(int(size > 1))}  # 0 keeps it on loopback.
    command = ["srun", f"--nodes={size}", f"--ntasks={size}", "--ntasks-per-node=1", "--overlap"]
    command += ["--whole", "--mem=0", "--cpu-bind=none", "--export=ALL", "--kill-on-bad-exit=0"]
    command += ["--wait=0", *_PYTHON, node.__name__, nodes.head, host, str(port), interface or ""]
    # The step asks Slurm for the job's own facts. Those here may be of the shell that submitted it.
    own = {k: v for k, v in slurm.environment().items() if not k.startswith("RAY_AUTH_TOKEN")}
    own["SLURM_JOB_ID"] = os.environ["SLURM_JOB_ID"]
    own |= {node.MEMORY + of: os.environ.get(f"SLURM_MEM_PER_{of}", "0") for of in ("CPU", "NODE")}
    srun = subprocess.Popen(
        [*command, str(run.logs)],
        env=own | shared | {node.TOKEN: token},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )
    assert srun.stdin and srun.stdout
    threading.Thread(target=nodes.listen, args=[srun.stdout], daemon=True).start()
    try:
        deadline = time.monotonic() + cluster.START_SECONDS
        while len(nodes.up) < size:
            if nodes.down or srun.poll() is not None or time.monotonic() > deadline:
                names = slurm.hostnames(os.environ["SLURM_JOB_NODELIST"])
                missing = ", ".join(name for name in names if name not in nodes.up)
                raise nodes.failure(f"Ray did not start on {missing}")
            time.sleep(0.1)
        joining = shared | {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": token}
        yield f"{host}:{port}", joining, partial(print, "done", file=srun.stdin)
    finally:
        with contextlib.suppress(OSError):
            srun.stdin.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            srun.wait(10)
        srun.terminate()


def main() -> int:
    signal.signal(signal.SIGUSR1, lambda *_: _leaving.set())
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stage", choices=["generate", "run"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--grace", type=int, required=True)
    parser.add_argument("--requeues", type=int, required=True)
    parser.add_argument("--interface")
    given = parser.parse_args()
    if not grid.is_sweep(given.folder):  # It may have been submitted from a task of an array.
        os.environ.pop("SLURM_ARRAY_TASK_ID", None)
    task = os.environ.get("SLURM_ARRAY_TASK_ID")
    run = grid.children(given.folder)[int(task)] if task else RunFolder(given.folder)
    try:
        return carry_out(given.stage, run, given.grace, given.requeues, given.interface)
    except (InputError, RunError, OSError) as error:
        errors.print(f"Error: {error}")
        with contextlib.suppress(InputError, OSError), run.locked():
            run.update(state="failed", error=str(error))
        return 1


if __name__ == "__main__":
    sys.exit(main())

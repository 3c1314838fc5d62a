"""What an sbatch script runs: Ray on the job's nodes, the run on that Ray, and the requeue."""

import argparse
import contextlib
import os
import secrets
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from pipeline.console import console, errors
from pipeline.errors import PAUSED, InputError, RunError
from pipeline.launch import node, queues, slurm
from pipeline.record.folder import RunFolder
from pipeline.studies import grid

START_SECONDS = 600  # Imports from a shared file system can take minutes.
_PYTHON = [sys.executable, "-P", "-m"]

_leaving = threading.Event()  # Set when the job is about to lose its nodes.


def carry_out(stage: str, run: RunFolder, grace: int, requeues: int, interface: str | None) -> int:
    """Gives the job's exit code."""
    id, restarts = slurm.own_id(), int(os.environ.get("SLURM_RESTART_COUNT", 0))
    queues.note(run.path, id)
    run.log("allocation", job=id, nodes=os.environ["SLURM_JOB_NODELIST"], restarts=restarts)
    with _ray(interface) as (address, environment):
        command = [*_PYTHON, "pipeline", stage, str(run.path), f"--ray-address={address}"]
        code = _drive(command, os.environ | environment, grace)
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


def _drive(command: list[str], environment: dict[str, str], grace: int) -> int:
    """Runs the command. Once the job is leaving, it has most of `grace` to save its place."""
    with subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL) as driver:
        try:
            while driver.poll() is None and not _leaving.is_set():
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
def _ray(interface: str | None) -> Iterator[tuple[str, dict[str, str]]]:
    """Ray on every node of the job. Gives its address, and the environment that joins it."""
    size, token = int(os.environ["SLURM_JOB_NUM_NODES"]), secrets.token_hex(32)
    host, port = _own_address(interface) if size > 1 else "127.0.0.1", node.free_port()
    shared = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": str(int(size > 1))}  # 0 keeps it on loopback.
    command = ["srun", f"--nodes={size}", f"--ntasks={size}", "--ntasks-per-node=1", "--overlap"]
    command += ["--whole", "--export=ALL", "--kill-on-bad-exit=0", "--wait=0"]
    command += [*_PYTHON, node.__name__, os.environ["SLURMD_NODENAME"], host, str(port)]
    foreign = ("RAY_AUTH_TOKEN", "SLURM_CPU_BIND")  # Of the shell that submitted the job.
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(foreign)}
    srun = subprocess.Popen(
        command,
        env=inherited | shared | {node.TOKEN: token},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )
    assert srun.stdin and srun.stdout
    reports: list[str] = []
    threading.Thread(target=_listen, args=(srun.stdout, reports), daemon=True).start()
    try:
        deadline = time.monotonic() + START_SECONDS
        while (up := reports.count("up")) < size:
            if "down" in reports or srun.poll() is not None or time.monotonic() > deadline:
                raise RunError(f"Ray started on {up} of {size} nodes. The job's log has the cause.")
            time.sleep(0.1)
        yield f"{host}:{port}", shared | {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": token}
    finally:
        srun.stdin.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            srun.wait(10)
        srun.terminate()


def _listen(lines: Iterator[str], reports: list[str]) -> None:
    for line in lines:
        reports.append(line.strip())
        if reports[-1] == "pre-empted":
            _leaving.set()


def _own_address(interface: str | None) -> str:
    """The address at which the other nodes reach this one."""
    name = socket.gethostname()
    if interface:
        entries = psutil.net_if_addrs().get(interface, [])
        found = [entry.address for entry in entries if entry.family == socket.AF_INET]
    else:
        found = socket.gethostbyname_ex(name)[2]
    for address in found:
        if not address.startswith("127."):
            return address
    raise InputError(
        f"interface: {interface or name} has no address that other nodes can reach. "
        f"Name one of these in the profile: {', '.join(psutil.net_if_addrs())}."
    )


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

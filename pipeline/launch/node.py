"""One node of a Slurm job's Ray cluster. srun starts this on each, and it ends with its input.

It reports on standard output, a word a line: `up`, `down` or `pre-empted`.
"""

import os
import secrets
import select
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import psutil

from pipeline.engine import cluster

TOKEN = "BRIDGES_RAY_TOKEN"


def free_port() -> int:
    """A port from below the range that the system hands out, so that it stays free."""
    while True:
        port = 20_000 + secrets.randbelow(12_000)
        with socket.socket() as probe:
            try:
                probe.bind(("", port))
            except OSError:
                continue
        return port


def start(temp: Path, options: Sequence[str], token: str | None = None) -> psutil.Popen:
    """Starts a Ray node that keeps its home, token and logs in `temp`, and shares no port."""
    command = [sys.executable, "-P", "-m", "ray.scripts.scripts", "start", "--block", *options]
    command += [f"--temp-dir={temp}", f"--object-store-memory={cluster.OBJECT_STORE_BYTES}"]
    command += ["--min-worker-port=0", "--max-worker-port=0", "--dashboard-agent-listen-port=0"]
    command += [f"--ray-client-server-port={free_port()}", "--include-log-monitor=false"]
    with (temp / "start.log").open("w") as log:
        return psutil.Popen(
            command,
            env=os.environ | cluster.QUIET | cluster.private_home(temp, token),
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )


def is_up(temp: Path) -> bool:
    return (temp / "ray_current_cluster").exists()


def serve(head: str, host: str, port: int) -> int:
    name, token = os.environ["SLURMD_NODENAME"], os.environ.pop(TOKEN)
    # Slurm announces pre-emption with SIGTERM to every process. Ray's inherit this mask, and so
    # live on while the checkpoint is written.
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    if name == head:
        role = ["--head", f"--port={port}", "--include-dashboard=false", "--no-monitor"]
        address = host
    else:
        role, address = [f"--address={host}:{port}"], _await_head(host, port)
    with cluster.scratch() as temp:
        ray = start(temp, [*role, f"--node-ip-address={address}", *_allotted()], token)
        try:
            up = False
            while ray.poll() is None:
                if _is_over():
                    return 0
                if signal.sigtimedwait([signal.SIGTERM], 0):
                    print("pre-empted", flush=True)
                if not up and (up := is_up(temp)):
                    print("up", flush=True)
            log = (temp / "start.log").read_text(errors="replace").splitlines()
            print(f"Ray stopped on {name}:", *log[-12:], sep="\n", file=sys.stderr)
            print("down", flush=True)
            return 1
        finally:
            cluster.kill(cluster.family([ray]))


def _is_over() -> bool:
    return bool(select.select([sys.stdin], [], [], 0.2)[0])


def _await_head(host: str, port: int) -> str:
    """Waits until the head listens, and gives this node's address on the way there."""
    while not _is_over():
        try:
            with socket.create_connection((host, port), timeout=5) as connection:
                return connection.getsockname()[0]
        except OSError:
            time.sleep(0.1)
    sys.exit(0)


def _allotted() -> list[str]:
    """What Slurm gave the job here. Left to itself, Ray would count the whole node."""
    cpus = int(os.environ["SLURM_CPUS_ON_NODE"])
    listed = len(list(filter(None, os.environ.get("SLURM_STEP_GPUS", "").split(","))))
    gpus = os.environ.get("SLURM_GPUS_ON_NODE", listed)
    by_cpu = cpus * int(os.environ.get("SLURM_MEM_PER_CPU", 0))
    megabytes = int(os.environ.get("SLURM_MEM_PER_NODE", by_cpu))
    memory = [f"--memory={megabytes * 2**20}"] if megabytes else []
    return [f"--num-cpus={cpus}", f"--num-gpus={gpus}", *memory]


if __name__ == "__main__":
    sys.exit(serve(sys.argv[1], sys.argv[2], int(sys.argv[3])))

"""One node of a Slurm job's Ray cluster. srun starts this on each, and it ends with its input.

It reports on standard output, a line each: `up NODE`, `down NODE CAUSE` or `pre-empted NODE`.
Unless its input says `done` before it ends, it keeps Ray's logs.
"""

import contextlib
import os
import select
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import psutil

from pipeline.engine import bare, cluster, logs, network, warden
from pipeline.errors import InputError

TOKEN, MEMORY = "BRIDGES_RAY_TOKEN", "BRIDGES_MEM_PER_"


def start(
    temp: Path, options: Sequence[str], token: str | None = None, module: str = bare.__name__
) -> psutil.Popen:
    """Starts a Ray node that keeps its home, token and logs in `temp`, and shares no port."""
    command = [sys.executable, "-P", "-m", module, "start", "--block", *options]
    command += [f"--temp-dir={temp}", f"--object-store-memory={cluster.OBJECT_STORE_BYTES}"]
    command += ["--min-worker-port=0", "--max-worker-port=0", "--include-log-monitor=false"]
    command += [
        f"--ray-client-server-port={network.free_port()}",
        "--dashboard-agent-listen-port=0",
    ]
    settings = cluster.QUIET | cluster.patient() | network.unproxied()
    with (temp / "start.log").open("w") as log:
        return psutil.Popen(
            command,
            env=os.environ | settings | cluster.private_home(temp, token),
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )


def is_up(temp: Path) -> bool:
    return (temp / "ray_current_cluster").exists()


def serve(head: str, host: str, port: int, interface: str, keep: Path) -> int:
    name, token = logs.node_name(), os.environ.pop(TOKEN)
    # Slurm announces pre-emption with SIGTERM to every process. Ray's inherit this mask, and so
    # live on while the checkpoint is written.
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    if name == head:
        role = ["--head", f"--port={port}", "--include-dashboard=false", "--no-monitor"]
        address = host
    else:
        role, address = [f"--address={host}:{port}"], _await_head(host, port)
        with contextlib.suppress(InputError):  # Interfaces need not have one name on all nodes.
            address = network.own_address(interface) if interface else address
    for _ in range(cluster.STARTS):
        with cluster.scratch() as temp, warden.watching(temp) as mark:
            logs.direct(temp, keep)
            with cluster.environment(mark):
                ray = start(temp, [*role, f"--node-ip-address={address}", *_allotted()], token)
            up = False
            while ray.poll() is None:
                if _is_over():
                    if not sys.stdin.readline():
                        logs.keep_local(temp)
                    return 0
                if signal.sigtimedwait([signal.SIGTERM], 0):
                    print("pre-empted", name, flush=True)
                if not up and (up := is_up(temp)):
                    print("up", name, flush=True)
            logs.keep_local(temp)
            cause = logs.cause(logs.local_tails(temp)) or "its logs give no cause"
        print(f"Ray stopped on {name}: {cause}", file=sys.stderr, flush=True)
        if up:
            break
    print("down", name, cause, flush=True)
    return 1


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
    cpus = min(int(os.environ["SLURM_CPUS_ON_NODE"]), len(os.sched_getaffinity(0)))
    listed = len(list(filter(None, os.environ.get("SLURM_STEP_GPUS", "").split(","))))
    gpus = os.environ.get("SLURM_GPUS_ON_NODE", listed)
    by_cpu = cpus * int(os.environ.get(f"{MEMORY}CPU", 0))
    megabytes = int(os.environ.get(f"{MEMORY}NODE", 0)) or by_cpu
    memory = [f"--memory={megabytes * 2**20}"] if megabytes else []
    return [f"--num-cpus={cpus}", f"--num-gpus={gpus}", *memory]


if __name__ == "__main__":
    sys.exit(serve(sys.argv[1], sys.argv[2], int(sys.argv[3]), sys.argv[4], Path(sys.argv[5])))

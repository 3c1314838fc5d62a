"""The time of a whole command, over all its processes."""

import compileall
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import psutil

ROOT = Path(__file__).parents[2]


class Cost(NamedTuple):
    wall: float
    cpu: float
    metrics: list[dict[str, float]]  # Of each run that the command made.


def cost(code: Path, arguments: list[str], cache: Path) -> Cost:
    """Runs Python in an empty folder, on the packages in `code`, with their bytecode compiled.

    Ray's workers are not waited for, so each process's CPU time is read while it lives.
    """
    for package in ("pipeline", "sdes"):
        compileall.compile_dir(code / package, quiet=1)
    settings = os.environ | {"PYTHONPATH": str(code), "XDG_CACHE_HOME": str(cache)}
    for name in ("JAX_COMPILATION_CACHE_DIR", "MLFLOW_TRACKING_URI"):
        settings.pop(name, None)
    with tempfile.TemporaryDirectory() as folder:
        began, used = time.perf_counter(), dict[int, float]()
        command = [sys.executable, *arguments]
        process = psutil.Popen(command, cwd=folder, env=settings, stdout=subprocess.DEVNULL)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                for each in (process, *process.children(recursive=True)):
                    used[each.pid] = sum(each.cpu_times()[:2])
            time.sleep(0.2)
        wall = time.perf_counter() - began
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        found = [json.loads(file.read_text()) for file in Path(folder).rglob("metrics.json")]
    return Cost(wall, sum(used.values()), found)

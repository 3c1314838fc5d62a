"""The peak memory of a run over all its processes: `memory.py JOB [KEY=VALUE]...`."""

import contextlib
import subprocess
import sys
import tempfile
import time

import psutil


def peak(arguments: list[str]) -> int:
    """The largest sum of resident sizes. Shared pages count once for each process."""
    command = [sys.executable, "-m", "pipeline", *arguments]
    run, largest = psutil.Popen(command, stdout=subprocess.DEVNULL), 0
    while run.poll() is None:
        with contextlib.suppress(psutil.Error):
            family = [run, *run.children(recursive=True)]
            largest = max(largest, sum(process.memory_info().rss for process in family))
        time.sleep(0.1)
    if run.returncode:
        sys.exit(run.returncode)
    return largest


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(f"Peak memory: {peak(['run', *sys.argv[1:], f'--out={scratch}/run']) / 1e9:.2f} GB")

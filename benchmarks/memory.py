"""The peak memory of a run over all its processes: `memory.py JOB [KEY=VALUE]...`."""

import contextlib
import sys
import tempfile
import time

import psutil


def peak(arguments: list[str]) -> int:
    """The largest sum of resident sizes. Shared pages count once for each process."""
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "pipeline", "run", *arguments, "--out", f"{scratch}/run"]
        run, largest = psutil.Popen(command), 0
        while run.poll() is None:
            with contextlib.suppress(psutil.Error):
                family = [run, *run.children(recursive=True)]
                largest = max(largest, sum(process.memory_info().rss for process in family))
            time.sleep(0.1)
    if run.returncode:
        sys.exit(run.returncode)
    return largest


if __name__ == "__main__":
    print(f"Peak memory: {peak(sys.argv[1:]) / 1e9:.2f} GB")
